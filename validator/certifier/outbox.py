"""Putting steps into ledger transactions. Nothing is awaited between a check and its send."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from cachetools import LRUCache, TTLCache

from validator.certifier.fair_queue import FairQueue
from validator.certifier.steps import Command, Step
from validator.certifier.submit import Submitter
from validator.certifier.traffic import Deferred, UnresponsiveParties
from validator.ledger import LedgerError
from validator.ledger.errors import Fault

_REMEMBERED = 20_000
_ISOLATED_SECONDS = 60
_FAILURES_BEFORE_ISOLATION = 2


class Checked(NamedTuple):
    still_hold: list[bool]
    send_by: float
    """When the check stops being good, on the monotonic clock."""


class _BatchKey(NamedTuple):
    """Steps with equal keys may share a transaction."""

    party: str
    max_size: int
    only_sender: str | None


class _FailedBatches(NamedTuple):
    number: int
    max_size: int
    """The size of the largest batch that the instruction may still join."""


@dataclass(slots=True)
class _Entry:
    step: Step
    command: Command
    key: _BatchKey
    result: asyncio.Future[bool] = field(default_factory=asyncio.Future)

    @property
    def sender(self) -> str:
        return self.step.instruction.transfer.sender

    def end(self, outcome: bool | Exception) -> None:
        if self.result.done():
            return
        if isinstance(outcome, Exception):
            self.result.set_exception(outcome)
        else:
            self.result.set_result(outcome)


class Outbox:
    """A batch is sent as soon as it can be, even with one step in it.

    A transaction fails as a whole. If the ledger names the member at fault, the others are sent
    again at once, and that member's sender is batched separately for 60 seconds. If it names none,
    the batch is halved. After two failed batches, an instruction shares a transaction only with its
    own sender's, so other senders can delay it by two rounds at most. A sender whose participant
    does not answer is batched separately until it does.
    """

    def __init__(
        self,
        check: Callable[[Sequence[Step]], Awaitable[Checked]],
        submitter: Submitter,
        unresponsive: UnresponsiveParties,
        *,
        max_in_flight: int,
        max_batch: int,
    ) -> None:
        self._check, self._submitter, self._unresponsive = check, submitter, unresponsive
        self._no_failures = _FailedBatches(0, max_batch)
        self._waiting: FairQueue[_Entry] = FairQueue(max_in_flight)
        self._failures: LRUCache[str, _FailedBatches] = LRUCache(_REMEMBERED)
        self._isolated: TTLCache[str, bool] = TTLCache(
            _REMEMBERED, _ISOLATED_SECONDS, time.monotonic
        )

    def send(self, party: str, step: Step, command: Command) -> asyncio.Future[bool]:
        """Return true once the ledger has the step, or false if a failed check stopped it."""
        entry = _Entry(step, command, self._key(party, step))
        self._waiting.put(entry.sender, entry)
        return entry.result

    async def run(self) -> None:
        await self._waiting.serve(self._send_batch, _has_room)

    def _key(self, party: str, step: Step) -> _BatchKey:
        failed = self._failures.get(step.instruction.id, self._no_failures)
        transfer = step.instruction.transfer
        is_isolated = (
            failed.number >= _FAILURES_BEFORE_ISOLATION
            or transfer.sender in self._isolated
            or self._unresponsive.involve(transfer)
        )
        return _BatchKey(party, failed.max_size, transfer.sender if is_isolated else None)

    async def _send_batch(self, batch: list[_Entry]) -> None:
        admitted = [entry for entry in batch if self._admit(entry, is_sent_now=False)]
        try:
            if admitted:
                await self._check_and_send(admitted)
        except Exception as error:
            for entry in admitted:
                entry.end(error)
        self._waiting.release(entry.sender for entry in batch)

    def _admit(self, entry: _Entry, *, is_sent_now: bool) -> bool:
        """Check the sender again, since it may have stopped answering meanwhile."""
        instruction = entry.step.instruction
        if not entry.key.only_sender and self._unresponsive.involve(instruction.transfer):
            self._put_back(entry)
            return False
        try:
            self._unresponsive.admit(instruction, is_sent_now=is_sent_now)
        except Deferred as deferred:
            entry.end(deferred)
            return False
        return True

    def _put_back(self, entry: _Entry) -> None:
        entry.key = self._key(entry.key.party, entry.step)
        self._waiting.put(entry.sender, entry, first=True)

    async def _check_and_send(self, batch: list[_Entry]) -> None:
        still_hold, send_by = await self._check([entry.step for entry in batch])
        going = [entry for entry, holds in zip(batch, still_hold, strict=True) if holds]
        for entry in (entry for entry, holds in zip(batch, still_hold, strict=True) if not holds):
            entry.end(False)
        if time.monotonic() >= send_by:  # The store was slow, so they must be checked again.
            for entry in reversed(going):
                self._waiting.put(entry.sender, entry, first=True)
            return
        going = [entry for entry in going if self._admit(entry, is_sent_now=True)]
        steps = [(entry.step, entry.command) for entry in going]
        try:
            await self._submitter.send(batch[0].key.party, steps, send_by)
        except LedgerError as error:
            self._regroup({entry.step.instruction.contract_id: entry for entry in going}, error)
        else:
            self._unresponsive.note_confirmed([entry.step.instruction.transfer for entry in going])
            for entry in going:
                entry.end(True)

    def _regroup(self, failed: dict[str, _Entry], error: LedgerError) -> None:
        # A broken connection, a refused token or a busy participant is probably no member's doing.
        # It still counts, because another participant's rejection can look exactly like one.
        is_outage = not error.error_id or error.fault is Fault.CREDENTIALS or error.is_overload
        named: Set[str] = error.contracts & failed.keys() if len(failed) > 1 else failed.keys()
        if parties := error.unresponsive_parties:
            transfers = {id: entry.step.instruction.transfer for id, entry in failed.items()}
            self._unresponsive.blame(transfers.values(), parties)
            silent = {id for id, each in transfers.items() if self._unresponsive.involve(each)}
            named = silent or named
        for contract_id, entry in reversed(failed.items()):
            if contract_id in named and not is_outage:
                self._isolated[entry.sender] = True
                entry.end(error)
                continue
            count, size = self._failures.get(id := entry.step.instruction.id, self._no_failures)
            size = size if named or is_outage else len(failed) // 2
            self._failures[id] = _FailedBatches(count + 1, size)
            if is_outage or error.fault in (Fault.TIMEOUT, Fault.DUPLICATE):
                entry.end(error)  # It may have landed, so give the stream time to show that.
            else:
                self._put_back(entry)


def _has_room(batch: list[_Entry], entry: _Entry) -> bool:
    return entry.key == batch[0].key and len(batch) < entry.key.max_size
