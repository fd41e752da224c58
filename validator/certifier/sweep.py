"""What calls for a new look at an instruction with no ledger update: time, operator and team."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from resolvers.concurrency import together
from validator.certifier.effects import lift_hold, release_superseded
from validator.certifier.follow import Follower
from validator.certifier.replicas import ReplicaSet
from validator.certifier.work_queue import WorkQueue
from validator.ledger import LedgerError
from validator.mandates.times import SECOND
from validator.runtime.runtime import Runtime
from validator.runtime.signals import ORDER, Listener
from validator.store import Instruction, StoreUnavailable, Transaction
from validator.store.position import Hold

log = logging.getLogger(__name__)

OVERDUE_SECONDS = 15
"""Longer than finality, so that what is merely on its way is not sent twice."""

_FEW = 64
_TICK_SECONDS = 0.25


class Sweeper:
    def __init__(
        self,
        runtime: Runtime,
        follower: Follower,
        team: ReplicaSet,
        work: WorkQueue,
        wake: Callable[[Instruction], None],
    ) -> None:
        self._store, self._clock = runtime.store, runtime.clock
        self._drain_seconds = runtime.settings.certifier.drain_seconds
        self._metrics = runtime.metrics
        self._follower = follower
        self._replicas = team
        self._work = work
        self._wake = wake
        self._signals, self._serves_x402 = runtime.signals, bool(runtime.settings.x402)
        self._orders: int | None = None
        self._last_round = 0
        self._seen: object = None
        self._held: tuple[str | None, float] | None = None
        """The latest hold, and when we first saw it."""
        self._swept_until = 0

    async def run(self) -> None:
        # Apart, so that a long sweep does not make this daemon look dead.
        with self._signals.listen(ORDER) as orders:
            await together(
                *map(self._repeat, (self._replicas.keep_up, self._tick, self._help_out)),
                *([self._repeat(self._take_orders, orders)] if self._serves_x402 else []),
            )

    async def _repeat(
        self, work: Callable[[], Awaitable[None]], hints: Listener | None = None
    ) -> None:
        while True:
            await self._follower.caught_up.wait()
            try:
                await work()
            except (LedgerError, StoreUnavailable) as error:
                log.warning("cannot look for expired, revoked or orphaned instructions: %s", error)
                self._metrics.note_error(error)
                await asyncio.sleep(1)
            await (hints.next() if hints else asyncio.sleep(_TICK_SECONDS))

    async def _take_orders(self) -> None:
        """Held transfers that their merchants have since ordered settled."""

        def read(tx: Transaction) -> tuple[int, list[Instruction | None]]:
            ids = [] if self._orders is None else tx.payments.ordered_after(self._orders)
            return tx.payments.orders, [tx.instructions.get(id) for id in ids]

        count, ordered = await self._store.run(read)
        if self._orders is None:
            await self._wake_all()
        for instruction in filter(None, ordered):
            self._wake(instruction)
        self._orders = count

    async def _help_out(self) -> None:
        """With time to spare, take on whatever has waited for a whole round."""
        await asyncio.sleep(OVERDUE_SECONDS)
        is_idle = not self._replicas.is_alone and self._work.under_way < _FEW
        self._replicas.overdue = self._last_round if is_idle else 0
        self._last_round = await self._store.run(lambda tx: tx.position.record_time)
        if is_idle:
            await self._wake_all()

    async def _tick(self) -> None:
        outside = self._follower.catch_ups, self._replicas.changes
        is_restored, revision, hold, hold_id, deadline = await self._store.run(self._look)
        if is_restored:
            return self._follower.catch_up_again()
        if (outside, revision, hold, hold_id) != self._seen:
            if hold is Hold.UNCONFIRMED:
                log.error(
                    "this store is restored, or lacks certifications that the ledger has. Totals"
                    " and nonces are rebuilt, but enrolments and revocations may be missing. Check"
                    " them and run `canton-mandate confirm`: nothing is certified until then."
                )
            await self._wake_all()
            self._seen = outside, revision, hold, hold_id
        if hold:
            await self._drain(hold, hold_id)
        if deadline is not None and self._clock.may_have_reached(deadline):
            now = await self._clock.now()
            await self._wake_all(expiring=(self._swept_until, now))
            self._swept_until = now
        return None

    def _look(self, tx: Transaction) -> tuple[bool, int, Hold | None, str | None, int | None]:
        release_superseded(tx, int(self._drain_seconds * SECOND))
        deadline = tx.instructions.next_deadline(self._swept_until)
        hold = tx.position.hold, tx.position.hold_id
        return self._follower.is_ahead_of(tx), tx.revocations.revision, *hold, deadline

    async def _drain(self, hold: Hold, hold_id: str | None) -> None:
        if not self._held or self._held[0] != hold_id:
            self._held = hold_id, time.monotonic()
        if hold is Hold.DRAINING and time.monotonic() - self._held[1] >= self._drain_seconds:
            # Whatever landed meanwhile must be counted first, and a stream may lag.
            self._follower.catch_up_again()
            await self._follower.caught_up.wait()
            if await self._store.run(partial(lift_hold, hold_id)):
                self._seen = None
                log.info("the hold is lifted")

    async def _wake_all(self, expiring: tuple[int, int] | None = None) -> None:
        last = None
        while page := await self._store.run(partial(_page, last, expiring)):
            for last in page:
                self._wake(last)


def _page(
    after: Instruction | None, expiring: tuple[int, int] | None, tx: Transaction
) -> list[Instruction]:
    return tx.instructions.open(after=after, expiring=expiring)
