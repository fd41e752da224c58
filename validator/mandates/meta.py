"""The ten keys that CIP-PR-202 section 3 puts in a transfer's meta."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from validator.mandates.dids import parse_did
from validator.mandates.forms import (
    Malformed,
    parse_bytes32,
    parse_member,
    parse_signature,
    parse_uri,
)
from validator.mandates.times import Timestamp

PREFIX = "tenzro.network/agent."
X402_PAYMENT = "canton-mandate/x402-payment"
MAX_VALUE_LENGTH = 8192

_FORMS: dict[str, Callable[[object], Any]] = {
    "principal_did": parse_did,
    "controller_did": parse_did,
    "delegation_root": parse_bytes32,
    "intent_mandate_root": parse_bytes32,
    "cart_mandate_root": parse_bytes32,
    "mandate_issuer": parse_did,
    "mandate_signature": parse_signature,
    "mandate_uri": parse_uri,
    "spending_window_start": Timestamp.parse,
    "spending_window_end": Timestamp.parse,
}
_KEYS = {PREFIX + name for name in _FORMS}


@dataclass(frozen=True, slots=True, kw_only=True)
class AgentMeta:
    """The ten keys, parsed. Which of them must be present is for the rules to say."""

    principal_did: str | None = None
    controller_did: str | None = None
    delegation_root: bytes | None = None
    intent_mandate_root: bytes | None = None
    cart_mandate_root: bytes | None = None
    mandate_issuer: str | None = None
    mandate_signature: bytes | None = None
    mandate_uri: str | None = None
    spending_window_start: Timestamp | None = None
    spending_window_end: Timestamp | None = None

    @classmethod
    def parse(cls, meta: Mapping[str, str]) -> Self:
        values = {}
        for name, parse in _FORMS.items():
            if (value := meta.get(PREFIX + name)) is not None:
                if len(value) > MAX_VALUE_LENGTH:
                    raise Malformed(f"{name}: longer than {MAX_VALUE_LENGTH} characters")
                values[name] = parse_member(name, parse, value)
        return cls(**values)

    def to_meta(self) -> dict[str, str]:
        return {
            PREFIX + name: value.hex() if isinstance(value, bytes) else str(value)
            for name in _FORMS
            if (value := getattr(self, name)) is not None
        }


def has_agent_keys(meta: Mapping[str, str]) -> bool:
    return any(key.startswith(PREFIX) for key in meta)


def unknown_key(meta: Mapping[str, str]) -> str | None:
    """The first key in the CIP's namespace that is not one of the ten."""
    return min((key for key in meta if key.startswith(PREFIX) and key not in _KEYS), default=None)


def relevant_part(meta: Mapping[str, str]) -> dict[str, str]:
    """A small meta that gets the same verdict. The ledger lets a sender attach megabytes."""
    kept = {key: meta[key] for key in (*sorted(_KEYS), X402_PAYMENT) if key in meta}
    if unknown := unknown_key(meta):
        kept[unknown[:MAX_VALUE_LENGTH]] = ""
    return {key: value[: MAX_VALUE_LENGTH + 1] for key, value in kept.items()}
