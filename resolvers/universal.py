"""Any other DID method, through a resolver with the W3C DID Resolution HTTP binding."""

from urllib.parse import quote

from resolvers.documents import MAX_DOCUMENT_BYTES, Document, load_json
from resolvers.errors import Unavailable, Unresolvable
from resolvers.fetcher import Fetcher

# As the older and the newer drafts of the binding write them.
_DEFINITE_ERRORS = {"notFound", "invalidDid", "NOT_FOUND", "INVALID_DID"}


async def resolve(did: str, resolver: Fetcher) -> Document:
    url = resolver.below(f"/1.0/identifiers/{quote(did, safe=':')}")
    response = await resolver.request(url, limit=MAX_DOCUMENT_BYTES)
    try:
        answer = load_json(response.body)
    except ValueError:
        answer = None
    # A bare 404 is no answer: a mistyped URL gives that for every DID.
    match response.status, answer:
        case (410, _) | (200, {"didDocumentMetadata": {"deactivated": True}}):
            return Document(did=did, active=False)
        case _, {"didResolutionMetadata": {"error": str(error) | {"type": str(error)}}}:
            if error.rpartition("#")[2] in _DEFINITE_ERRORS:
                raise Unresolvable(f"the universal resolver says {error[-40:]!a}")
        case (200, {"didDocument": dict(source)}) | (200, {"id": _} as source):
            return Document.parse(did, source)
    raise Unavailable(f"the universal resolver answered {response.status} with no document")
