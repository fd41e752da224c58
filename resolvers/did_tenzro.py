"""did:tenzro, from a node's JSON-RPC. Its documents hide revocation, so the status is asked too."""

import json
from typing import Any

from resolvers.concurrency import together
from resolvers.documents import MAX_DOCUMENT_BYTES, Document, load_json
from resolvers.errors import Unavailable, Unresolvable
from resolvers.fetcher import Fetcher

_NOT_FOUND = -32404
# This code also covers the node's own faults, and only the message tells them apart.
_SERVER_ERROR = -32000
_NOT_FOUND_MESSAGES = "Resolution failed:", "Identity not found on ledger:"


async def resolve(did: str, node: Fetcher) -> Document:
    source, identity = await together(
        _call(node, "tenzro_resolveDidDocument", did),
        _call(node, "tenzro_resolveIdentity", did),
    )
    if identity is None:
        raise Unresolvable("the Tenzro node does not know the DID")
    status = identity.get("status")
    if identity.get("did") != did or status not in ("active", "suspended", "revoked"):
        raise Unavailable("the Tenzro node gave no status for the DID")
    if status != "active":
        return Document(did=did, active=False)
    if source is None:
        raise Unavailable("the Tenzro node knows the DID, but could not give its document")
    return Document.parse(did, source)


async def _call(node: Fetcher, method: str, did: str) -> dict[str, Any] | None:
    """The result, or `None` if the node says that there is no such DID."""
    request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": {"did": did}}
    response = await node.request(
        str(node.base), limit=MAX_DOCUMENT_BYTES, json=json.dumps(request).encode()
    )
    try:
        answer = load_json(response.body)
    except ValueError:
        answer = None
    match answer:
        case {"error": {"code": int(code), "message": str(message)}}:
            unknown = code == _SERVER_ERROR and message.startswith(_NOT_FOUND_MESSAGES)
            if unknown or code == _NOT_FOUND:
                return None
            raise Unavailable(f"the Tenzro node answered error {code}: {message[:100]!a}")
        case {"result": dict(result)} if response.status == 200:
            return result
    raise Unavailable(f"the Tenzro node answered {response.status} with no JSON-RPC result")
