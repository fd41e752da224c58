"""did:jwk, through DIDKit, which is an extra. Only this offline method is ever passed to it."""

import json
from importlib.util import find_spec

from resolvers.documents import Document
from resolvers.errors import Unavailable, Unresolvable


def is_available() -> bool:
    return find_spec("didkit") is not None


async def resolve(did: str) -> Document:
    if not is_available():
        raise Unavailable("did:jwk needs the extra canton-mandate[didkit]")
    import didkit

    try:
        return Document.parse(did, json.loads(await didkit.resolve_did(did, "{}")))
    except didkit.DIDKitException:  # type: ignore[misc]
        raise Unresolvable("a did:jwk must be a public JSON Web Key in base64url") from None
