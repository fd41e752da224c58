"""The evidence that comes from outside: DID documents and the bundle."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from resolvers import Document, Oversized, Resolver, Unresolvable
from validator.certifier.tasks import together
from validator.mandates import AgentMeta
from validator.mandates.bundle import MAX_BUNDLE_BYTES
from validator.rules import Identity, NotFound, TooLarge, Transfer, Wanted
from validator.store import Store

MAX_EVIDENCE_AGE_SECONDS = 300


@dataclass(frozen=True, slots=True)
class Gathered:
    documents: Mapping[str, Document | NotFound] = field(default_factory=dict)
    bundle: bytes | NotFound | TooLarge | None = None
    began: float = -math.inf
    """When gathering began, on the monotonic clock. An older document came from the cache."""

    @property
    def identities(self) -> dict[str, Identity | NotFound]:
        return {did: _identity(answer) for did, answer in self.documents.items()}

    def older_than(self, moment: float) -> frozenset[str]:
        return frozenset(
            did
            for did, answer in self.documents.items()
            if isinstance(answer, Document) and answer.fetched_at < moment
        )


def _identity(answer: Document | NotFound) -> Identity | NotFound:
    if isinstance(answer, NotFound):
        return answer
    return Identity(
        signing_keys=answer.signing_keys, controllers=answer.controllers, active=answer.active
    )


class Gatherer:
    def __init__(self, resolver: Resolver, store: Store) -> None:
        self._resolver = resolver
        self._store = store

    async def gather(self, transfer: Transfer, wanted: Wanted, gathered: Gathered) -> Gathered:
        """Add what is wanted, fetching it all at once. Raises `Unavailable` in an outage."""
        documents, bundle = dict(gathered.documents), gathered.bundle

        async def resolve(did: str) -> None:
            # A document that is wanted a second time is wanted fresh.
            since = gathered.began if did in documents else -math.inf
            documents[did] = await self._resolve(did, transfer.sender, since)

        async def fetch() -> None:
            nonlocal bundle
            if wanted.bundle:
                bundle = await self._bundle(transfer)

        await together(fetch(), *map(resolve, wanted.dids))
        return Gathered(documents, bundle, gathered.began)

    async def _resolve(self, did: str, sender: str, since: float) -> Document | NotFound:
        try:
            return await self._resolver.resolve(did, sender=sender, since=since)
        except Unresolvable as error:
            return NotFound(str(error))

    async def _bundle(self, transfer: Transfer) -> bytes | NotFound | TooLarge:
        if not (uri := AgentMeta.parse(transfer.meta).mandate_uri):
            return NotFound("the meta has no mandate_uri")
        if handed_in := await self._store.run(lambda tx: tx.bundles.get(uri)):
            return handed_in
        try:
            return await self._resolver.fetch(uri, limit=MAX_BUNDLE_BYTES, sender=transfer.sender)
        except Oversized:
            return TooLarge()
        except Unresolvable as error:
            return NotFound(str(error))


def without_stale(gathered: Gathered) -> Gathered:
    """Documents can age out while an instruction waits for its turn."""
    stale = gathered.older_than(time.monotonic() - MAX_EVIDENCE_AGE_SECONDS)
    fresh = {did: answer for did, answer in gathered.documents.items() if did not in stale}
    return replace(gathered, documents=fresh)
