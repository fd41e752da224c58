"""The certifier's verdict, as a signed transfer carries it onto the ledger.

The transfer's actor is the agent's party, and others can act for that party too. So a verdict
counts as ours only with our signature over it and over the transfer's terms.
"""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from hashlib import sha256
from typing import Any

import rfc8785

from validator.ledger.decisions import Decision
from validator.mandates import Malformed, Signature
from validator.mandates.forms import parse_signature
from validator.mandates.times import SECOND
from validator.rules import Transfer

SIGNATURE = "canton-mandate/certifier-signature"
DEADLINE = "canton-mandate/deadline"

_LATEST_LANDING = 3600 * SECOND


def statement(decision: Decision, deadline: int) -> dict[str, str]:
    return decision.meta | {DEADLINE: str(deadline)}


def digest(transfer: Transfer, stated: Mapping[str, str]) -> bytes:
    terms = transfer.terms._asdict() | {"instrument": asdict(transfer.instrument)}
    signed: list[Any] = [
        transfer.sender,
        terms,
        str(transfer.execute_before),
        {**transfer.meta},
        {**stated},
    ]
    return sha256(b"canton-mandate/attestation/v1" + rfc8785.dumps(signed)).digest()


def attested_decision(
    transfer: Transfer, meta: Mapping[str, str], keys: Iterable[bytes], record_time: int
) -> Decision | None:
    """Return the verdict if it carries our signature.

    `meta` is that of the choice's `extraArgs`. A copy that is used much later does not count.
    """
    stated = {key: value for key, value in meta.items() if key != SIGNATURE}
    try:
        signature = Signature("", parse_signature(meta.get(SIGNATURE)))
    except Malformed:
        return None
    if not signature.verifying_key(digest(transfer, stated), keys):
        return None
    if record_time > int(stated[DEADLINE]) + _LATEST_LANDING:
        return None
    return stated_decision(stated)


def stated_decision(meta: Mapping[str, str]) -> Decision | None:
    """Return the verdict that the meta states, without checking who wrote it."""
    return Decision.read("Accept", {"context": {"values": {}}, "meta": {"values": meta}})
