"""The instructions that need attention, queued so that a slow one delays only its own kind.

Only ids wait here: the store has the rest, and refills the lanes after a restart.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field

from validator.certifier import backoff


@dataclass(slots=True)
class _Job:
    lane: Hashable
    failures: int = 0
    timer: asyncio.TimerHandle | None = None
    """Set while it waits to be tried again."""
    woken: bool = False
    """Whether something has changed since its attempt began."""


@dataclass(slots=True)
class _Lane:
    queue: deque[str] = field(default_factory=deque)
    workers: int = 0


class Lanes:
    """Calls `attempt` for each id until it returns true. Attempts at one id never overlap."""

    def __init__(self, attempt: Callable[[str, int], Awaitable[bool]], width: int) -> None:
        self._attempt = attempt
        self._width = width
        self._jobs: dict[str, _Job] = {}
        self._lanes: dict[Hashable, _Lane] = {}
        self._workers: set[asyncio.Task[None]] = set()

    def wake(self, id: str, lane: Hashable) -> None:
        if (job := self._jobs.get(id)) is None:
            job = self._jobs[id] = _Job(lane)
            self._enqueue(id, job)
        elif job.timer:
            self._enqueue(id, job)
        else:
            job.woken = True

    async def close(self) -> None:
        for job in self._jobs.values():
            if job.timer:
                job.timer.cancel()
        for worker in self._workers:
            worker.cancel()
        await asyncio.gather(*self._workers, return_exceptions=True)

    def _enqueue(self, id: str, job: _Job) -> None:
        if job.timer:
            job.timer.cancel()
            job.timer = None
        lane = self._lanes.setdefault(job.lane, _Lane())
        lane.queue.append(id)
        if lane.workers < self._width:
            lane.workers += 1
            worker = asyncio.create_task(self._work(job.lane, lane))
            self._workers.add(worker)
            worker.add_done_callback(self._workers.discard)

    async def _work(self, key: Hashable, lane: _Lane) -> None:
        while lane.queue:
            job = self._jobs[id := lane.queue.popleft()]
            job.woken = False
            done = await self._attempt(id, job.failures)
            if job.woken:
                lane.queue.append(id)
            elif done:
                del self._jobs[id]
            else:
                wait = backoff.delay(job.failures)
                job.timer = asyncio.get_running_loop().call_later(wait, self._enqueue, id, job)
                job.failures += 1
        lane.workers -= 1
        if not lane.workers:
            del self._lanes[key]
