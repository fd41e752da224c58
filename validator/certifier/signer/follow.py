"""Following the ledger as the external parties see it."""

import asyncio
import logging
import time
from contextlib import aclosing
from functools import partial

from resolvers.concurrency import together
from validator.certifier import backoff
from validator.certifier.renumbering import History, warn_of_going_back
from validator.certifier.resume import HistoryError, Outdated
from validator.certifier.signer import keys
from validator.certifier.signer.ingest import PartyIngest, Signers
from validator.certifier.signer.submissions import Submissions
from validator.certifier.ways_in.interface import WayIn
from validator.ledger import LedgerError
from validator.ledger.client import event_format
from validator.ledger.clock import PING
from validator.ledger.party_updates import INTERFACES, PartyUpdate, read_party_update, read_snapshot
from validator.ledger.updates import Update
from validator.ledger.values import Message
from validator.mandates import Instrument
from validator.runtime import Runtime, Settings
from validator.runtime.actors import local_user
from validator.runtime.signals import CATCH_UP, STREAMED
from validator.store import StoreUnavailable, Transaction
from validator.store.bookmark import Bookmark
from validator.store.external_parties import ExternalParty, StreamPosition

log = logging.getLogger(__name__)

_MAX_BATCH = 100


def party_events(settings: Settings, parties: list[str]) -> Message:
    """Select the parties' events, and our pings, which show an idle stream's progress."""
    events = event_format(parties, interfaces=INTERFACES)
    if settings.time_party and not settings.ledger.admin_address:
        pings = event_format([settings.time_party], templates=[PING.name])
        events["filters_by_party"] = pings["filters_by_party"] | events["filters_by_party"]
    return events


class PartyFollower:
    """Follows the parties' stream in every daemon.

    The store's offset lets each update be applied once.
    """

    def __init__(
        self,
        runtime: Runtime,
        ways_in: dict[Instrument, WayIn],
        caught_up: asyncio.Event,
        *,
        skip_missing_history: bool,
    ) -> None:
        """`caught_up` is set while the store has all that the ledger had on connecting."""
        self._runtime, self._store, self._ledger = runtime, runtime.store, runtime.ledger
        signers = runtime.settings.signers.items()
        self._signers = Signers(ways_in, {name: keys.public_keys(s) for name, s in signers}, "")
        self._skip_missing_history = skip_missing_history
        self._position = StreamPosition(0, 0, 0)
        self._outdated = asyncio.Event()
        self._caught_up = caught_up

    def notice(self, stored: StreamPosition, earlier: StreamPosition) -> None:
        """`earlier` is what `position` was before the store was read."""
        if stored.revision != self._position.revision or stored.offset < earlier.offset:
            self._outdated.set()

    @property
    def position(self) -> StreamPosition:
        return self._position

    async def run(self) -> None:
        failures = 0
        while True:
            began = time.monotonic()
            try:
                await self._follow_until_outdated()
            except Outdated:
                continue
            except (LedgerError, StoreUnavailable) as error:
                is_routine = isinstance(error, LedgerError) and error.has_lapsed
                level = logging.DEBUG if is_routine else logging.WARNING
                log.log(level, "cannot follow the external parties, and will try again: %s", error)
                self._runtime.metrics.party_stream_error = None if is_routine else str(error)
            finally:
                self._caught_up.clear()
            failures = 0 if time.monotonic() - began > 1 else failures + 1
            await asyncio.sleep(backoff.delay(failures))

    async def _follow_until_outdated(self) -> None:
        self._position, mark, parties = await self._store.read(_parties)
        self._outdated.clear()
        if not parties:
            return await self._until_outdated()
        self._signers = self._signers._replace(
            synchronizer=await self._runtime.external.synchronizer()
        )
        events = party_events(self._runtime.settings, [each.party for each in parties])
        pruned, end = await self._ledger.pruned_up_to(), await self._ledger.end()
        await self._check_numbering(mark, parties, pruned, end)
        await self._bridge_any_gap(events, pruned)
        if self._position.offset < end:
            await self._follow(events, end)
        await self._store.run(self._note_replayed)
        self._runtime.metrics.party_stream_error = None
        self._caught_up.set()
        await together(
            self._follow(events, None), self._serve_catch_ups(events), self._until_outdated()
        )
        return None

    async def _serve_catch_ups(self, events: Message) -> None:
        """Answer requests to catch up by reading a bounded stream.

        An open stream says nothing about offsets that have no events for us.
        """
        with self._runtime.signals.listen(CATCH_UP) as asked:
            while await asked.wait():
                asked.clear()
                if self._position.offset < (end := await self._ledger.end()):
                    await self._follow(events, end)

    async def _until_outdated(self) -> None:
        await self._outdated.wait()
        raise Outdated

    async def _check_numbering(
        self, mark: Bookmark, parties: list[ExternalParty], pruned: int, end: int
    ) -> None:
        """Raises `Outdated` once it has taken the store back to a place that is still right."""
        # The bookmark knows nothing of the updates of a party that is yet to be replayed.
        replayed = [each.party for each in parties if each.is_replayed]
        events = party_events(self._runtime.settings, replayed or [parties[0].party])
        history = History(self._ledger, events, pruned, end)
        is_behind = end < max(self._position.offset, *(each.offset for each in parties))
        if not is_behind and (not replayed or await history.matches(mark)):
            return
        is_complete = len(replayed) == len(parties) and self._position.offset >= mark.through
        offset = await history.last_safe_offset(mark) if is_complete else pruned
        snapshot = None
        if pruned > self._position.offset:  # The gap must not be covered up.
            offset = self._position.offset
        elif offset == pruned and await history.may_lack(mark, self._runtime.clock):
            everyone = party_events(self._runtime.settings, [each.party for each in parties])
            snapshot = read_snapshot(await self._ledger.contracts(everyone, at=pruned), pruned)
        warn_of_going_back("the external parties", offset)
        await self._store.run(partial(self._renumber, offset, snapshot))
        raise Outdated

    async def _bridge_any_gap(self, events: Message, pruned: int) -> None:
        if pruned > (offset := self._position.offset):
            gap = f"the ledger is pruned up to offset {pruned}, past the external parties' {offset}"
            if not self._skip_missing_history:
                raise HistoryError(gap)
            log.warning("%s: skipping that history, because --skip-missing-history was given", gap)
            snapshot = read_snapshot(await self._ledger.contracts(events, at=pruned), pruned)
            await self._store.run(partial(self._restart, snapshot))
            self._position = self._position._replace(offset=pruned)
        self._skip_missing_history = False

    async def _follow(self, events: Message, until: int | None) -> None:
        queue: asyncio.Queue[PartyUpdate | None] = asyncio.Queue(2 * _MAX_BATCH)

        async def read() -> None:
            stream = self._ledger.updates(events, self._position.offset, until)
            async with aclosing(stream) as responses:
                async for response in responses:
                    if update := read_party_update(response):
                        await queue.put(update)
            if until is None:
                raise Outdated
            await queue.put(PartyUpdate(Update(until, None), {}))
            await queue.put(None)

        async def write() -> None:
            while True:
                batch = [await queue.get()]
                batch += [queue.get_nowait() for _ in range(min(queue.qsize(), _MAX_BATCH))]
                if updates := [each for each in batch if each]:
                    traffic = await self._store.run(partial(self._apply, updates))
                    self._note_applied(updates, traffic, live=until is None)
                if batch[-1] is None:
                    return

        await together(read(), write())

    def _note_applied(self, updates: list[PartyUpdate], traffic: int, *, live: bool) -> None:
        offset = max(self._position.offset, updates[-1].update.offset)
        self._position = self._position._replace(offset=offset)
        self._runtime.signals.send(STREAMED)
        self._runtime.metrics.note_traffic(traffic)
        for update in (each.update for each in updates):
            if update.record_time:
                self._runtime.clock.observe(update.record_time, live=live and bool(update.id))

    def _require_current(self, tx: Transaction) -> None:
        stored = tx.external_parties.position
        if stored.revision != self._position.revision or stored.offset < self._position.offset:
            raise Outdated

    def _ingest(self, tx: Transaction) -> PartyIngest:
        self._require_current(tx)
        return PartyIngest(
            Submissions(tx, self._runtime.settings, self._runtime.signals), self._signers
        )

    def _apply(self, updates: list[PartyUpdate], tx: Transaction) -> int:
        """Record the updates, and return the traffic of those that were new to the store."""
        recorded = tx.external_parties.bookmark.through
        self._ingest(tx).apply(updates)
        return sum(each.traffic_bytes for each in updates if each.update.offset > recorded)

    def _note_replayed(self, tx: Transaction) -> None:
        self._require_current(tx)
        tx.external_parties.note_replayed()

    def _renumber(self, offset: int, snapshot: PartyUpdate | None, tx: Transaction) -> None:
        ingest = self._ingest(tx)
        tx.external_parties.renumber(offset - bool(snapshot))
        if snapshot:
            ingest.restart_from(snapshot)
        tx.changes.add("the ledger", "showed a changed history of", "the external parties")

    def _restart(self, snapshot: PartyUpdate, tx: Transaction) -> None:
        self._ingest(tx).restart_from(snapshot)
        tx.changes.add(
            local_user(), "skipped missing history", detail=f"to offset {snapshot.update.offset}"
        )


def _parties(tx: Transaction) -> tuple[StreamPosition, Bookmark, list[ExternalParty]]:
    """Read the position first, so that a party added meanwhile makes it outdated."""
    return tx.external_parties.position, tx.external_parties.bookmark, tx.external_parties.all()
