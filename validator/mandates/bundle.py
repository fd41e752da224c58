"""A bundle: the JSON object that `mandate_uri` returns, with bodies and their signatures."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self, TypeVar, cast

from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

from validator.mandates.bodies import VERSION, Body, Cart, Delegation, Intent, parse_version
from validator.mandates.dids import parse_did
from validator.mandates.documents import decode_text, parse_json, parse_object
from validator.mandates.forms import Malformed, parse_member, parse_signature, quote

B = TypeVar("B", bound=Body)

MAX_BUNDLE_BYTES = 64 * 1024
MAX_BUNDLE_DEPTH = 32
MAX_BUNDLE_VALUES = 2000

_MEMBERS = {"version", "signatures", Delegation.NAME, Intent.NAME, Cart.NAME}
_FLAT_CART = re.compile(rb'"cart": ?(\{[^{}]*\})')
_SMALL_BYTES = 2 * MAX_BUNDLE_VALUES - 2
"""JSON of at most this size cannot exceed the limit on the number of values."""


@dataclass(frozen=True, slots=True)
class Signature:
    """An Ed25519 signature, and the DID that is said to have made it."""

    signer: str
    value: bytes

    @classmethod
    def from_json(cls, value: object) -> Self:
        members = parse_object(value)
        if members.keys() != {"signer", "value"}:
            raise Malformed("a signature has exactly the members signer and value")
        return cls(parse_did(members["signer"]), parse_signature(members["value"]))

    def to_json(self) -> dict[str, str]:
        return {"signer": self.signer, "value": self.value.hex()}

    def verifying_key(self, digest: bytes, keys: Iterable[bytes]) -> bytes | None:
        """The first of `keys` under which this is a signature of `digest`."""
        for key in keys:
            if _verifies(key, digest, self.value):
                return key
        return None


# Delegations and intents come back with every payment.
@lru_cache(maxsize=4096)
def _verifies(key: bytes, digest: bytes, signature: bytes) -> bool:
    try:
        VerifyKey(key).verify(digest, signature)
    except BadSignatureError:
        return False
    return True


@dataclass(frozen=True, slots=True)
class Bundle:
    """A bundle's members.

    Each is parsed on demand, so a malformed member that is not needed does no harm.
    """

    _members: Mapping[str, Any]
    _parsed: dict[object, Any] = field(default_factory=dict, compare=False)

    @staticmethod
    @lru_cache(maxsize=512)  # One verdict reads its bundle several times.
    def parse(data: bytes) -> "Bundle":
        if len(data) > MAX_BUNDLE_BYTES:
            raise Malformed(f"a bundle has at most {MAX_BUNDLE_BYTES} bytes")
        return _with_new_cart(data) or _parse_whole(data)

    def has(self, kind: type[Body]) -> bool:
        return self._members.get(kind.NAME) is not None

    def body(self, kind: type[B]) -> B:
        body: B | None = self._parsed.get(kind)
        if body is None:
            body = parse_member(kind.NAME, kind.from_json, self._members.get(kind.NAME))
            self._parsed[kind] = body
        return body

    def bodies(self) -> list[Delegation | Intent | Cart]:
        """Return the bodies that the bundle has, in the order delegation, intent, cart."""
        kinds: list[type[Delegation | Intent | Cart]] = [Delegation, Intent, Cart]
        return [self.body(kind) for kind in kinds if self.has(kind)]

    def signature(self, kind: type[Body]) -> Signature | None:
        if known := self._parsed.get(kind.NAME):
            return cast(Signature, known)
        signatures = self._members.get("signatures")
        if signatures is None:
            return None
        value = parse_member("signatures", parse_object, signatures).get(kind.NAME)
        if value is None:
            return None
        self._parsed[kind.NAME] = parse_member(
            f"signatures.{kind.NAME}", Signature.from_json, value
        )
        return self.signature(kind)


def _parse_whole(data: bytes) -> Bundle:
    limits = {"max_depth": MAX_BUNDLE_DEPTH, "max_values": MAX_BUNDLE_VALUES}
    members = parse_object(parse_json(decode_text(data), **limits))
    parse_version(members.get("version"))
    if unknown := members.keys() - _MEMBERS:
        raise Malformed(f"unknown member {quote(min(unknown))}")
    return Bundle(members)


def _with_new_cart(data: bytes) -> Bundle | None:
    """An agent's bundles differ only in their carts, so all the rest is parsed and hashed once.

    This gives what `_parse_whole` would, or `None`. It takes only small bundles in plain UTF-8.
    """
    if len(data) > _SMALL_BYTES or not (match := _FLAT_CART.search(data)):
        return None
    if not (rest := _without_cart(data[: match.start(1)], data[match.end(1) :])):
        return None
    try:
        cart = parse_json(match[1].decode(), max_depth=1)
    except (Malformed, UnicodeDecodeError):
        return None
    return Bundle({**rest._members, Cart.NAME: cart}, rest._parsed.copy())


@lru_cache(maxsize=1024)
def _without_cart(before: bytes, after: bytes) -> Bundle | None:
    """`None` unless the gap between the two is exactly the value of the member `cart`."""
    # Two different values are tried, since the text could have either of them somewhere else.
    try:
        one, other = (_parse_whole(before + value + after) for value in (b"{}", b"[]"))
    except Malformed:
        return None
    if (one._members.get(Cart.NAME), other._members.get(Cart.NAME)) != ({}, []):
        return None
    for kind in Delegation, Intent:
        with suppress(Malformed):
            one.body(kind)
        with suppress(Malformed):
            one.signature(kind)
    return one


def encode_bundle(bodies: Iterable[tuple[Body, Signature | None]]) -> bytes:
    members: dict[str, object] = {"version": VERSION}
    signatures = {}
    for body, signature in bodies:
        members[body.NAME] = body.to_json()
        if signature:
            signatures[body.NAME] = signature.to_json()
    return json.dumps(members | {"signatures": signatures}, ensure_ascii=False, indent=1).encode()
