"""HTTP message signatures (RFC 9421) and content digests (RFC 9530), with no I/O and no clock."""

import hashlib
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import http_sf
from cryptography.exceptions import InvalidSignature
from http_message_signatures import (
    HTTPMessageSignaturesException,
    HTTPSignatureAlgorithm,
    HTTPSignatureComponentResolver,
)
from http_sf.compat import Item
from nacl.exceptions import CryptoError
from nacl.signing import VerifyKey

from validator.mandates import Malformed
from validator.mandates.forms import quote
from validator.wallet import Signer

MAX_FIELD_LENGTH = 4096
MAX_COMPONENTS = 32
LABEL = "x402"

_DIGESTS = {"sha-256": hashlib.sha256, "sha-512": hashlib.sha512}
_LARGE_BODY_BYTES = 4096
_PARAMETERS = {"created": int, "expires": int, "keyid": str, "alg": str, "nonce": str, "tag": str}

Component = tuple[str, dict[str, Any]]
"""A name with its parameters."""


class Fields(list[tuple[str, str]]):
    """Header lines in their order, with names in lower case."""

    def items(self) -> "Fields":
        return self

    def get(self, name: str) -> str | None:
        values = [value for each, value in self if each == name]
        return ", ".join(values) if values else None

    @classmethod
    def decode(cls, raw: Sequence[tuple[bytes, bytes]]) -> "Fields":
        return cls((name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in raw)


@dataclass(frozen=True)
class Request:
    method: str
    url: str
    """The scheme and the authority alone."""
    target: str
    """The path and the query, exactly as they were sent."""
    headers: Fields
    body: bytes = b""


@dataclass(frozen=True)
class Response:
    status_code: int
    headers: Fields
    body: bytes
    request: Request


Message = Request | Response


class Coverage(NamedTuple):
    minimum: tuple[Component, ...]
    """The draft's, which leaves out the payment itself."""
    full: tuple[Component, ...]


def _components(names: str, **parameters: bool) -> tuple[Component, ...]:
    return tuple((name, dict(parameters)) for name in names.split())


PAYMENT = Coverage(
    _components("@method @path content-digest"),
    _components("@method @authority @path @query content-digest payment-signature"),
)
CHALLENGE = Coverage(
    _components("@method @authority @path", req=True) + _components("content-digest"),
    _components("@method @authority @path @query", req=True)
    + _components("@status content-digest payment-required"),
)


class Ed25519(HTTPSignatureAlgorithm):
    """With libsodium, as for every other signature here. It refuses weak keys."""

    algorithm_id = "ed25519"

    def __init__(self, public_key: bytes) -> None:
        self._key = VerifyKey(public_key)

    def verify(self, signature: bytes, message: bytes) -> None:
        self._key.verify(message, signature)


def verifies(key: HTTPSignatureAlgorithm, signature: bytes, message: bytes) -> bool:
    with suppress(CryptoError, InvalidSignature, HTTPMessageSignaturesException):
        key.verify(signature, message)
        return True
    return False


class _Values(HTTPSignatureComponentResolver):
    """The library refuses a target such as `?a[]=1`, which clients do send."""

    def __init__(self, message: Message) -> None:
        HTTPSignatureComponentResolver.__init__(self, message)
        if isinstance(message, Request):
            path, mark, query = message.target.partition("?")
            self.url_parts = replace(self.url_parts, path=path, query=query if mark else None)


@dataclass(frozen=True)
class MessageSignature:
    components: Sequence[Component]
    parameters: dict[str, Any]
    value: bytes = b""

    def covers(self, components: Sequence[Component]) -> bool:
        return all(each in self.components for each in components)

    def base(self, message: Message) -> bytes:
        """What is signed. Raises `Malformed` if the message lacks a component."""
        try:
            values = _Values(message)
            nodes = [_node(name, *parameters.items()) for name, parameters in self.components]
            lines = [f"{text}: {values.resolve(node)}" for text, node in nodes]
            lines.append(f'"@signature-params": {self.input}')
            base = "\n".join(lines).encode("ascii")
        except (HTTPMessageSignaturesException, ValueError, TypeError) as error:
            raise Malformed(f"what is signed cannot be rebuilt: {quote(str(error), 200)}") from None
        if len(dict(nodes)) < len(nodes) or base.count(b"\n") != len(nodes):
            raise Malformed("a component is repeated, or has a line break")
        return base

    @property
    def input(self) -> str:
        names = " ".join(_node(name, *each.items())[0] for name, each in self.components)
        return f"({names})" + http_sf.ser([([], self.parameters)]).removeprefix("()")


@lru_cache(maxsize=256, typed=True)
def _node(name: str, *parameters: tuple[str, Any]) -> tuple[str, Item]:
    node = Item(name)
    node.params.update(parameters)
    return str(node), node


def sign(
    message: Message, signer: Signer, key_id: str, components: Sequence[Component], created: int
) -> dict[str, str]:
    """The headers to set. They keep the message's other signatures."""
    names = ["sha-256", "sha-512"] if len(message.body) >= _LARGE_BODY_BYTES else ["sha-256"]
    digest = http_sf.ser({name: _DIGESTS[name](message.body).digest() for name in names})
    if _has_signed_digest(message):  # Changing it would break the signature that covers it.
        digest = message.headers.get("content-digest") or digest
    others = [each for each in message.headers if each[0] != "content-digest"]
    message = replace(message, headers=Fields([*others, ("content-digest", digest)]))
    parameters = {
        "created": created,
        "keyid": key_id,
        "alg": Ed25519.algorithm_id,
        "nonce": secrets.token_urlsafe(16),
    }
    signature = MessageSignature(components, parameters)
    return {
        "content-digest": digest,
        "signature-input": _beside_others(message, "signature-input", f"{LABEL}={signature.input}"),
        "signature": _beside_others(
            message, "signature", http_sf.ser({LABEL: signer.sign(signature.base(message))})
        ),
    }


def _has_signed_digest(message: Message) -> bool:
    """Whether it has a digest that holds, and a signature of any scheme that names that header."""
    with suppress(Malformed):
        check_digest(message)
        names = "signature-input", "signature"
        return any("content-digest" in (message.headers.get(name) or "") for name in names)
    return False


def _beside_others(message: Message, name: str, ours: str) -> str:
    with suppress(Malformed):
        if others := {k: v for k, v in _dictionary(message, name).items() if k != LABEL}:
            return f"{http_sf.ser(others)}, {ours}"
    return ours


def is_signed(headers: Fields) -> bool:
    return any(name in ("signature", "signature-input") for name, _ in headers)


def is_for_others(message: Message) -> bool:
    """Whether all its signatures have another purpose, such as proving who a crawler is."""
    if not message.headers.get("signature-input"):  # An older scheme has only `Signature`.
        return "=:" not in (message.headers.get("signature") or "")
    return not _ours(message, _dictionary(message, "signature-input"))


def _ours(message: Message, inputs: dict[str, Any]) -> dict[str, Any]:
    coverage = PAYMENT if isinstance(message, Request) else CHALLENGE

    def is_ours(label: str, components: Any, parameters: dict[str, Any]) -> bool:
        covered = components if isinstance(components, list) else []
        if LABEL in (label, parameters.get("tag")) or coverage.full[-1] in covered:
            return True
        return "tag" not in parameters and all(each in covered for each in coverage.minimum)

    return {label: each for label, each in inputs.items() if is_ours(label, *each)}


def signatures_of(message: Message, *, only_ours: bool = False) -> list[MessageSignature]:
    inputs, values = (_dictionary(message, name) for name in ("signature-input", "signature"))
    if only_ours:  # Another scheme may have members of its own in `Signature`, such as `t=1`.
        inputs = _ours(message, inputs)
        values = {label: each for label, each in values.items() if label in (*inputs, LABEL)}
    if inputs.keys() != values.keys():
        raise Malformed("Signature-Input and Signature have different labels")
    found = []
    for label, (components, parameters) in inputs.items():
        value = values[label][0]
        if not isinstance(components, list) or not isinstance(value, bytes):
            raise Malformed("a signature is not a list of components with a byte sequence")
        if len(components) > MAX_COMPONENTS or not all(map(_is_component, components)):
            raise Malformed(f"a signature covers at most {MAX_COMPONENTS} names in lower case")
        for name, each in parameters.items():
            if type(each) is not _PARAMETERS.get(name):
                raise Malformed(f"the signature's parameter {name} is unknown, or not of its type")
        found.append(MessageSignature(components, parameters, value))
    return found


def _is_component(component: Component) -> bool:
    name, parameters = component
    is_plain = all(each is True or type(each) is str for each in parameters.values())
    return type(name) is str and name == name.lower() and is_plain


def check_digest(message: Message) -> None:
    """Every digest of an algorithm that we know must hold, and there must be one."""
    stated = _dictionary(message, "content-digest")
    if not (known := stated.keys() & _DIGESTS.keys()):
        raise Malformed("Content-Digest has neither sha-256 nor sha-512")
    if any(stated[name][0] != _DIGESTS[name](message.body).digest() for name in known):
        raise Malformed("the body does not have its Content-Digest")


def _dictionary(message: Message, name: str) -> dict[str, Any]:
    def refuse_repeat(key: str, _: str) -> None:
        raise ValueError(key)

    if not (text := message.headers.get(name)) or len(text) > MAX_FIELD_LENGTH:
        raise Malformed(f"{name.title()} is missing, or longer than {MAX_FIELD_LENGTH} characters")
    try:
        members: Any = http_sf.parse(
            text.encode("ascii"), tltype="dictionary", on_duplicate_key=refuse_repeat
        )
    except ValueError:
        raise Malformed(f"{name.title()} is not a structured dictionary") from None
    return dict(members)
