"""did:web, whose document is a file on an HTTPS server."""

import re
from urllib.parse import unquote

from resolvers.documents import MAX_DOCUMENT_BYTES, Document, load_json
from resolvers.errors import Unresolvable
from resolvers.fetcher import Fetcher

_AUTHORITY = re.compile(r"([A-Za-z0-9.-]+)(?:%3[Aa]([0-9]{1,5}))?")


def url_of(did: str) -> str:
    authority, *path = did.removeprefix("did:web:").split(":")
    # Only the port's colon is decoded, so no encoded character can change the host.
    match = _AUTHORITY.fullmatch(authority)
    if not match or any(unquote(segment) in ("", ".", "..") for segment in path):
        raise Unresolvable(
            "a did:web must be a host name, optionally followed by %3A and a port, and by a path"
        )
    host = f"{match[1]}:{match[2]}" if match[2] else match[1]
    return f"https://{host}/{'/'.join(path) or '.well-known'}/did.json"


async def resolve(did: str, fetcher: Fetcher) -> Document:
    data = await fetcher.get(url_of(did), limit=MAX_DOCUMENT_BYTES)
    try:
        return Document.parse(did, load_json(data))
    except ValueError as error:
        raise Unresolvable(f"the DID document is not valid JSON: {error}") from None
