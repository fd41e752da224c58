"""The instructions that need attention, a bounded number at a time and fairly among senders.

Only ids wait here. The store has the rest, and a sweep fills the queue again after a restart.
"""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass

from validator.certifier.fair_queue import FairQueue


@dataclass(slots=True)
class _Job:
    id: str
    sender: str
    failures: int = 0
    timer: asyncio.TimerHandle | None = None
    """Set while it waits to be tried again."""
    woken: bool = False
    """Whether something has changed since its attempt began."""

    @property
    def queue(self) -> str:
        """Return the queue's key.

        Retries queue separately, so that an outage's backlog does not delay new instructions.
        """
        return f"{self.sender} again" if self.failures else self.sender


class WorkQueue:
    """Calls `attempt` for each id until it returns no time to wait. Attempts never overlap."""

    def __init__(self, attempt: Callable[[str, int], Awaitable[float | None]], places: int) -> None:
        self._attempt = attempt
        self._jobs: dict[str, _Job] = {}
        self._waiting: FairQueue[_Job] = FairQueue(places)

    @property
    def under_way(self) -> int:
        return self._waiting.under_way

    def wake(self, id: str, sender: str) -> None:
        if (job := self._jobs.get(id)) is None:
            job = self._jobs[id] = _Job(id, sys.intern(sender))
            self._enqueue(job)
        elif job.timer:
            self._enqueue(job)
        else:
            job.woken = True

    def retry(self, ids: Iterable[str]) -> None:
        """Retry at once any of these instructions that are waiting for a retry."""
        for job in filter(None, map(self._jobs.get, ids)):
            self.wake(job.id, job.sender)

    async def run(self) -> None:
        try:
            await self._waiting.serve(lambda taken: self._work(*taken))
        finally:
            for timer in filter(None, (job.timer for job in self._jobs.values())):
                timer.cancel()

    def _enqueue(self, job: _Job) -> None:
        if job.timer:
            job.timer.cancel()
            job.timer = None
        self._waiting.put(job.queue, job)

    async def _work(self, job: _Job) -> None:
        job.woken = False
        wait = await self._attempt(job.id, job.failures)
        self._waiting.release([job.queue])
        if job.woken:
            self._enqueue(job)
        elif wait is None:
            del self._jobs[job.id]
        else:
            job.timer = asyncio.get_running_loop().call_later(wait, self._enqueue, job)
            job.failures += 1
