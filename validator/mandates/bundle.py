"""A bundle: the JSON object that `mandate_uri` returns, with bodies and their signatures."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Self, TypeVar, cast

from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

from validator.mandates.bodies import VERSION, Body, Cart, Delegation, Intent, parse_version
from validator.mandates.dids import parse_did
from validator.mandates.documents import decode_text, parse_json, parse_object
from validator.mandates.forms import Malformed, parse_member, parse_signature, quote

B = TypeVar("B", bound=Body)
T = TypeVar("T")

MAX_BUNDLE_BYTES = 64 * 1024
MAX_BUNDLE_DEPTH = 32
MAX_BUNDLE_VALUES = 2000

_MEMBERS = {"version", "signatures", Delegation.NAME, Intent.NAME, Cart.NAME}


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
    """A bundle's members. Each is parsed when asked for, so an unneeded one cannot spoil it."""

    _members: Mapping[str, Any]
    _parsed: dict[object, Any] = field(default_factory=dict, compare=False)

    @staticmethod
    @lru_cache(maxsize=512)  # One verdict reads its bundle several times.
    def parse(data: bytes) -> "Bundle":
        if len(data) > MAX_BUNDLE_BYTES:
            raise Malformed(f"a bundle has at most {MAX_BUNDLE_BYTES} bytes")
        limits = {"max_depth": MAX_BUNDLE_DEPTH, "max_values": MAX_BUNDLE_VALUES}
        members = parse_object(parse_json(decode_text(data), **limits))
        parse_version(members.get("version"))
        if unknown := members.keys() - _MEMBERS:
            raise Malformed(f"unknown member {quote(min(unknown))}")
        return Bundle(members)

    def has(self, kind: type[Body]) -> bool:
        return self._members.get(kind.NAME) is not None

    def body(self, kind: type[B]) -> B:
        body: B | None = self._parsed.get(kind)
        if body is None:
            member = self._members.get(kind.NAME)
            parse = kind.from_json if kind is Cart else partial(_recall, kind.from_json)
            body = self._parsed[kind] = parse_member(kind.NAME, parse, member)
        return body

    def bodies(self) -> list[Delegation | Intent | Cart]:
        """All that it has, in that order."""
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


_RECENT: dict[tuple[object, str], Any] = {}


def _recall(parse: Callable[[object], T], value: object) -> T:
    """A delegation or an intent is parsed and hashed once, though each bundle repeats it."""
    key = parse, repr(parse_object(value))
    if (body := _RECENT.get(key)) is None:
        body = parse(value)
        if len(_RECENT) >= 2048:
            _RECENT.clear()
        if len(key[1]) < 2048:
            _RECENT[key] = body
    return cast(T, body)


def encode_bundle(bodies: Iterable[tuple[Body, Signature | None]]) -> bytes:
    members: dict[str, object] = {"version": VERSION}
    signatures = {}
    for body, signature in bodies:
        members[body.NAME] = body.to_json()
        if signature:
            signatures[body.NAME] = signature.to_json()
    return json.dumps(members | {"signatures": signatures}, ensure_ascii=False, indent=1).encode()
