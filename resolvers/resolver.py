"""The one way in: a DID to its document, and a URI to its bytes."""

import math
import time
from dataclasses import replace
from typing import Self

from cachetools import LRUCache

from resolvers import did_key, did_web
from resolvers.documents import Document
from resolvers.errors import Unresolvable
from resolvers.fetcher import Fetcher
from resolvers.flights import SingleFlight
from resolvers.network import LookUp, system_look_up
from resolvers.settings import ResolverSettings

_CACHE_BYTES = 16 * 1024 * 1024


class Resolver:
    """Use it as an async context manager. Which methods are allowed is the caller's to check.

    `sender` names whoever caused a request, so that they can use only their share of connections.
    """

    def __init__(self, settings: ResolverSettings, *, look_up: LookUp = system_look_up) -> None:
        self._settings = settings
        self._fetcher = Fetcher(settings, look_up)
        self._flights: SingleFlight[Document] = SingleFlight()
        self._documents: LRUCache[str, Document] = LRUCache(
            _CACHE_BYTES, getsizeof=lambda document: len(ascii(document)) + 512
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._flights.cancel()
        await self._fetcher.close()

    async def resolve(self, did: str, *, sender: str = "", since: float = -math.inf) -> Document:
        """A DID's document, asked for no earlier than `since` on the monotonic clock."""
        oldest = max(since, time.monotonic() - self._settings.cache_seconds)
        document = self._documents.get(did)
        # A loop, because a request that is already under way may be too old as well.
        while document is None or document.fetched_at < oldest:
            document = await self._flights.run(did, lambda: self._refresh(did, sender))
        return document

    async def fetch(self, uri: str, *, limit: int, sender: str = "") -> bytes:
        """What a URI holds. It is never cached, since an agent may reuse a URL for each cart."""
        return await self._fetcher.get(uri, limit=limit, sender=sender)

    async def _refresh(self, did: str, sender: str) -> Document:
        asked_at = time.monotonic()
        try:
            document = replace(await self._ask(did, sender), fetched_at=asked_at)
        except Unresolvable:
            self._documents.pop(did, None)
            raise
        self._documents[did] = document
        return document

    async def _ask(self, did: str, sender: str) -> Document:
        if did.startswith("did:key:"):
            return did_key.resolve(did)
        if did.startswith("did:web:"):
            return await did_web.resolve(did, self._fetcher, sender)
        raise Unresolvable("there is no resolver for this DID's method")
