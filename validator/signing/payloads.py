"""A signed transaction as x402's `exact` scheme for Canton carries it, and what fits in one."""

import base64
import gzip

from validator.signing.hashing import V2, transaction_hash
from validator.signing.prepared import Unsafe, decode

TRANSFER_METHOD = "transfer-factory"
MAX_INPUTS = 3
"""Each input adds to the size, so a payment that needs more has its holdings merged first."""

_MAX_BYTES, _MAX_COMPRESSED_BYTES = 64 * 1024, 8 * 1024


def compress(content: bytes) -> bytes:
    """Raises `Unsafe` for a transaction that is larger than facilitators take."""
    compressed = gzip.compress(content, mtime=0)
    if len(content) > _MAX_BYTES or len(compressed) > _MAX_COMPRESSED_BYTES:
        raise Unsafe(
            "size",
            f"it has {len(content)} bytes and {len(compressed)} in gzip, and a payload may have"
            f" {_MAX_BYTES} and {_MAX_COMPRESSED_BYTES}",
        )
    return compressed


def exact_payload(content: bytes, signature: bytes) -> dict[str, str]:
    """`content` is a `PreparedTransaction`. Equal arguments give an equal payload."""
    return {
        "assetTransferMethod": TRANSFER_METHOD,
        "preparedTransaction": base64.b64encode(compress(content)).decode(),
        "preparedTxHash": transaction_hash(decode(content), V2).hex(),
        "signature": base64.b64encode(signature).decode(),
        "hashingSchemeVersion": "HASHING_SCHEME_VERSION_V2",
    }
