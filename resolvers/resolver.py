"""The package's entry point, which resolves a DID to its document and fetches a URI."""

import asyncio
import math
import re
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext
from dataclasses import replace
from typing import Self

from cachetools import LRUCache

from resolvers import did_jwk, did_key, did_tenzro, did_web, ipfs, universal
from resolvers.concurrency import KeyedSemaphore, SingleFlight
from resolvers.documents import Document
from resolvers.errors import Unavailable, Unresolvable
from resolvers.fetcher import Fetcher
from resolvers.network import LookUp, system_look_up
from resolvers.settings import ResolverSettings

_CACHE_BYTES = 16 * 1024 * 1024


class Resolver:
    """Use it as an async context manager. Which methods are allowed is the caller's to check,
    and so is rewriting did:pdis to did:tenzro.

    `sender` names whoever caused a request, so that they can use only their share of connections.
    """

    def __init__(self, settings: ResolverSettings, *, look_up: LookUp = system_look_up) -> None:
        self._settings = settings
        self._web = Fetcher(settings, look_up)
        self._tenzro, self._universal = (
            Fetcher(settings, look_up, endpoint) if endpoint else None
            for endpoint in (settings.tenzro_node, settings.universal_resolver)
        )
        self._gateways = [Fetcher(settings, look_up, each) for each in settings.ipfs_gateways]
        self._sender_at_place = KeyedSemaphore(settings.fetches_per_host)
        self._sender = KeyedSemaphore(settings.fetches_per_sender)
        self._flights: SingleFlight[Document] = SingleFlight()
        self._documents: LRUCache[str, Document] = LRUCache(
            _CACHE_BYTES, getsizeof=lambda document: len(ascii(document)) + 512
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._flights.cancel()
        for fetcher in filter(None, [self._web, self._tenzro, self._universal, *self._gateways]):
            await fetcher.close()

    def cached(self, did: str) -> Document | None:
        """Return the cached document that `resolve` would give, without any request."""
        return self._since(did, time.monotonic() - self._settings.cache_seconds)

    def _since(self, did: str, oldest: float) -> Document | None:
        document = self._documents.get(did)
        return document if document and document.fetched_at >= oldest else None

    async def resolve(self, did: str, *, sender: str = "", since: float = -math.inf) -> Document:
        """A DID's document, asked for no earlier than `since` on the monotonic clock."""
        oldest = max(since, time.monotonic() - self._settings.cache_seconds)
        document = self._since(did, oldest)
        # A loop, because a request that is already under way may be too old as well.
        while document is None or document.fetched_at < oldest:
            offline = did.startswith(("did:key:", "did:jwk:"))
            place = did.split(":")[2 if did.startswith("did:web:") else 1].replace("%3A", ":")
            # Others may join this request, so it starts only once it need not wait for its sender.
            async with (
                nullcontext() if offline or did in self._flights else self._turn(sender, place)
            ):
                if not (document := self._since(did, oldest)):
                    document = await self._flights.run(did, lambda: self._refresh(did))
        return document

    async def fetch(self, uri: str, *, limit: int, sender: str = "") -> bytes:
        """What a URI holds. It is never cached, since an agent may reuse a URL for each cart."""
        if uri.startswith("ipfs://"):
            async with self._turn(sender, "ipfs"):
                return await ipfs.fetch(uri, self._gateways, limit=limit)
        async with self._turn(sender, re.split("[/?#]", uri.partition("://")[2])[0]):
            return await self._web.get(uri, limit=limit)

    @asynccontextmanager
    async def _turn(self, sender: str, place: str) -> AsyncIterator[None]:
        """Wait for the sender's turn at `place`.

        While it waits, the sender holds no slot that a request to another place needs.
        """
        async with AsyncExitStack() as held:
            try:
                async with asyncio.timeout(self._settings.timeout_seconds):
                    await held.enter_async_context(self._sender_at_place[f"{sender} {place}"])
                    await held.enter_async_context(self._sender[sender])
            except TimeoutError:
                raise Unavailable("its sender has too many fetches under way") from None
            yield

    async def _refresh(self, did: str) -> Document:
        asked_at = time.monotonic()
        try:
            document = replace(await self._ask(did), fetched_at=asked_at)
        except Unresolvable:
            self._documents.pop(did, None)
            raise
        self._documents[did] = document
        return document

    async def _ask(self, did: str) -> Document:
        match did.split(":")[1]:
            case "key":
                return did_key.resolve(did)
            case "jwk":
                return await did_jwk.resolve(did)
            case "web":
                return await did_web.resolve(did, self._web)
            case "tenzro" if self._tenzro:
                return await did_tenzro.resolve(did, self._tenzro)
            case "tenzro" | "pdis":
                # Never the universal resolver, whose answer hides a Tenzro revocation.
                raise Unresolvable("no Tenzro node can resolve this DID")
            case _ if self._universal:
                return await universal.resolve(did, self._universal)
        raise Unresolvable("there is no resolver for this DID's method")


def lacking_for(method: str, settings: ResolverSettings) -> str | None:
    """What the operator must provide before DIDs of this method can be resolved."""
    if method in ("tenzro", "pdis"):
        return None if settings.tenzro_node else "resolvers.tenzro_node"
    if method == "jwk":
        return None if did_jwk.is_available() else "the extra canton-mandate[didkit]"
    if method in ("key", "web") or settings.universal_resolver:
        return None
    return "resolvers.universal_resolver"
