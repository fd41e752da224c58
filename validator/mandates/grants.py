"""Delegation grants: their fields, their hash, and how a sub-grant may differ from its parent."""

import json
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from hashlib import sha256
from itertools import pairwise
from typing import Any, Self

from validator.mandates.actions import FELT_PRIME, pseudonym
from validator.mandates.bundle import Signature
from validator.mandates.canonical import canonical
from validator.mandates.dids import canonical_did, parse_did, parse_party
from validator.mandates.documents import decode_text, parse_json, parse_object
from validator.mandates.forms import Malformed, parse_member, parse_signature, parse_text, quote
from validator.mandates.statements import grant_digest
from validator.mandates.times import SECOND, Timestamp

MAX_CHAIN_LENGTH = 32
MAX_CHAIN_BYTES = 1024 * 1024
MAX_LIST_LENGTH = 64
MERCHANT_URN = "urn:x402:merchant:"
CURRENCY_URN = "urn:x402:currency:"
MERCHANT_NAME = "[a-z0-9-]{1,63}"
TICKER = "[A-Z]{2,12}"

_END_OF_9999 = 253_402_300_799


def _decimal(bound: int, name: str, value: object) -> int:
    if not isinstance(value, str) or not re.fullmatch("0|[1-9][0-9]{0,79}", value):
        raise Malformed(f"{quote(value)} is not a string of decimal digits without leading zeros")
    if int(value) >= bound:
        raise Malformed(f"it is not below {name}")
    return int(value)


parse_u256 = partial(_decimal, 2**256, "2^256")
parse_felt = partial(_decimal, FELT_PRIME, "the felt252 prime")


def _integer(most: int, value: object) -> int:
    if type(value) is not int or not 1 <= value <= most:
        raise Malformed(f"{quote(value)} is not an integer from 1 to {most}")
    return value


def _matching(pattern: str, what: str, value: object) -> str:
    if not re.fullmatch(pattern, text := parse_text(value), re.DOTALL):
        raise Malformed(f"{quote(value)} is not {what}")
    return text


parse_grant_hash = partial(_matching, "[0-9a-f]{64}", "a hash in lower-case hex")


def _merchant(value: object) -> str:
    if "::" in parse_text(value):
        return parse_party(value)
    return _matching(MERCHANT_URN + MERCHANT_NAME, f"a party id or {MERCHANT_URN}NAME", value)


def _list(parse: Callable[[object], str], value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or len(value) > MAX_LIST_LENGTH:
        raise Malformed(f"not a list of at most {MAX_LIST_LENGTH} texts")
    return tuple(map(parse, value))


_FORMS: dict[str, Callable[[object], Any]] = {
    "delegator": parse_did,
    "delegatee": parse_did,
    "delegate_pseudonym": parse_felt,
    "cap_per_tx": parse_u256,
    "cap_per_period": parse_u256,
    "period_seconds": partial(_integer, 365 * 86_400),
    "allowed_merchants": partial(_list, _merchant),
    "allowed_currencies": partial(
        _list, partial(_matching, f"({CURRENCY_URN})?{TICKER}", "a ticker or its URN")
    ),
    "delegation_nonce": parse_felt,
    "max_chain_length": partial(_integer, MAX_CHAIN_LENGTH),
    "expires_at": partial(_integer, _END_OF_9999),
    "scope": partial(_list, partial(_matching, ".{0,128}", "text of at most 128 characters")),
    "parent_grant_hash": parse_grant_hash,
}
_DECIMALS = "delegate_pseudonym", "cap_per_tx", "cap_per_period", "delegation_nonce"


@dataclass(frozen=True, kw_only=True)
class Grant:
    """A delegation grant.

    Each value has one spelling, so `to_json` gives back exactly what `from_json` took.
    """

    delegator: str
    delegatee: str
    delegate_pseudonym: int
    cap_per_tx: int
    cap_per_period: int
    period_seconds: int
    allowed_merchants: tuple[str, ...]
    allowed_currencies: tuple[str, ...]
    delegation_nonce: int
    max_chain_length: int
    expires_at: int
    """In Unix seconds."""
    scope: tuple[str, ...]
    """A description for people, which nothing enforces."""
    parent_grant_hash: str | None = None

    @classmethod
    def from_json(cls, value: object) -> Self:
        members = parse_object(value)
        if unknown := members.keys() - _FORMS.keys():
            raise Malformed(f"{quote(min(unknown))} is no field of a grant")
        if missing := _FORMS.keys() - members.keys() - {"parent_grant_hash"}:
            raise Malformed(f"{min(missing)}: missing")
        grant = cls(**{name: parse_member(name, _FORMS[name], members[name]) for name in members})
        canonical(members)
        if str(grant.delegate_pseudonym) != pseudonym(grant.delegatee):
            raise Malformed("delegate_pseudonym: it is not the delegatee's")
        return grant

    def to_json(self) -> dict[str, Any]:
        fields = {name: value for name, value in asdict(self).items() if value is not None}
        return fields | {name: str(fields[name]) for name in _DECIMALS}

    @cached_property
    def hash(self) -> str:
        return sha256(canonical(self.to_json())).hexdigest()

    @cached_property
    def digest(self) -> bytes:
        """What its delegator signs."""
        return grant_digest(self.to_json())

    @property
    def nullifier(self) -> str:
        """Return the value that marks the grant as used.

        It includes the delegator, so that whoever has seen a nonce cannot use it up in a copy.
        """
        return sha256(
            f"{canonical_did(self.delegator)} {self.delegation_nonce}".encode()
        ).hexdigest()

    @property
    def tickers(self) -> frozenset[str]:
        return frozenset(each.removeprefix(CURRENCY_URN) for each in self.allowed_currencies)

    @property
    def end(self) -> Timestamp:
        return Timestamp.at(self.expires_at * SECOND)


@dataclass(frozen=True)
class SignedGrant:
    grant: Grant
    signature: Signature

    @classmethod
    def from_json(cls, value: object) -> Self:
        if (members := parse_object(value)).keys() != {"grant", "signature"}:
            raise Malformed("a signed grant has exactly the members grant and signature")
        grant = Grant.from_json(members["grant"])
        signature = parse_member("signature", parse_signature, members["signature"])
        return cls(grant, Signature(grant.delegator, signature))

    def to_json(self) -> dict[str, Any]:
        return {"grant": self.grant.to_json(), "signature": self.signature.value.hex()}


@dataclass(frozen=True)
class GrantChain:
    """A grant with its ancestors, the root first. This is what a grant's file holds."""

    links: tuple[SignedGrant, ...]

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Checks the forms and the links. The signatures need their signers' documents."""
        if len(data) > MAX_CHAIN_BYTES:
            raise Malformed(f"a chain of grants has at most {MAX_CHAIN_BYTES} bytes")
        members = parse_object(parse_json(decode_text(data), max_depth=6))
        listed = members.get("grants")
        if members.keys() != {"grants"} or not isinstance(listed, list):
            raise Malformed("not a grant's file, which has one member: the list `grants`")
        if not 1 <= len(listed) <= MAX_CHAIN_LENGTH:
            raise Malformed(f"a chain has 1 to {MAX_CHAIN_LENGTH} grants")
        chain = cls(tuple(map(SignedGrant.from_json, listed)))
        grants = chain.grants
        if [each.parent_grant_hash for each in grants] != [None, *(g.hash for g in grants[:-1])]:
            raise Malformed("the chain lacks a link, or one of its grants has been changed")
        if fault := too_deep(grants) or widened(grants):
            raise Malformed(fault)
        return chain

    def to_bytes(self) -> bytes:
        return json.dumps({"grants": [each.to_json() for each in self.links]}, indent=1).encode()

    @property
    def grants(self) -> list[Grant]:
        return [each.grant for each in self.links]

    @property
    def leaf(self) -> Grant:
        return self.links[-1].grant


def too_deep(chain: list[Grant]) -> str | None:
    for parent, child in pairwise(chain):
        if parent.max_chain_length == 1:
            return "a grant whose max_chain_length is 1 has no sub-grants"
        if child.max_chain_length != parent.max_chain_length - 1:
            return "a sub-grant's max_chain_length is one less than its parent's"
    return None


def widened(chain: list[Grant]) -> str | None:
    """Say how a sub-grant exceeds its parent, if any sub-grant in the chain does."""
    if len({each.delegation_nonce for each in chain}) < len(chain):
        return "a sub-grant has the delegation_nonce of an ancestor"
    for parent, child in pairwise(chain):
        for name, is_within in (
            ("delegator", child.delegator == parent.delegatee),
            ("cap_per_tx", child.cap_per_tx <= parent.cap_per_tx),
            ("cap_per_period", child.cap_per_period <= parent.cap_per_period),
            ("allowed_merchants", set(child.allowed_merchants) <= set(parent.allowed_merchants)),
            ("allowed_currencies", child.tickers <= parent.tickers),
            ("expires_at", child.expires_at <= parent.expires_at),
        ):
            if not is_within:
                return f"a sub-grant's {name} is not one that its parent allows"
    return None
