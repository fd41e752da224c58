"""Batching what is sent. The last check and the send have no wait between them."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cachetools import LRUCache, TTLCache

from validator.certifier.decide import Send
from validator.certifier.fair_queue import FairQueue
from validator.certifier.gather import Gathered
from validator.certifier.submit import Submitter
from validator.ledger import LedgerError
from validator.ledger.errors import Fault
from validator.ledger.registry import Context
from validator.ledger.values import Choice
from validator.rules import Wanted

Step = Send | Wanted | None

_REMEMBERED = 20_000
_APART_SECONDS = 60
_SPOILED_BEFORE_APART = 2


@dataclass(slots=True, kw_only=True)
class Submission:
    """One instruction, with what has been fetched for it."""

    id: str
    sender: str
    party: str
    gathered: Gathered
    contexts: dict[tuple[Choice, str], Context] | None
    """By choice and contract, if the token needs them."""

    def context_for(self, send: Send) -> Context | None:
        contexts = self.contexts
        return Context() if contexts is None else contexts.get((send.choice, send.contract_id))


class _Company(NamedTuple):
    """Those with the same one may share a transaction."""

    party: str
    size: int
    sender: str | None


class _Past(NamedTuple):
    spoiled: int
    """How many of its batches have failed."""
    size: int
    """The largest that it may still join."""


@dataclass(slots=True)
class _Entry:
    submission: Submission
    company: _Company
    result: asyncio.Future[Step] = field(default_factory=asyncio.Future)

    def end(self, outcome: Step | BaseException) -> None:
        if self.result.done():
            return
        if isinstance(outcome, BaseException):
            self.result.set_exception(outcome)
        else:
            self.result.set_result(outcome)


class Outbox:
    """Nothing waits for company: a batch is whatever has queued when a place is free.

    A batch fails as a whole. The member that the ledger names is dropped, and its sender travels
    apart for a minute. If none is named, the batch is halved. After two failures an instruction
    shares with its own sender only, so others can delay it by two rounds at most.
    """

    def __init__(
        self,
        decide: Callable[[Sequence[Submission]], Awaitable[list[Step | BaseException]]],
        submitter: Submitter,
        *,
        places: int,
        max_batch: int,
    ) -> None:
        self._decide = decide
        self._submitter = submitter
        self._unspoiled = _Past(0, max_batch)
        self._waiting: FairQueue[_Entry] = FairQueue(places)
        self._pasts: LRUCache[str, _Past] = LRUCache(_REMEMBERED)
        self._spoilers: TTLCache[str, bool] = TTLCache(_REMEMBERED, _APART_SECONDS, time.monotonic)

    async def send(self, submission: Submission) -> Step:
        """Returns what must be fetched first: evidence, or the choice context for a send."""
        entry = _Entry(submission, self._company(submission))
        self._waiting.put(submission.sender, entry)
        return await entry.result

    async def run(self) -> None:
        await self._waiting.serve(self._carry, _has_room)

    def _company(self, submission: Submission) -> _Company:
        past = self._pasts.get(submission.id, self._unspoiled)
        is_apart = past.spoiled >= _SPOILED_BEFORE_APART or submission.sender in self._spoilers
        return _Company(submission.party, past.size, submission.sender if is_apart else None)

    async def _carry(self, batch: list[_Entry]) -> None:
        try:
            await self._decide_and_send(batch)
        except Exception as error:
            for entry in batch:
                entry.end(error)
        self._waiting.release(entry.submission.sender for entry in batch)

    async def _decide_and_send(self, batch: list[_Entry]) -> None:
        going: list[tuple[_Entry, Send, Context]] = []
        steps = await self._decide([entry.submission for entry in batch])
        for entry, step in zip(batch, steps, strict=True):
            if not isinstance(step, Send) or not (context := entry.submission.context_for(step)):
                entry.end(step)
            elif step.is_stale:
                entry.end(Wanted())  # Nothing more is needed, but it must be checked again.
            else:
                going.append((entry, step, context))
        try:
            await self._submitter.send(batch[0].company.party, [each[1:] for each in going])
        except LedgerError as error:
            self._regroup({send.contract_id: entry for entry, send, _ in going}, error)
        else:
            for entry, _, _ in going:
                entry.end(None)

    def _regroup(self, failed: dict[str, _Entry], error: LedgerError) -> None:
        # A broken connection, a refused token or a busy participant is no member's doing.
        if not error.error_id or error.fault is Fault.CREDENTIALS or error.is_overload:
            raise error
        named = error.contracts & failed.keys() if len(failed) > 1 else failed.keys()
        for contract_id, entry in reversed(failed.items()):
            submission = entry.submission
            if contract_id in named:
                self._spoilers[submission.sender] = True
                entry.end(error)
                continue
            spoiled, size = self._pasts.get(submission.id, self._unspoiled)
            self._pasts[submission.id] = _Past(spoiled + 1, size if named else len(failed) // 2)
            if error.fault in (Fault.TIMEOUT, Fault.DUPLICATE):
                entry.end(error)  # It may have happened, so give the stream time to show that.
            else:
                entry.company = self._company(submission)
                self._waiting.put(submission.sender, entry, first=True)


def _has_room(batch: list[_Entry], entry: _Entry) -> bool:
    return entry.company == batch[0].company and len(batch) < entry.company.size
