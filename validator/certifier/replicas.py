"""Dividing the work among the daemons on one store.

This only saves effort. The store's transactions keep the limits, whoever handles an instruction
and however many do so at once.
"""

import asyncio
import json
import logging
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from hashlib import blake2b, sha256
from urllib.parse import urlsplit

from resolvers.settings import Endpoint
from validator.runtime.actors import local_user
from validator.runtime.settings import Settings
from validator.store import Store, StoreError, Transaction
from validator.store.instructions import Reference
from validator.store.replicas import Replica

log = logging.getLogger(__name__)

BEAT_SECONDS = 0.75
SILENT_SECONDS = 3.0
"""A daemon that has not been heard for this long is taken for dead."""


class ReplicaSet:
    """Senders are divided among the daemons, and one of them follows the stream for all."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self.name = secrets.token_hex(8)
        self.is_follower = not store.is_shared
        self.on_role_change: Callable[[], None] = lambda: None
        self.changes = 0
        """How often the members have changed. Each change calls for a new look at what is ours."""
        self.overdue = 0
        """Any daemon may take work that has waited since this instant.

        The daemon responsible may be alive but unable to do it.
        """
        self._store = store
        self._settings = sha256(repr(deciding(settings)).encode()).hexdigest()
        self._members: tuple[str, ...] = (self.name,)
        self._beats = 0
        self._heard: dict[str, tuple[Replica | None, float]] = {}
        """Each daemon's last heartbeat, and when we first saw it."""

    @property
    def is_alone(self) -> bool:
        return len(self._members) == 1

    def is_ours(self, instruction: Reference) -> bool:
        is_overdue = instruction.has_duty and instruction.created_at <= self.overdue
        return is_overdue or self.serves(instruction.sender)

    def serves(self, sender: str) -> bool:
        return self.is_alone or self.name == _owner(sender, self._members)

    async def send_heartbeat(self, *, take_over_stream: bool = False) -> None:
        """Call this every `BEAT_SECONDS`, and only while connected to the ledger."""
        if not self._store.is_shared:
            return
        self._beats += 1
        replicas, follower = await self._store.run(partial(self._beat, take_over_stream))
        if any(r.settings != self._settings for n, r in replicas.items() if n not in self._heard):
            log.error(
                "another validator on this store has another mode, registry, instruments,"
                " hosts or x402 settings. Give every validator on one store the same settings."
            )
        now = time.monotonic()
        self._heard = {
            name: heard if (heard := self._heard.get(name, (None, 0)))[0] == each else (each, now)
            for name, each in replicas.items()
        }
        # A daemon with other settings might not serve its share, so no work is left to it.
        alike = {name for name, each in replicas.items() if each.settings == self._settings}
        if (members := tuple(sorted(alike))) != self._members:
            log.info("%d validators share the work", len(members))
            self._members = members
            self.changes += 1
        if self.is_follower != (follower == self.name):
            self.is_follower = follower == self.name
            self.on_role_change()

    async def leave(self) -> None:
        """Leave the set, so that the others need not wait for our heartbeat to stop."""
        if self._store.is_shared:
            with suppress(StoreError, TimeoutError):
                async with asyncio.timeout(1):
                    await self._store.run(lambda tx: tx.replicas.remove(self.name))

    def _beat(self, take_over: bool, tx: Transaction) -> tuple[dict[str, Replica], str | None]:
        replicas, now = tx.replicas.all(), time.monotonic()
        for name, (heard, since) in self._heard.items():
            if name != self.name and replicas.get(name) == heard and now - since >= SILENT_SECONDS:
                tx.replicas.remove(name)
                del replicas[name]
        replicas[self.name] = Replica(self._settings, self._beats)
        tx.replicas.put(self.name, replicas[self.name])
        if take_over or tx.replicas.follower(self._settings) not in replicas:
            tx.replicas.appoint_follower(self._settings, self.name)
        return replicas, tx.replicas.follower(self._settings)


@lru_cache(maxsize=4096)
def _owner(sender: str, members: tuple[str, ...]) -> str:
    """Choose a sender's daemon by rendezvous hashing, so that few senders ever move."""
    return max(
        members, key=lambda name: blake2b(f"{name}{sender}".encode(), digest_size=8).digest()
    )


def deciding(settings: Settings) -> dict[str, str]:
    """The settings that decide verdicts, each as text. None of them is a secret."""
    registry = {
        f"registry.{name}": sorted(value) if isinstance(value, frozenset) else value
        for name, value in settings.registry.model_dump().items()
    }
    instruments = (
        f"{each.instrument} {'signer' if each.signer else each.party} {each.ticker}"
        for each in settings.instruments
    )
    others = {
        "mode": settings.mode,
        "instruments": sorted(instruments),
        "resolvers.hosts": sorted(each.name for each in settings.resolvers.hosts),
        "x402": bool(settings.x402),
    }
    return {name: json.dumps(value, sort_keys=True) for name, value in (registry | others).items()}


def _trusted(settings: Settings) -> dict[str, str]:
    """The other settings that decide verdicts, which may be written differently on each machine."""

    def shown(endpoint: Endpoint | None) -> object:  # The rest of a URL may be a secret.
        return endpoint and endpoint.model_dump() | {"url": urlsplit(endpoint.url).netloc}

    resolvers = settings.resolvers
    values = {
        "instruments.instrument_id_hash": [
            each.instrument_id_hash and each.instrument_id_hash.hex()
            for each in settings.instruments
        ],
        "instruments.provider.account_id": [
            each.provider and each.provider.account_id for each in settings.instruments
        ],
        "resolvers.hosts": [each.model_dump() for each in resolvers.hosts],
        "resolvers.tenzro_node": shown(resolvers.tenzro_node),
        "resolvers.universal_resolver": shown(resolvers.universal_resolver),
    }
    return {name: json.dumps(value, default=str) for name, value in values.items()}


def note_settings(settings: Settings, tx: Transaction) -> None:
    earlier, now = json.loads(tx.position.settings), deciding(settings) | _trusted(settings)
    for name in (name for name in earlier if now.get(name) != earlier[name]):
        tx.changes.add(
            local_user(), "changed the setting", name, f"{now.get(name)}, was {earlier[name]}"
        )
    tx.position.settings = json.dumps(now)
