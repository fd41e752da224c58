"""Finding instructions that need a new look although our own stream has shown nothing about them.

The causes are time, revocations, holds, merchants' orders and other daemons. A sweep reads only
ids, and the database leaves out those that none of these causes could affect.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from resolvers.concurrency import together
from validator.certifier import holds
from validator.certifier.follow import Follower
from validator.certifier.replicas import BEAT_SECONDS, ReplicaSet
from validator.certifier.work_queue import WorkQueue
from validator.ledger import LedgerError
from validator.mandates.times import SECOND
from validator.runtime import Runtime
from validator.runtime.signals import ORDER, Listener
from validator.store import StoreUnavailable, Transaction
from validator.store.instructions import PAGE, Reference
from validator.store.position import Hold

log = logging.getLogger(__name__)

OVERDUE_SECONDS = 15
"""This exceeds the ledger's finality, so that a step on its way is not sent twice."""
_FEW = 64
_TICK_SECONDS = 0.25
_BUSY_POLL_SECONDS = 0.05

_ReadPage = Callable[[Reference | None, Transaction], list[Reference]]


class _Look(NamedTuple):
    is_restored: bool
    commits: int
    revocations: int
    hold: Hold | None
    hold_id: str | None
    next_deadline: int | None
    has_superseded: bool


class Sweeper:
    def __init__(
        self,
        runtime: Runtime,
        follower: Follower,
        replicas: ReplicaSet,
        work: WorkQueue,
        wake: Callable[[Reference], None],
        signatures_are_void: Callable[[str | None], Awaitable[bool]],
    ) -> None:
        """`signatures_are_void` says whether what was signed before a hold can no longer land."""
        self._signatures_are_void = signatures_are_void
        self._runtime, self._store, self._clock = runtime, runtime.store, runtime.clock
        self._follower, self._replicas, self._work, self._wake = follower, replicas, work, wake
        self._drain_seconds = runtime.settings.certifier.drain_seconds
        self._seen: object = None
        self._commits_seen: int | None = None
        self._swept_until = 0
        self._last_round = 0
        self._held: tuple[str | None, float] | None = None
        """The latest hold, and when we first saw it."""

    async def run(self) -> None:
        caught_up = self._follower.caught_up
        with self._runtime.signals.listen(ORDER) as orders:
            # Separate loops, so that a long sweep does not make this daemon look dead.
            loops = [self._repeat(self._tick, caught_up, _TICK_SECONDS)]
            if (
                self._store.is_shared
                or self._runtime.settings.x402
                or self._runtime.settings.signers
            ):
                loops.append(self._repeat(partial(self._poll_changes, orders), caught_up, 0))
            if self._store.is_shared:
                connected = self._follower.connected
                loops.append(self._repeat(self._replicas.send_heartbeat, connected, BEAT_SECONDS))
                loops.append(self._repeat(self._take_overdue, caught_up, _TICK_SECONDS))
            await together(*loops)

    async def _repeat(
        self, work: Callable[[], Awaitable[None]], when: asyncio.Event, pause: float
    ) -> None:
        while await when.wait():
            try:
                await work()
            except (LedgerError, StoreUnavailable) as error:
                log.warning("cannot look for expired, revoked or orphaned instructions: %s", error)
                self._runtime.metrics.note_error(error)
                await asyncio.sleep(1)
            await asyncio.sleep(pause)

    async def _tick(self) -> None:
        outside = self._follower.catch_ups, self._replicas.changes
        look = await self._store.read(self._look)
        if look.is_restored:
            return self._follower.catch_up_again()
        if (causes := (outside, look.revocations, look.hold, look.hold_id)) != self._seen:
            if look.hold is Hold.UNCONFIRMED:
                log.error(
                    "this store is restored, or lacks certifications that the ledger has. Totals"
                    " and nonces are rebuilt, but enrolments and revocations may be missing, so"
                    " nothing is certified for now. Run `canton-mandate import` on your latest"
                    " export, repeat what came after it, and then run `canton-mandate confirm`."
                )
            await self._sweep(lambda after, tx: tx.instructions.needing_a_look(after))
            self._seen, self._commits_seen, self._swept_until = causes, look.commits, 0
        if look.has_superseded:
            await self._store.run(partial(holds.release_superseded, self._drain))
        if look.hold:
            await self._end_hold_when_drained(look.hold, look.hold_id)
        deadline = look.next_deadline
        if deadline is not None and (now := await self._clock.reach(deadline)) >= deadline:
            since = self._swept_until
            await self._sweep(lambda after, tx: tx.instructions.expiring(since, now, after))
            self._swept_until = now
        return None

    @property
    def _drain(self) -> int:
        return int(self._drain_seconds * SECOND)

    def _look(self, tx: Transaction) -> _Look:
        position = tx.position
        position.want_offsets()
        deadline = tx.instructions.next_deadline(self._swept_until)
        return _Look(
            self._follower.is_ahead_of(tx),
            position.commits,
            tx.revocations.revision,
            position.hold,
            position.hold_id,
            deadline,
            bool(holds.superseded(tx, self._drain)),
        )

    async def _poll_changes(self, orders: Listener) -> None:
        """Queue instructions changed by another daemon's stream or by a merchant's order."""
        if (since := self._commits_seen) is None:
            return await asyncio.sleep(_BUSY_POLL_SECONDS)
        marks: list[tuple[int, int]] = []

        def read(after: Reference | None, tx: Transaction) -> list[Reference]:
            page = tx.instructions.changed_by_others(since, self._replicas.name, after)
            marks.append((tx.position.commits, tx.position.record_time))
            return page

        has_news = await self._sweep(read)
        self._clock.observe(marks[-1][1], live=False)
        if self._commits_seen == since:
            self._commits_seen = marks[0][0]
        with suppress(TimeoutError):
            async with asyncio.timeout(_BUSY_POLL_SECONDS if has_news else None):
                await orders.next()
        return None

    async def _take_overdue(self) -> None:
        """With time to spare, take on any instruction that has waited for a whole round."""
        await asyncio.sleep(OVERDUE_SECONDS)
        is_idle = not self._replicas.is_alone and self._work.under_way < _FEW
        self._replicas.overdue = self._last_round if is_idle else 0
        self._last_round = await self._store.read(lambda tx: tx.position.record_time)
        if is_idle:
            await self._sweep(lambda after, tx: tx.instructions.waiting_for_us(after))

    async def _end_hold_when_drained(self, hold: Hold, hold_id: str | None) -> None:
        if not self._held or self._held[0] != hold_id:
            self._held = hold_id, time.monotonic()
        is_drained = time.monotonic() - self._held[1] >= self._drain_seconds
        if await self._signatures_are_void(hold_id) and is_drained and hold is Hold.DRAINING:
            # Whatever landed meanwhile must be counted first, and a stream may lag.
            self._follower.catch_up_again()
            await self._follower.caught_up.wait()
            if await self._store.run(partial(holds.lift_hold, hold_id)):
                self._seen = None
                log.info("the hold is lifted, and payments are being certified again")

    async def _sweep(self, read: _ReadPage) -> bool:
        """Returns whether it found any."""
        last = None
        while True:
            page = await self._store.read(partial(read, last))
            for last in page:
                self._wake(last)
            if len(page) < PAGE:
                return last is not None
