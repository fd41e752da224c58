"""A verdict as the ledger takes it, at the gate or from an account's provider."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from validator.ledger import standard
from validator.ledger.values import Choice, Message
from validator.mandates import Malformed
from validator.mandates.forms import parse_bytes32

CERTIFY_ACTION = "canton-mandate/certify"
DECISION = "canton-mandate/decision"
VALID_UNTIL = "canton-mandate/valid-until"
COMPLETES = "canton-mandate/completes"

_VERDICT = "canton-mandate/verdict"
_NONCE = "canton-mandate/nonce"
_CHARGED = "canton-mandate/charged"
_REFUSALS = "Reject", "Withdraw", "Cancel"
_HASH = re.compile(r"[0-9a-f]{64}")


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """What the ledger keeps of a verdict. The receiver may see it, so it has no limit or total."""

    certify: bool
    verdict: str | None
    """The stored verdict's hash."""
    reason: str | None = None
    """The code, a colon and a sentence."""
    valid_until: int | None = None
    nonce: bytes | None = None
    charged: tuple[str, ...] = ()
    """The totals that were charged, other than those that the transfer's meta names."""

    @property
    def meta(self) -> dict[str, str]:
        entries = {
            _VERDICT: self.verdict,
            _NONCE: self.nonce.hex() if self.nonce else None,
            _CHARGED: ",".join(self.charged),
            standard.REASON: self.reason,
        }
        return {key: value for key, value in entries.items() if value}

    def at_gate(self, update: Choice, contract_id: str) -> Message:
        context: dict[str, tuple[str, Any]] = {
            DECISION: ("AV_Text", "certify" if self.certify else "reject")
        }
        if self.valid_until is not None:
            context[VALID_UNTIL] = "AV_Time", self.valid_until
        extra = standard.extra_args(context, self.meta)
        return update.command(contract_id, extraActors=[], extraArgs=extra)

    @classmethod
    def read(cls, verb: str, extra_args: Mapping[str, Any]) -> Self | None:
        """What a choice would mean if the certifier took it. Anyone can write these keys."""
        context, meta = extra_args["context"]["values"], extra_args["meta"]["values"]
        if verb == "Update":  # A token may use this for steps of its own as well.
            if context.get(DECISION) not in (("AV_Text", "certify"), ("AV_Text", "reject")):
                return None
            certify = context[DECISION][1] == "certify"
        elif verb == "Accept":
            certify = True
        elif verb in _REFUSALS and _VERDICT in meta:
            certify = False
        else:
            return None
        try:
            nonce = parse_bytes32(meta[_NONCE]) if _NONCE in meta else None
        except Malformed:
            nonce = None
        return cls(
            certify=certify,
            verdict=meta[_VERDICT] if _HASH.fullmatch(meta.get(_VERDICT, "")) else None,
            reason=meta.get(standard.REASON),
            valid_until=context.get(VALID_UNTIL, (None, None))[1],
            nonce=nonce,
            charged=tuple(_HASH.findall(meta.get(_CHARGED, ""))),
        )
