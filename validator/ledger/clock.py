"""The synchronizer's time. The wall clock is never read."""

import time

import grpc

from resolvers.concurrency import SingleFlight
from validator.ledger.client import Ledger
from validator.ledger.errors import LedgerError
from validator.ledger.values import PARTY, TEXT, Name, Record, archive
from validator.mandates.times import SECOND

PING = Record(
    Name(
        "canton-builtin-admin-workflow-ping",
        "de2cc2f90eb523414ff54e899951dadd8789a4c07e0f71f6d6c9eaf57d412a54",
        "Canton.Internal.Ping",
        "Ping",
    ),
    id=TEXT,
    initiator=PARTY,
    responder=PARTY,
)


def _elapsed() -> int:
    return time.monotonic_ns() // 1000


class SynchronizerClock:
    """Gives the newest record time known, and asks the ledger if that has grown stale.

    Elapsed time tells only how stale it is, which also exposes a stream that lags. What is
    returned is always a time that the synchronizer has reached.
    """

    def __init__(self, ledger: Ledger, party: str, max_age_seconds: float) -> None:
        self._ledger = ledger
        self._party = party
        self._max_age = int(max_age_seconds * SECOND)
        self._newest = 0
        # This is how far the synchronizer's clock is ahead of our monotonic clock.
        self._lead: int | None = None
        self._probes: SingleFlight[None] = SingleFlight()

    def observe(self, record_time: int, *, live: bool) -> None:
        """Note a record time. One that was not seen `live` may be of any age."""
        self._newest = max(self._newest, record_time)
        lead = record_time - _elapsed()
        if self._lead is not None:
            self._lead = max(self._lead, lead)
        elif live:
            self._lead = lead

    def may_have_reached(self, instant: int) -> bool:
        """A guess that costs nothing, good only for deciding whether to ask `now`."""
        return self._lead is None or _elapsed() + self._lead >= instant

    def guess(self) -> int | None:
        """The time for gauges, which must not wait for a ledger that may be down."""
        return None if self._lead is None else _elapsed() + self._lead

    async def estimate(self) -> int:
        """The time for reports, which must not cost a transaction each. Never for a verdict."""
        return self.guess() or await self.now()

    def doubt(self) -> None:
        """Make the next `now` ask the ledger."""
        self._lead = None

    @property
    def is_stale(self) -> bool:
        """Whether `now` would ask the ledger."""
        return self.may_have_reached(self._newest + self._max_age)

    @property
    def latest(self) -> int:
        """Return a time that the synchronizer has reached, without asking the ledger."""
        return self._newest

    async def reach(self, instant: int) -> int:
        """As `latest`, but it asks the ledger if that would probably show `instant` as passed."""
        is_due = self._newest < instant and self.may_have_reached(instant)
        return await self.now() if is_due else self._newest

    async def now(self) -> int:
        if self.is_stale:
            await self._probes.run("", self._probe)
        return self._newest

    def close(self) -> None:
        self._probes.cancel()

    async def _probe(self) -> None:
        if self._ledger.settings.admin_address:
            if not (synchronizers := await self._ledger.synchronizers(self._party)):
                raise LedgerError(grpc.StatusCode.UNAVAILABLE, "no synchronizer is connected")
            reached = await self._ledger.fetch_time(synchronizers[0])
        else:
            reached = await ping(self._ledger, self._party)
        self._newest = max(self._newest, reached)
        self._lead = self._newest - _elapsed()


async def ping(ledger: Ledger, party: str) -> int:
    """Submit a transaction that leaves nothing behind, and return its record time."""
    payload = {"id": "time", "initiator": party, "responder": party}
    command = {
        "template_id": PING.name.by_name,
        "create_arguments": PING.write_fields(payload),
        "choice": archive(PING.name).name,
        "choice_argument": archive(PING.name).argument.write({}),
    }
    transaction = await ledger.transact(party, [{"create_and_exercise": command}])
    return transaction.record_time.ToMicroseconds()
