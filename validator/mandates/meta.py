"""The ten keys that CIP-PR-202 section 3 puts in a transfer's meta."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from hashlib import sha256
from typing import Any, NamedTuple

from validator.mandates.dids import parse_did
from validator.mandates.forms import (
    Malformed,
    parse_bytes32,
    parse_signature,
    parse_uri,
)
from validator.mandates.times import Timestamp

PREFIX = "tenzro.network/agent."
X402_PAYMENT = "canton-mandate/x402-payment"
GRANT = "canton-mandate/grant"
IDEMPOTENCY_KEY = "canton-mandate/idempotency-key"
REQUEST = "canton-mandate/request"
OWN_KEYS = X402_PAYMENT, GRANT, IDEMPOTENCY_KEY, REQUEST
"""The keys that we add to the CIP's ten."""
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
_KEYS = {PREFIX + name: name for name in _FORMS}
_RELEVANT = *sorted(_KEYS), *OWN_KEYS
_SHORT = 256


class AgentMeta(NamedTuple):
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

    @staticmethod
    def parse(meta: Mapping[str, str]) -> "AgentMeta":
        return _parse(tuple(map(meta.get, _KEYS)))

    def to_meta(self) -> dict[str, str]:
        return {
            PREFIX + name: value.hex() if isinstance(value, bytes) else str(value)
            for name in _FORMS
            if (value := getattr(self, name)) is not None
        }


@lru_cache(maxsize=512)  # One verdict reads its meta several times.
def _parse(values: tuple[str | None, ...]) -> AgentMeta:
    parsed = []
    try:
        for (name, parse), value in zip(_FORMS.items(), values, strict=True):  # noqa: B007
            if value and len(value) > MAX_VALUE_LENGTH:
                raise Malformed(f"longer than {MAX_VALUE_LENGTH} characters")
            parsed.append(value if value is None else parse(value))
    except Malformed as error:
        raise Malformed(f"{name}: {error}") from None
    return AgentMeta._make(parsed)


def has_agent_keys(meta: Mapping[str, str]) -> bool:
    return not _KEYS.keys().isdisjoint(meta) or unknown_key(meta) is not None


def unknown_key(meta: Mapping[str, str]) -> str | None:
    """The first key in the CIP's namespace that is not one of the ten."""
    others = meta.keys() - _KEYS.keys()
    return min((key for key in others if key.startswith(PREFIX)), default=None) if others else None


def relevant_part(meta: Mapping[str, str]) -> dict[str, str]:
    """A small meta that gets the same verdict. The ledger lets a sender attach megabytes."""
    kept = {key: meta[key] for key in _RELEVANT if key in meta}
    if len(kept) < len(meta) and (unknown := unknown_key(meta)):
        kept[unknown[:_SHORT]] = ""
    for key, value in kept.items():
        if len(value) > _SHORT and not _is_well_formed(key, value):
            # Its hash keeps two such values apart, and the ellipsis keeps it malformed.
            kept[key] = f"{value[:80]}\u2026{sha256(value.encode()).hexdigest()}"
    return kept


def _is_well_formed(key: str, value: str) -> bool:
    try:
        return key in _KEYS and len(value) <= MAX_VALUE_LENGTH and bool(_FORMS[_KEYS[key]](value))
    except Malformed:
        return False
