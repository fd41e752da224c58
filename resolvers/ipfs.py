"""Content addresses, and fetching them through the operator's gateways."""

import base64
import hashlib
import re
from collections.abc import Sequence

from resolvers.errors import Oversized, Unavailable, Unresolvable
from resolvers.fetcher import Fetcher

_CID_V1_RAW_SHA256 = b"\x01\x55\x12\x20"
_RAW_URI = re.compile(r"ipfs://bafkrei[a-z2-7]{52}")
# No dots alone, percent signs or queries, so that a sender cannot leave the gateway's /ipfs/.
_URI = re.compile(r"ipfs://([A-Za-z0-9]{16,128}(?:/(?!\.+(?:/|\Z))[A-Za-z0-9._-]+)*)")


def uri_of(data: bytes) -> str:
    """`ipfs://` and the CIDv1 of the raw bytes under SHA-256, in base32."""
    cid = base64.b32encode(_CID_V1_RAW_SHA256 + hashlib.sha256(data).digest())
    return "ipfs://b" + cid.decode().lower().rstrip("=")


async def fetch(uri: str, gateways: Sequence[Fetcher], *, limit: int) -> bytes:
    """Ask each gateway in turn. It is not found only if all of them say so."""
    if not (match := _URI.fullmatch(uri)):
        raise Unresolvable("an IPFS URI must be a CID, optionally followed by a plain path")
    failure: Exception = Unresolvable("it was not handed in, and no IPFS gateway has it")
    for gateway in gateways:
        try:
            data = await gateway.get(gateway.below(f"/ipfs/{match[1]}"), limit=limit)
        except Oversized:
            raise
        except Unresolvable:
            continue
        except Unavailable as error:
            failure = error
            continue
        # Other CIDs hash a structure around the bytes. The roots in the meta bind those bodies.
        if not _RAW_URI.fullmatch(uri) or uri_of(data) == uri:
            return data
        failure = Unavailable("an IPFS gateway sent other bytes than the CID names")
    raise failure
