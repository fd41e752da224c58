"""The signer's own loops: its stream, the submissions that need no verdict, and deadlines."""

import asyncio
import logging
from functools import partial
from typing import NamedTuple

from resolvers import Unavailable
from resolvers.concurrency import together
from validator.certifier import backoff
from validator.certifier.replicas import ReplicaSet
from validator.certifier.signer.follow import PartyFollower
from validator.certifier.signer.sending import Sender
from validator.certifier.signer.submissions import Submissions, void_after
from validator.certifier.signer.way_in import BySignature
from validator.certifier.ways_in.interface import WayIn
from validator.certifier.work_queue import WorkQueue
from validator.ledger import LedgerError
from validator.mandates import Instrument
from validator.mandates.times import SECOND
from validator.runtime import Runtime
from validator.runtime.signals import SIGNING
from validator.store import StoreUnavailable, Transaction
from validator.store.database import FOR_EVER
from validator.store.external_parties import StreamPosition
from validator.store.submissions import Submission

log = logging.getLogger(__name__)

_AT_ONCE = 256
_IDLE_SECONDS = 1


class _Look(NamedTuple):
    position: StreamPosition
    unjudged: list[Submission]
    lapsing: list[Submission]
    next_usable: int | None


class Signer:
    def __init__(self, runtime: Runtime, replicas: ReplicaSet, *, skip_missing_history: bool):
        self._runtime, self._replicas, self._clock = runtime, replicas, runtime.clock
        self._sender = Sender(runtime, caught_up := asyncio.Event())
        self.ways_in: dict[Instrument, WayIn] = {
            each.instrument: BySignature(each, runtime, self._sender)
            for each in runtime.settings.instruments
            if each.signer
        }
        self._follower = PartyFollower(
            runtime, self.ways_in, caught_up, skip_missing_history=skip_missing_history
        )
        self._work = WorkQueue(self._attempt, _AT_ONCE)
        self._seen: dict[str, object] = {}
        self._hold: tuple[str | None, int] | None = None
        """The latest hold, and a time at which we knew of it."""

    async def run(self) -> None:
        await together(self._follower.run(), self._work.run(), self._watch())

    async def is_drained(self, hold_id: str | None) -> bool:
        """Whether the stream has passed the time by which all that was signed before it lands."""
        if not self.ways_in:
            return True
        if not self._hold or self._hold[0] != hold_id:
            self._clock.doubt()
            self._hold = hold_id, await self._clock.now()
        position = await self._runtime.store.read(lambda tx: tx.external_parties.position)
        due = self._hold[1] + void_after(self._runtime.settings)
        if position.revision and position.record_time < due:
            await self._move_time_on(due)
        # There is no stream while there is no party. A party that is added later has its own wait.
        return not position.revision or position.record_time >= due

    async def _watch(self) -> None:
        with self._runtime.signals.listen(SIGNING) as hints:
            while True:
                try:
                    is_in_use = await self._tick()
                except (LedgerError, StoreUnavailable) as error:
                    log.warning("cannot look at the external parties' transactions: %s", error)
                    is_in_use = False
                await (hints.next() if is_in_use else asyncio.sleep(_IDLE_SECONDS))

    async def _tick(self) -> bool:
        earlier = self._follower.position
        look = await self._runtime.store.read(partial(_look, self._clock.guess()))
        self._follower.notice(look.position, earlier)
        ours = (each for each in look.unjudged if self._replicas.serves(each.party))
        seen, self._seen = self._seen, {}
        for each in ours:
            # A failure changes it too, and must not cut the wait before the next try short.
            self._seen[each.id] = each.created_at, each.inputs, bool(each.signatures)
            if self._seen[each.id] != seen.get(each.id):
                self._work.wake(each.id, each.party)
        if look.lapsing:
            await self._end_lapsed(look)
        if look.next_usable:
            await self._move_time_on(look.next_usable)
        return bool(look.position.revision or self.ways_in)

    async def _attempt(self, id: str, failures: int) -> float | None:
        try:
            return None if await self._sender.advance(id) else 0
        except (Unavailable, LedgerError, StoreUnavailable) as error:
            log.log(logging.DEBUG if failures else logging.WARNING, "%s waits: %s", id, error)
        except Exception:
            log.exception("%s waits after an unexpected error", id)
        return backoff.delay(failures)

    async def _end_lapsed(self, look: _Look) -> None:
        drain = int(self._runtime.settings.certifier.drain_seconds * SECOND)
        first = min(
            each.deadline + drain if each.possibly_signed else each.lapses_at
            for each in look.lapsing
        )
        if self._clock.may_have_reached(first):
            await self._sender.change(partial(end_lapsed, await self._clock.now(), drain))

    async def _move_time_on(self, instant: int) -> None:
        """Asking for the time makes an idle stream show it."""
        if self._clock.may_have_reached(instant):
            await self._clock.now()


def _look(now: int | None, tx: Transaction) -> _Look:
    if not (position := tx.external_parties.position).revision:
        return _Look(position, [], [], None)
    lapsing = tx.submissions.lapsing_by(now or FOR_EVER)
    return _Look(position, tx.submissions.unjudged(), lapsing, tx.external_parties.next_usable())


def end_lapsed(now: int, drain: int, submissions: Submissions) -> None:
    """End the submissions that have lapsed.

    A submission that we may have signed ends only once the stream is well past its deadline.
    """
    tx, parties = submissions.tx, set()
    streamed = tx.external_parties.position.record_time
    for each in tx.submissions.lapsing_by(now):
        late = (
            "it was not signed in time"
            if each.awaits_cosignature
            else "it did not reach the ledger in time"
        )
        if streamed >= each.deadline + drain:
            submissions.end(each, each.error or late)
        elif not submissions.end_if_unsigned(each, each.error or late):
            continue
        parties.add(each.party)
    for party in sorted(parties):
        submissions.share_out_inputs(party, now)
    tx.submissions.forget_old(now)
