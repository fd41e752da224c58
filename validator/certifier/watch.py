"""What calls for a new look at an instruction without any ledger update: time and the operator."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial

from validator.certifier.effects import lift_hold
from validator.certifier.follow import Follower
from validator.ledger import LedgerError
from validator.ledger.clock import SynchronizerClock
from validator.store import Instruction, Store, StoreUnavailable, Transaction
from validator.store.position import Hold

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25


class Watcher:
    def __init__(
        self,
        store: Store,
        clock: SynchronizerClock,
        wake: Callable[[Instruction], None],
        drain_seconds: float,
    ) -> None:
        self._store = store
        self._clock = clock
        self._wake = wake
        self._drain_seconds = drain_seconds
        self._seen: tuple[int, int, Hold | None] | None = None
        self._held_since: float | None = None
        self._swept_until = 0

    async def run(self, follower: Follower) -> None:
        while True:
            await follower.caught_up.wait()
            try:
                await self._tick(follower.catch_ups)
            except (LedgerError, StoreUnavailable) as error:
                log.warning("cannot look for expired or revoked instructions: %s", error)
                await asyncio.sleep(2)
            await asyncio.sleep(_TICK_SECONDS)

    async def _tick(self, catch_ups: int) -> None:
        revision, hold, deadline = await self._store.run(self._read)
        if (catch_ups, revision, hold) != self._seen:
            if hold is Hold.UNCONFIRMED:
                log.error(
                    "the ledger has certifications that this store does not know. Totals and nonces"
                    " are rebuilt, but enrolments and revocations may be missing. Nothing is"
                    " certified until you have checked them and run `canton-mandate confirm`."
                )
            await self._wake_all()
            self._seen = catch_ups, revision, hold
        await self._drain(hold)
        if deadline is not None and self._clock.may_have_reached(deadline):
            now = await self._clock.now()
            await self._wake_all(expiring=(self._swept_until, now))
            self._swept_until = now

    def _read(self, tx: Transaction) -> tuple[int, Hold | None, int | None]:
        deadline = tx.instructions.next_deadline(self._swept_until)
        return tx.revocations.revision, tx.position.hold, deadline

    async def _drain(self, hold: Hold | None) -> None:
        self._held_since = (self._held_since or time.monotonic()) if hold else None
        drained = self._held_since and time.monotonic() - self._held_since >= self._drain_seconds
        if drained and hold is Hold.DRAINING:
            await self._store.run(lift_hold)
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
