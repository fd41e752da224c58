"""Keeping the store in step with the ledger. It never waits for a resolver or a submission.

Of several daemons on one store, one follows the stream and the others only verify that it does.
That merely saves effort: the store's offset lets each update be applied once, whoever brings it.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from functools import partial

import grpc

from resolvers.concurrency import together
from validator.certifier import backoff
from validator.certifier.ingest import Ingest
from validator.certifier.renumbering import History
from validator.certifier.replicas import ReplicaSet
from validator.certifier.resume import Outdated, Place, Resumer, active_at
from validator.certifier.ways_in import WaysIn
from validator.ledger import LedgerError
from validator.ledger.client import event_format
from validator.ledger.update_details import Details, read_details
from validator.ledger.updates import Update, read_update
from validator.ledger.values import Message, Name
from validator.ledger.views import INTERFACES
from validator.runtime.runtime import Runtime
from validator.store import Instruction, StoreUnavailable, Transaction
from validator.store.database import FOR_EVER

log = logging.getLogger(__name__)

PACKAGE_CHECK_SECONDS = 10
VERIFY_SECONDS = 10
"""How often a daemon that does not follow the stream looks for updates that were missed."""
_STALLED_SECONDS = 1

_MAX_READ_AHEAD = 256
_MAX_EVENTS = 400
"""Once a commit has this many events, no further update joins it."""


class Follower:
    def __init__(
        self,
        runtime: Runtime,
        ways_in: WaysIn,
        replicas: ReplicaSet,
        on_change: Callable[[Instruction], None],
        *,
        skip_missing_history: bool,
    ) -> None:
        self.connected = asyncio.Event()
        """Set while both the ledger and the store answer."""
        self.caught_up = asyncio.Event()
        """Set while the store has all that the ledger had on connecting, and the stream is open."""
        self.catch_ups = 0
        """What changes during a catch-up is not announced, since most of it is long over."""
        self.offset = 0
        """The offset that the store has reached, unless the store has been restored since."""
        self._outdated = asyncio.Event()
        self._participant = ""
        self._ledger, self._store, self._clock = runtime.ledger, runtime.store, runtime.clock
        self._ours = runtime.settings.followed
        self._settings = runtime.settings
        self._replicas = replicas
        self._ingest = partial(
            Ingest, ways_in=ways_in, holds_x402=bool(self._settings.x402), writer=replicas.name
        )
        self._metrics = runtime.metrics
        self._on_change = on_change
        self._resumer = Resumer(runtime, self._ingest, skip_missing_history=skip_missing_history)
        self._rewinds = 0
        self._interfaces: list[Name] = []
        self._saw_failed_view = False

    async def run(self) -> None:
        """Follow until cancelled, through any outage. Raises `HistoryError` or `StoreError`."""
        failures = 0
        while True:
            began, offset = time.monotonic(), self.offset
            try:
                end = await self._catch_up()
                log.log(
                    logging.DEBUG if self.catch_ups else logging.INFO,
                    "following %s from offset %d",
                    self._participant,
                    end,
                )
                self.catch_ups += 1
                self._metrics.note_following()
                if not self._outdated.is_set():
                    self.caught_up.set()
                work = self._follow(end, None) if self._has_stream else self._verify()
                await together(work, self._until_outdated())
            except Outdated:
                self.caught_up.clear()
                continue
            except (LedgerError, StoreUnavailable) as error:
                # Canton ends each stream when its token expires, so that is routine.
                routine = isinstance(error, LedgerError) and error.has_lapsed
                level = logging.DEBUG if routine else logging.WARNING
                log.log(level, "cannot follow the ledger, and will try again: %s", error)
                self._metrics.note_interruption(None if routine else error)
            lasted = self.caught_up.is_set() and time.monotonic() - began > 1
            failures = 0 if lasted or self.offset > offset else failures + 1
            self.caught_up.clear()
            self.connected.clear()
            await asyncio.sleep(backoff.delay(failures))

    def catch_up_again(self) -> None:
        """Subscribe anew, from the store's offset. `caught_up` says when that is done."""
        self.caught_up.clear()
        self._outdated.set()

    def is_ahead_of(self, tx: Transaction) -> bool:
        """Whether the store has gone back, and needs updates that the stream has shown already."""
        return self._stored_offset(tx) < self.offset or tx.position.rewinds != self._rewinds

    def _stored_offset(self, tx: Transaction) -> int:
        return min(tx.position.offsets(self._ours).values(), default=FOR_EVER)

    @property
    def _has_stream(self) -> bool:
        """Whether there is a stream to follow.

        There is none if the signer handles every instrument.
        """
        return bool(self._ours) and self._replicas.is_follower

    @property
    def _events(self) -> Message:
        return event_format(
            {each.party for each in self._ours.values()}, interfaces=self._interfaces
        )

    async def _catch_up(self) -> int:
        """Bring the store to the ledger's end, and return that offset."""
        self._outdated.clear()
        after, end = await self._find_place()
        self._replicas.on_role_change = lambda: None
        await self._replicas.send_heartbeat()
        self._replicas.on_role_change = self._outdated.set
        self.connected.set()
        if not self._replicas.is_follower:
            after = await self._wait_for_follower(after, end)
        self.offset = after
        if after < end:
            await self._follow(after, end)
        # Contracts may have been hidden from the stream by a package that came later.
        names = " ".join(each.package for each in self._interfaces)
        known = await self._store.read(lambda tx: tx.position.interfaces)
        if self._ours and (self._saw_failed_view or known not in ("", names)):
            snapshot = await active_at(self._ledger, self._events, end, None)
            await self._store.run(lambda tx: self._ingest(tx).adopt(snapshot))
        if known != names:
            await self._store.run(lambda tx: setattr(tx.position, "interfaces", names))
        self._saw_failed_view = False
        return end

    async def _wait_for_follower(self, offset: int, end: int) -> int:
        """Returns the store's offset, once that has reached `end` or has stopped moving."""
        moved_at = time.monotonic()
        while offset < end and time.monotonic() - moved_at < _STALLED_SECONDS:
            await asyncio.sleep(_STALLED_SECONDS / 10)
            stored = await self._store.read(self._stored_offset)
            offset, moved_at = stored, time.monotonic() if stored != offset else moved_at
        return offset

    async def _verify(self) -> None:
        """Take the stream over from a follower that is alive and does not record what happens."""
        while self._ours:
            await asyncio.sleep(VERIFY_SECONDS)
            end = await self._ledger.end()
            # Offsets that show us nothing are never stored, so we must read them to be sure.
            offset = await self._wait_for_follower(-1, end)
            if offset < end and await self._follow_in_its_place(offset, end):
                log.warning("the validator that follows the stream has fallen behind: taking over")
                await self._replicas.send_heartbeat(take_over_stream=True)

    async def _follow_in_its_place(self, offset: int, end: int) -> int:
        """Take over following the stream.

        The numbering is checked first, because with no stream open we would not have noticed a
        restore of the participant.
        """
        place = await self._store.read(lambda tx: Place.of(tx, self._ours))
        pruned, latest = await self._ledger.pruned_up_to(), await self._ledger.end()
        history = History(self._ledger, self._events, pruned, latest)
        await self._resumer.check_numbering(place, history)
        return await self._follow(offset, end, announce=True)

    async def _until_outdated(self) -> None:
        """Wait until the subscription is outdated.

        A subscription names only the packages that were uploaded when it began.
        """
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(PACKAGE_CHECK_SECONDS):
                    await self._outdated.wait()
                raise Outdated
            with self._metrics.asking_the_ledger():
                uploaded = await self._ledger.uploaded(INTERFACES)
            if self._saw_failed_view or uploaded != self._interfaces:
                raise Outdated

    async def _find_place(self) -> tuple[int, int]:
        """The store's offset and the ledger's end, having checked that one leads to the other."""
        self._participant = await self._ledger.participant_id()
        self._interfaces = await self._ledger.uploaded(INTERFACES)
        if not self._interfaces:
            cause = "the participant has no token-standard package yet: upload the token's DAR"
            raise LedgerError(grpc.StatusCode.UNAVAILABLE, cause)
        place, end = await self._resumer.resume(self._participant, self._events)
        self._rewinds = place.rewinds
        return min(place.offsets, default=end), end

    async def _follow(self, after: int, until: int | None, *, announce: bool = False) -> int:
        """Returns the number of events. It reads ahead, so that a backlog shares commits."""
        queue: asyncio.Queue[Update | None] = asyncio.Queue(_MAX_READ_AHEAD)
        details: dict[int, Details] = {}
        # If the store is restored to before `after`, these updates must not cover up the gap.
        self.offset = max(self.offset, after)

        async def read() -> None:
            async with aclosing(self._ledger.updates(self._events, after, until)) as responses:
                async for response in responses:
                    if update := read_update(response):
                        if update.id:
                            details[update.offset] = read_details(response)
                        await queue.put(update)
            if until is not None:
                await queue.put(Update(until, None))
            await queue.put(None)

        async def write() -> int:
            count = 0
            while True:
                batch, events = [last := await queue.get()], 0
                while (
                    last and queue.qsize() and (events := events + len(last.events)) < _MAX_EVENTS
                ):
                    batch.append(last := queue.get_nowait())
                updates = [each for each in batch if each]
                theirs = {each.offset: details.pop(each.offset) for each in updates if each.id}
                changed = await self._record(updates, theirs, live=until is None)
                for instruction in changed if announce or until is None else ():
                    self._on_change(instruction)
                count += sum(len(each.events) for each in updates)
                if batch[-1] is None:
                    return count

        return int((await together(read(), write()))[1])

    async def _record(
        self, updates: list[Update], details: dict[int, Details], *, live: bool
    ) -> list[Instruction]:
        def apply(tx: Transaction) -> list[Instruction]:
            (ingest := self._ingest(tx)).want(updates)
            if self.is_ahead_of(tx):
                raise Outdated
            return ingest.apply(updates, details)

        changed = await self._store.run(apply)
        admins = {each.admin for each in self._ours}
        for update in updates:
            self.offset = max(self.offset, update.offset)
            # A stranger's contract that has no view is no reason to read every contract again.
            self._saw_failed_view |= not admins.isdisjoint(update.signers_of_failed_views)
            if update.record_time:
                self._clock.observe(update.record_time, live=live and bool(update.id))
        times = [each.record_time for each in updates if each.id and each.record_time]
        if live and times:
            self._metrics.note_update(times[0])
            self._metrics.note_traffic(sum(each.traffic_bytes for each in details.values()))
        return changed
