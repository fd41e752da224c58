"""What a DID document says about signing keys, controllers and services."""

import base64
import json
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import base58

from resolvers.errors import Unresolvable

MAX_DOCUMENT_BYTES = 128 * 1024
MAX_DOCUMENT_DEPTH = 32
MAX_SIGNING_KEYS = 32
MAX_DELEGATION_SERVICES = 4

ED25519_PREFIX = b"\xed\x01"

_DER_PREFIX = bytes.fromhex("302a300506032b6570032100")
"""What comes before an Ed25519 key in X.509's SubjectPublicKeyInfo."""
_MAX_KEY_TEXT = 200
_MULTIBASE = {"z": "publicKeyBase58", "f": "publicKeyHex", "F": "publicKeyHex"}
_MULTIBASE |= dict.fromkeys("mMuU", "publicKeyBase64")
_DELEGATION_SERVICE = "AgentDelegation"
# Decoding base58 is quadratic, so the length is checked first.
_BASE58_KEY = re.compile(r"[1-9A-HJ-NP-Za-km-z]{32,48}")
_BASE64URL_KEY = re.compile(r"[A-Za-z0-9_-]{43}=?")


@dataclass(frozen=True, slots=True, kw_only=True)
class Document:
    """The parts of a DID document that the validator uses."""

    did: str
    signing_keys: tuple[bytes, ...] = ()
    controllers: tuple[str, ...] = ()
    delegation_uris: tuple[str, ...] = ()
    """The URLs of the document's `AgentDelegation` services."""
    active: bool = True
    fetched_at: float = field(default_factory=time.monotonic, compare=False)

    @classmethod
    def parse(cls, did: str, source: object) -> Self:
        if not isinstance(source, dict):
            raise Unresolvable("the DID document is not a JSON object")
        if source.get("id") != did:
            raise Unresolvable("the DID document's id is not the DID asked for")
        controllers = _one_or_many(source.get("controller"))
        if not all(isinstance(each, str) for each in controllers):
            raise Unresolvable("the DID document's controller is not a DID or a list of DIDs")
        return cls(
            did=did,
            signing_keys=_signing_keys(did, source),
            controllers=tuple(controllers),
            delegation_uris=_delegation_uris(source),
            active=source.get("deactivated") is not True,
        )

    def to_json(self) -> dict[str, object]:
        """The smallest DID document that parses to this one."""
        keys = [
            {
                "id": f"{self.did}#key-{number}",
                "type": "Multikey",
                "controller": self.did,
                "publicKeyMultibase": multikey(key),
            }
            for number, key in enumerate(self.signing_keys, 1)
        ]
        members = {
            "@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/multikey/v1"],
            "id": self.did,
            "controller": list(self.controllers),
            "verificationMethod": keys,
            "assertionMethod": [key["id"] for key in keys],
            "service": [
                {
                    "id": f"{self.did}#delegation-{number}",
                    "type": _DELEGATION_SERVICE,
                    "serviceEndpoint": uri,
                }
                for number, uri in enumerate(self.delegation_uris, 1)
            ],
            "deactivated": not self.active,
        }
        return {name: value for name, value in members.items() if value}


def multikey(public_key: bytes) -> str:
    return "z" + base58.b58encode(ED25519_PREFIX + public_key).decode()


def load_json(data: bytes) -> Any:
    """Parse an answer in UTF-8, UTF-16 or UTF-32. Raises `ValueError`, naming the cause."""
    try:
        value = json.loads(data, object_pairs_hook=_without_repeats, parse_constant=_no_constant)
    except RecursionError:
        raise ValueError(f"nested more than {MAX_DOCUMENT_DEPTH} deep") from None
    level = [value]
    for _ in range(MAX_DOCUMENT_DEPTH):
        level = [child for each in level for child in _children(each)]
    if any(isinstance(each, dict | list) for each in level):
        raise ValueError(f"nested more than {MAX_DOCUMENT_DEPTH} deep")
    return value


def _children(value: object) -> list[object]:
    if isinstance(value, dict):
        return list(value.values())
    return value if isinstance(value, list) else []


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise ValueError("a key is repeated")
    return members


def _no_constant(text: str) -> None:
    raise ValueError(f"{text} is no number")


def _list(source: Mapping[str, Any], name: str) -> list[Any]:
    value = source.get(name)
    if value is not None and not isinstance(value, list):
        raise Unresolvable(f"the DID document's {name} is not a list")
    return value or []


def _one_or_many(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def _delegation_uris(source: Mapping[str, Any]) -> tuple[str, ...]:
    uris = (
        uri
        for service in _one_or_many(source.get("service"))
        if isinstance(service, dict) and _DELEGATION_SERVICE in _one_or_many(service.get("type"))
        for uri in _one_or_many(service.get("serviceEndpoint"))
        if isinstance(uri, str)
    )
    return tuple(uris)[:MAX_DELEGATION_SERVICES]


def _signing_keys(did: str, source: Mapping[str, Any]) -> tuple[bytes, ...]:
    def absolute(reference: str) -> str:
        return did + reference if reference.startswith("#") else reference

    # A reference may also point at a method that is embedded in another relationship.
    methods = {
        absolute(method["id"]): method
        for name in ("authentication", "assertionMethod", "verificationMethod")
        for method in _list(source, name)
        if isinstance(method, dict) and isinstance(method.get("id"), str)
    }
    # Tenzro gives a machine's key `authentication` only.
    listed = _list(source, "assertionMethod") or _list(source, "authentication")
    found = (methods.get(absolute(each)) if isinstance(each, str) else each for each in listed)
    keys = dict.fromkeys(key for each in found if isinstance(each, dict) and (key := _key(each)))
    if len(keys) > MAX_SIGNING_KEYS:
        raise Unresolvable(f"a DID document has at most {MAX_SIGNING_KEYS} signing keys")
    return tuple(keys)


def _key(method: Mapping[str, Any]) -> bytes | None:
    """A verification method's key, if it is a well-formed Ed25519 one."""
    if isinstance(jwk := method.get("publicKeyJwk"), dict):
        x = jwk.get("x")
        is_ed25519 = (jwk.get("kty"), jwk.get("crv")) == ("OKP", "Ed25519")
        if is_ed25519 and isinstance(x, str) and _BASE64URL_KEY.fullmatch(x):
            return base64.urlsafe_b64decode(x[:43] + "=")
        return None

    key = _decoded(method)
    for prefix in ED25519_PREFIX, _DER_PREFIX:
        if len(key) == len(prefix) + 32 and key.startswith(prefix):
            return key[-32:]
    # Without its prefix, only the type tells this from an X25519 key.
    kind = method.get("type")
    return key if len(key) == 32 and isinstance(kind, str) and kind.startswith("Ed25519") else None


def _decoded(method: Mapping[str, Any]) -> bytes:
    """The key's bytes in any common encoding, or none."""
    multibase = method.get("publicKeyMultibase") or method.get("public_key_multibase")
    if isinstance(multibase, str) and multibase[:1] in _MULTIBASE:
        method = {_MULTIBASE[multibase[0]]: multibase[1:]}
    for name, decode in _DECODERS.items():
        if isinstance(text := method.get(name), str) and len(text) <= _MAX_KEY_TEXT:
            with suppress(ValueError):
                return decode(text)
    return b""


def _from_base64(text: str) -> bytes:
    return base64.b64decode(text.rstrip("=") + "=" * (-len(text.rstrip("=")) % 4), b"-_", True)


_DECODERS: dict[str, Callable[[str], bytes]] = {
    "publicKeyBase58": lambda text: base58.b58decode(text) if _BASE58_KEY.fullmatch(text) else b"",
    "publicKeyHex": lambda text: bytes.fromhex(text.lower().removeprefix("0x")),
    "publicKeyBase64": _from_base64,
    "publicKeyBase64url": _from_base64,
    "publicKeyPem": lambda text: _from_base64(re.sub(r"-----[A-Z ]+-----|\s", "", text)),
}
