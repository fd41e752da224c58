"""A validator's connections, which the daemon, the HTTP API and the operator's commands share."""

import gc
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cached_property
from typing import Self

from resolvers import Document, Resolver, Unresolvable
from validator.ledger import Ledger
from validator.ledger.clock import SynchronizerClock
from validator.ledger.external import ExternalParties
from validator.ledger.http import http_client
from validator.ledger.registry import HttpRegistry
from validator.mandates import Instrument, Signature
from validator.mandates.dids import canonical_did, did_method
from validator.rules import Policy
from validator.runtime.errors import Refusal
from validator.runtime.metrics import Metrics
from validator.runtime.settings import Settings
from validator.runtime.signals import Signals
from validator.store import Store


class Runtime:
    def __init__(self, settings: Settings, ledger: Ledger, store: Store, resolver: Resolver):
        self.settings = settings
        self.ledger = ledger
        self.store = store
        self.resolver = resolver
        self.clock = SynchronizerClock(
            ledger, settings.time_party, settings.certifier.max_time_age_seconds
        )
        self.signals = Signals()
        self.external = ExternalParties(ledger, settings.external_parties.synchronizer)
        self._registries: dict[Instrument, HttpRegistry] = {}
        self._policies: dict[Instrument, Policy] = {}

    @cached_property
    def metrics(self) -> Metrics:
        metrics = Metrics(self.clock)
        self.ledger.on_submission = metrics.note_submission
        return metrics

    @property
    def vitals(self) -> Metrics:
        """The released name of `metrics`."""
        return self.metrics

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings, *, create: bool = True) -> AsyncIterator[Self]:
        """Unless `create`, a store that does not exist is a `StoreError`."""
        with settings.store.open(create=create) as store:
            async with Ledger(settings.ledger) as ledger, Resolver(settings.resolvers) as resolver:
                runtime = cls(settings, ledger, store, resolver)
                try:
                    yield runtime
                finally:
                    await runtime.close()

    async def close(self) -> None:
        self.clock.close()
        for registry in self._registries.values():
            await registry.close()

    def registry(self, instrument: Instrument) -> HttpRegistry | None:
        """The registry API that the settings name for an instrument."""
        ours = self.settings.by_instrument[instrument]
        url, ca_file = ours.registry_api
        if url and instrument not in self._registries:
            http = http_client(url, ca_file, seconds=self.settings.resolvers.timeout_seconds)
            self._registries[instrument] = HttpRegistry(http, instrument, ours.decimals)
        return self._registries.get(instrument)

    async def policies(self) -> dict[Instrument, Policy]:
        if not self._policies:
            self._policies = self.settings.policies(await self.ledger.namespace())
        return self._policies

    async def policy(self, instrument: Instrument | None = None) -> Policy:
        """An instrument's policy, or without one, the parts that all of them share."""
        return (await self.policies())[instrument or self.settings.instruments[0].instrument]

    async def document(self, did: str, *, fresh: bool = False) -> Document:
        """Raises `Refusal` for a DID that no payment could use, and `Unavailable` in an outage."""
        if did_method(did) not in self.settings.registry.did_methods:
            raise Refusal(f"{did}: registry.did_methods does not list {did_method(did)}")
        since = time.monotonic() if fresh else -math.inf
        try:
            return await self.resolver.resolve(canonical_did(did), sender=did, since=since)
        except Unresolvable as error:
            raise Refusal(f"{did}: {error}") from None

    async def verifies(self, signature: Signature, digest: bytes) -> bool:
        """Whether the signature is its signer's.

        A cached document may lack a new key, so a failure is checked against a fresh document.
        """
        for fresh in False, True:
            document = await self.document(signature.signer, fresh=fresh)
            if document.active and signature.verifying_key(digest, document.signing_keys):
                return True
        return False


def ease_garbage_collection() -> None:
    """Collect garbage less often, since reading an update makes many short-lived objects."""
    gc.freeze()
    gc.set_threshold(20_000, 3, 3)
