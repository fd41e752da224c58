"""From a signature's `keyid` to its keys, under the same limits and host rules as a DID."""

import math
import re
import time
from contextlib import suppress

from cachetools import TTLCache
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from http_message_signatures import (
    HTTPMessageSignaturesException,
    HTTPSignatureAlgorithm,
    algorithms,
)

from resolvers import Document, Resolver, ResolverSettings, Unresolvable
from resolvers.documents import MAX_DOCUMENT_BYTES, load_json
from validator.mandates import Malformed
from validator.mandates.dids import canonical_did, parse_did
from validator.mandates.forms import parse_uri
from validator.x402.message_signatures.signatures import Ed25519

Keys = list[HTTPSignatureAlgorithm]

_OF_A_PEM = algorithms.ECDSA_P256_SHA256, algorithms.ECDSA_P384_SHA384, algorithms.RSA_PSS_SHA512


def key_id_of(did: str, chosen: str | None = None) -> str:
    """A did:key names its own key. Any other DID stands for all that it lists."""
    if chosen and not re.fullmatch("(did:|https://)[!-~]+", chosen):
        raise Malformed("key_id is a DID URL or an HTTPS URL, in ASCII")
    if chosen:
        return chosen
    return f"{did}#{did.removeprefix('did:key:')}" if did.startswith("did:key:") else did


def did_in(key_id: str) -> str | None:
    return key_id.partition("#")[0] if key_id.startswith("did:") else None


class KeyIds:
    def __init__(self, settings: ResolverSettings) -> None:
        self._settings, self._resolver = settings, Resolver(settings)
        self._fetched: TTLCache[str, Keys] = TTLCache(1024, settings.cache_seconds)

    async def close(self) -> None:
        await self._resolver.__aexit__()

    async def disconnect(self) -> None:
        """As `close`, but it can be used again."""
        old, self._resolver = self._resolver, Resolver(self._settings)
        await old.__aexit__()

    async def keys(self, key_id: str, *, fresh: bool) -> Keys:
        """Raises `Malformed` or `Unresolvable` for a definite no, and `Unavailable` otherwise."""
        if did := did_in(key_id):
            since = time.monotonic() if fresh else -math.inf
            did = canonical_did(parse_did(did))
            return _keys_of(await self._resolver.resolve(did, sender=did, since=since))
        if not key_id.startswith("https://"):
            raise Unresolvable("a keyid is a DID URL or an HTTPS URL")
        if not fresh and (keys := self._fetched.get(key_id)):
            return keys
        url = parse_uri(key_id).partition("#")[0]
        answer = await self._resolver.fetch(url, limit=MAX_DOCUMENT_BYTES, sender=url)
        self._fetched[key_id] = keys = read_keys(answer)
        return keys


def read_keys(answer: bytes) -> Keys:
    """What an HTTPS key id gives: a DID document, or an object with a `public_key` in PEM."""
    try:
        members = load_json(answer)
        if not isinstance(members, dict):
            raise ValueError("not a JSON object")
        if not isinstance(pem := members.get("public_key"), str):
            return _keys_of(Document.parse(str(members.get("id")), members))
        key = load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm):
        raise Unresolvable("the keyid gives neither a DID document nor a public_key") from None
    if isinstance(key, Ed25519PublicKey):
        return [Ed25519(key.public_bytes_raw())]
    for algorithm in _OF_A_PEM:
        with suppress(HTTPMessageSignaturesException):
            return [algorithm(public_key=key)]
    return []


def _keys_of(document: Document) -> Keys:
    return [Ed25519(key) for key in document.signing_keys if document.active]
