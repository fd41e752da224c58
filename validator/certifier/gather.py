"""The evidence that comes from outside: DID documents and the bundle."""

import math
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

from resolvers import Document, Oversized, Resolver, ResolverSettings, Unavailable, Unresolvable
from resolvers.concurrency import together
from validator.mandates import AgentMeta, Bundle, Delegation, Malformed
from validator.mandates.bundle import MAX_BUNDLE_BYTES
from validator.mandates.dids import canonical_did
from validator.rules import Identity, NotFound, TooLarge, Transfer, Wanted
from validator.store import Store, Transaction
from validator.store.evidence import Piece

Fetched = bytes | NotFound | TooLarge


@dataclass(slots=True)
class Gathered:
    documents: Mapping[str, Document | NotFound] = field(default_factory=dict)
    bundle: Fetched | None = None
    began: float = -math.inf
    """When gathering began, on the monotonic clock. An older document came from the cache."""
    stored_bundle: Piece | None = None
    """The bundle as evidence, if it came from the store."""

    def with_stored_bundle(self, piece: Piece | None) -> "Gathered":
        return Gathered(self.documents, piece and piece.content, self.began, piece)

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
    return _identity_with(answer.signing_keys, answer.controllers, answer.active)


@lru_cache(maxsize=1024)
def _identity_with(keys: tuple[bytes, ...], controllers: tuple[str, ...], active: bool) -> Identity:
    return Identity(signing_keys=keys, controllers=controllers, active=active)


class Gatherer:
    def __init__(self, resolver: Resolver, store: Store, *, waits_out_outages: bool = True) -> None:
        """Without `waits_out_outages`, as in shadow mode, an outage is treated as "not found"."""
        self._no = Unresolvable if waits_out_outages else (Unresolvable, Unavailable)
        self._resolver = resolver
        self._store = store

    def add_cached(self, gathered: Gathered, dids: Iterable[str]) -> Gathered:
        """Add the cached documents, so that the rules seldom need to be applied a second time."""
        cached = {did: each for did in dids if (each := self._resolver.cached(did))}
        documents = cached | dict(gathered.documents)
        return Gathered(documents, gathered.bundle, gathered.began, gathered.stored_bundle)

    async def gather(self, transfer: Transfer, wanted: Wanted, gathered: Gathered) -> Gathered:
        """Add what is wanted, fetching it all at once. Raises `Unavailable` in an outage."""
        documents, bundle = dict(gathered.documents), gathered.bundle

        async def resolve(did: str) -> None:
            # A document that is wanted a second time is wanted fresh.
            since = gathered.began if did in documents else -math.inf
            documents[did] = await self._resolve(did, transfer.sender, since)

        async def fetch() -> None:
            nonlocal bundle
            bundle = await self._bundle(transfer, gathered.began)

        work = [fetch()] if wanted.bundle and bundle is None else []
        for did in sorted(wanted.dids):
            if did not in documents and (cached := self._resolver.cached(did)):
                documents[did] = cached
            else:
                work.append(resolve(did))
        if work:
            await together(*work)
        return Gathered(documents, bundle, gathered.began, gathered.stored_bundle)

    async def _resolve(self, did: str, sender: str, since: float) -> Document | NotFound:
        try:
            return await self._resolver.resolve(did, sender=sender, since=since)
        except self._no as error:
            return NotFound(str(error))

    async def _bundle(self, transfer: Transfer, began: float) -> Fetched:
        """Fetch a bundle that was not handed in to the store."""
        meta = AgentMeta.parse(transfer.meta)
        if meta.mandate_uri:
            return await self._fetch(meta.mandate_uri, transfer.sender)
        if not (root := meta.delegation_root) or not meta.principal_did:
            return NotFound("the meta has no mandate_uri")
        return await self._from_services(meta.principal_did, root, transfer.sender, began)

    async def _from_services(
        self, principal: str, root: bytes, sender: str, began: float
    ) -> Fetched:
        """Look at the principal's `AgentDelegation` services, as cached and then as they are."""
        asked: dict[str, Fetched | Unavailable] = {}
        for since in -math.inf, began:
            document = await self._resolve(canonical_did(principal), sender, since)
            for uri in document.delegation_uris if isinstance(document, Document) else ():
                if uri not in asked:
                    try:
                        kept = await self._store.read(partial(_kept_at, uri))
                        asked[uri] = answer = kept or await self._fetch(uri, sender)
                    except Unavailable as error:
                        asked[uri] = error
                        continue
                    if _delegation_root(answer) == root:
                        return answer
        nearest: Fetched = NotFound("the delegation was not handed in, and no service has it")
        for answer_or_outage in asked.values():
            if isinstance(answer_or_outage, Unavailable):
                raise answer_or_outage
            if not isinstance(answer_or_outage, NotFound):
                nearest = answer_or_outage
        return nearest

    async def _fetch(self, uri: str, sender: str) -> Fetched:
        try:
            return await self._resolver.fetch(uri, limit=MAX_BUNDLE_BYTES, sender=sender)
        except Oversized:
            return TooLarge()
        except self._no as error:
            return NotFound(str(error))


def want_handed_in(tx: Transaction, transfers: Iterable[Transfer]) -> None:
    metas = []
    for transfer in transfers:
        with suppress(Malformed):
            metas.append(AgentMeta.parse(transfer.meta))
    tx.bundles.want(each.mandate_uri for each in metas if each.mandate_uri)
    roots = (each.delegation_root for each in metas if not each.mandate_uri)
    tx.bundles.want_delegations(filter(None, roots))


def handed_in(tx: Transaction, transfer: Transfer) -> Piece | None:
    with suppress(Malformed):
        meta = AgentMeta.parse(transfer.meta)
        if meta.mandate_uri:
            return tx.bundles.get(meta.mandate_uri)
        if meta.delegation_root:
            return tx.bundles.with_delegation(meta.delegation_root)
    return None


def _kept_at(uri: str, tx: Transaction) -> bytes | None:
    piece = tx.bundles.get(uri)
    return piece.content if piece else None


def _delegation_root(answer: Fetched) -> bytes | None:
    try:
        return Bundle.parse(answer).body(Delegation).root if isinstance(answer, bytes) else None
    except Malformed:
        return None


def without_stale(gathered: Gathered, settings: ResolverSettings) -> Gathered:
    """Drop the documents that have grown too old while the instruction waited for its turn."""
    # However short the cache, there must be time to gather the rest.
    seconds = max(settings.cache_seconds, min(300, 4 * settings.timeout_seconds))
    if not (stale := gathered.older_than(time.monotonic() - seconds)):
        return gathered
    fresh = {did: answer for did, answer in gathered.documents.items() if did not in stale}
    return replace(gathered, documents=fresh)
