"""did:key, whose document follows from the DID itself."""

import re

import base58

from resolvers.documents import ED25519_PREFIX, Document, multikey
from resolvers.errors import Unresolvable

_DID_KEY = re.compile(r"did:key:z([1-9A-HJ-NP-Za-km-z]{1,1024})")

# Multicodec prefix, and the key's length where it is fixed. Only Ed25519 can sign a mandate.
_KEY_TYPES = {
    ED25519_PREFIX: 32,
    b"\xec\x01": 32,  # X25519
    b"\xe7\x01": 33,  # secp256k1
    b"\x80\x24": 33,  # P-256
    b"\x81\x24": 49,  # P-384
    b"\x82\x24": 67,  # P-521
    b"\xea\x01": 48,  # BLS12-381 G1
    b"\xeb\x01": 96,  # BLS12-381 G2
    b"\x85\x24": None,  # RSA
}


def did_of(public_key: bytes) -> str:
    """The did:key of an Ed25519 key."""
    return "did:key:" + multikey(public_key)


def resolve(did: str) -> Document:
    match = _DID_KEY.fullmatch(did)
    if not match:
        raise Unresolvable("a did:key must be the letter z followed by a key in base58")
    data = base58.b58decode(match[1])
    prefix, key = data[:2], data[2:]
    if prefix not in _KEY_TYPES or _KEY_TYPES[prefix] not in (None, len(key)):
        raise Unresolvable("the did:key has an unknown key type, or the wrong length for its type")
    return Document(did=did, signing_keys=(key,) if prefix == ED25519_PREFIX else ())
