"""Keeping the store in step with the ledger. It never waits for a resolver or a submission."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import aclosing

from resolvers.flights import together
from validator.certifier import backoff
from validator.certifier.effects import Effects
from validator.certifier.runtime import Runtime
from validator.ledger import LedgerError, standard
from validator.ledger.client import event_format
from validator.ledger.instructions import Update, read_created, read_update
from validator.store import Instruction, StoreUnavailable, Transaction

log = logging.getLogger(__name__)

_MAX_UPDATES_PER_COMMIT = 256
_ADVICE = (
    "Totals and nonces cannot be rebuilt without that history. Restore a newer store, or accept"
    " that what was spent in the gap is forgotten: run once with --skip-missing-history."
)


class HistoryError(Exception):
    """The ledger cannot give the history that the store needs."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. {_ADVICE}")


class Follower:
    def __init__(
        self,
        runtime: Runtime,
        on_change: Callable[[Instruction], None],
        *,
        skip_missing_history: bool,
    ) -> None:
        self.caught_up = asyncio.Event()
        """Set while the store has all that the ledger had on connecting, and the stream is open."""
        self.catch_ups = 0
        """What changes during a catch-up is not announced, since most of it is long over."""
        self._participant = ""
        self._ledger, self._store, self._clock = runtime.ledger, runtime.store, runtime.clock
        self._decimals = decimals = runtime.settings.decimals
        self._on_change = on_change
        self._skip_missing_history = skip_missing_history
        self._events = event_format(
            {each.admin for each in decimals}, interfaces=[standard.INSTRUCTION]
        )

    async def run(self) -> None:
        """Follow until cancelled, through any outage. Raises `HistoryError` or `StoreError`."""
        failures = 0
        while True:
            try:
                after, end = await self._find_place()
                if after < end:
                    await self._follow(after, end)
                log.info("following %s from offset %d", self._participant, end)
                self.catch_ups += 1
                self.caught_up.set()
                await self._follow(end, None)
            except (LedgerError, StoreUnavailable) as error:
                log.warning("cannot follow the ledger, and will try again: %s", error)
            failures = 0 if self.caught_up.is_set() else failures + 1
            self.caught_up.clear()
            await asyncio.sleep(backoff.delay(failures))

    async def _find_place(self) -> tuple[int, int]:
        """The store's offset and the ledger's end, having checked that one leads to the other."""
        participant = self._participant = await self._ledger.participant_id()
        pruned, end = await self._ledger.pruned_up_to(), await self._ledger.end()

        def read(tx: Transaction) -> tuple[str, list[int]]:
            tx.position.participant = known = tx.position.participant or participant
            return known, list(tx.position.offsets(self._decimals).values())

        known, offsets = await self._store.run(read)
        gap = None
        if known != participant:
            gap = f"the store followed the participant {known}, and this is {participant}"
        elif end < max(offsets):
            gap = f"the ledger ends at offset {end}, before the store's {max(offsets)}"
        elif pruned > min(offsets):
            gap = f"the ledger is pruned up to offset {pruned}, past the store's {min(offsets)}"
        if gap and not self._skip_missing_history:
            raise HistoryError(gap)
        if gap:
            log.warning("%s: skipping to the ledger's end, as told", gap)
            await self._restart_at(end)
        self._skip_missing_history = False  # The operator's word covers only the gap they saw.
        return end if gap else min(offsets), end

    async def _restart_at(self, end: int) -> None:
        contracts = await self._ledger.contracts(self._events, at=end)
        events = (read_created(each.created_event) for each in contracts)
        snapshot = Update(end, await self._clock.now(), "", tuple(filter(None, events)))

        def restart(tx: Transaction) -> None:
            Effects(tx, self._decimals).restart_from(snapshot)
            tx.position.participant = self._participant

        await self._store.run(restart)

    async def _follow(self, after: int, until: int | None) -> None:
        """Read ahead while a commit is under way, so that a backlog shares commits."""
        queue: asyncio.Queue[Update | None] = asyncio.Queue(_MAX_UPDATES_PER_COMMIT)

        async def read() -> None:
            async with aclosing(self._ledger.updates(self._events, after, until)) as responses:
                async for response in responses:
                    if update := read_update(response):
                        await queue.put(update)
            if until is not None:
                await queue.put(Update(until, None))
            await queue.put(None)

        async def write() -> None:
            while True:
                batch = [await queue.get(), *(queue.get_nowait() for _ in range(queue.qsize()))]
                await self._record([each for each in batch if each], live=until is None)
                if batch[-1] is None:
                    return

        await together(read(), write())

    async def _record(self, updates: list[Update], *, live: bool) -> None:
        changed = await self._store.run(lambda tx: Effects(tx, self._decimals).apply(updates))
        for update in updates:
            if update.record_time:
                self._clock.observe(update.record_time, live=live and bool(update.id))
        if live:
            for instruction in changed:
                self._on_change(instruction)
