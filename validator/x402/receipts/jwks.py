"""Public keys as a JWKS, and the two kinds of signature that are checked with them."""

from collections.abc import Mapping
from hashlib import sha256
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, mldsa
from cryptography.hazmat.primitives.asymmetric.utils import (
    decode_dss_signature,
    encode_dss_signature,
)

from validator.mandates import Malformed
from validator.mandates.canonical import canonical, parse_base64url, to_base64url
from validator.mandates.documents import parse_json, parse_object, refuse_repeats
from validator.mandates.forms import quote

ES256K = "ES256K"
ML_DSA = "ML-DSA-65"
ECDSA = ec.ECDSA(hashes.SHA256())
MAX_JWKS_BYTES = 4 * 1024 * 1024

Jwk = dict[str, Any]


def parse_jwks(text: str) -> dict[str, list[Jwk]]:
    refuse_repeats(members := parse_json(text, max_depth=8))
    return {"keys": keys_in(members)}


def keys_in(jwks: object) -> list[Jwk]:
    if not isinstance(keys := parse_object(jwks).get("keys"), list):
        raise Malformed("not a JWKS: it has no list of keys")
    return [parse_object(each) for each in keys]


def jwk_of(key: ec.EllipticCurvePublicKey | mldsa.MLDSA65PublicKey) -> Jwk:
    """Its `kid` is its RFC 7638 thumbprint."""
    if isinstance(key, ec.EllipticCurvePublicKey):
        point = key.public_numbers()
        x, y = (to_base64url(each.to_bytes(32)) for each in (point.x, point.y))
        algorithm, members = ES256K, {"kty": "EC", "crv": "secp256k1", "x": x, "y": y}
    else:
        public = to_base64url(key.public_bytes_raw())
        algorithm, members = ML_DSA, {"kty": "AKP", "alg": ML_DSA, "pub": public}
    kid = to_base64url(sha256(canonical(members)).digest())
    return members | {"alg": algorithm, "use": "sig", "kid": kid}


def to_raw(der: bytes) -> bytes:
    return b"".join(each.to_bytes(32) for each in decode_dss_signature(der))


def to_der(raw: bytes) -> bytes:
    if len(raw) != 64:
        raise Malformed(f"an {ES256K} signature has 64 bytes")
    return encode_dss_signature(int.from_bytes(raw[:32]), int.from_bytes(raw[32:]))


def check_signature(
    jwks: Mapping[str, Any], algorithm: str, kid: object, signature: bytes, message: bytes
) -> str:
    """Says what was verified, or raises `Malformed`. An ES256K signature is in DER."""
    kind = ("crv", "secp256k1") if algorithm == ES256K else ("alg", ML_DSA)
    found = [key for key in keys_in(jwks) if key.get("kid") == kid and kind in key.items()]
    if not isinstance(kid, str) or len(found) != 1:
        raise Malformed(f"the JWKS has {len(found)} {algorithm} keys with the id {quote(kid)}")
    [key] = found
    try:
        if algorithm == ES256K:
            point = b"\4" + parse_base64url(key.get("x")) + parse_base64url(key.get("y"))
            public = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256K1(), point)
            public.verify(signature, message, ECDSA)
        else:
            # FeedOracle's keys have `x` where JOSE has `pub`.
            raw = parse_base64url(key.get("pub", key.get("x")))
            mldsa.MLDSA65PublicKey.from_public_bytes(raw).verify(signature, message)
    except InvalidSignature:
        raise Malformed(f"the {algorithm} signature does not hold") from None
    except ValueError:
        raise Malformed(f"the key {quote(kid)} in the JWKS is no {algorithm} key") from None
    return f"the {algorithm} signature, by the key {kid}"
