"""Content addresses."""

import base64
import hashlib

_CID_V1_RAW_SHA256 = b"\x01\x55\x12\x20"


def uri_of(data: bytes) -> str:
    """`ipfs://` and the CIDv1 of the raw bytes under SHA-256, in base32."""
    cid = base64.b32encode(_CID_V1_RAW_SHA256 + hashlib.sha256(data).digest())
    return "ipfs://b" + cid.decode().lower().rstrip("=")
