"""Sharing a fixed number of places among senders, so that no flood takes them all."""

import asyncio
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class FairQueue(Generic[T]):
    """Keeps a queue for each sender, and serves the queues in turn.

    A sender gets a place only while it holds fewer places than are free. So one flooding sender
    takes half of the places, and n such senders leave 1 in n + 1 for whoever comes next.
    """

    def __init__(self, places: int) -> None:
        self._free = places
        self._held: Counter[str] = Counter()
        self._queues: OrderedDict[str, deque[T]] = OrderedDict()
        self._changed = asyncio.Event()
        self._workers: set[asyncio.Task[None]] = set()

    @property
    def under_way(self) -> int:
        return len(self._workers)

    async def serve(
        self,
        work: Callable[[list[T]], Coroutine[Any, Any, None]],
        room_for: Callable[[list[T], T], bool] | None = None,
    ) -> None:
        """Run `work` on each place that can be filled, until cancelled.

        `work` must call `release`.
        """
        try:
            while await self._changed.wait():
                self._changed.clear()
                while taken := self.take(room_for):
                    self._workers.add(worker := asyncio.create_task(work(taken)))
                    worker.add_done_callback(self._workers.discard)
        finally:
            for worker in self._workers:
                worker.cancel()
            await asyncio.gather(*self._workers, return_exceptions=True)

    def put(self, sender: str, item: T, *, first: bool = False) -> None:
        queue = self._queues.setdefault(sender, deque())
        queue.appendleft(item) if first else queue.append(item)
        self._changed.set()

    def take(self, room_for: Callable[[list[T], T], bool] | None = None) -> list[T]:
        """Fill one place with the next item, and with those after it that it has room for."""
        taken: list[T] = []
        served: dict[str, None] = {}
        # Lazily, since there may be very many senders and the first few will usually do.
        entitled = (each for each in self._queues if self._held[each] < self._free)
        again: deque[str] = deque()
        while self._free and (sender := next(entitled, None) or (again and again.popleft())):
            queue = self._queues[sender]
            if not taken or (room_for and room_for(taken, queue[0])):
                taken.append(queue.popleft())
                served[sender] = None
                again.extend([sender] if queue else [])
                if not room_for or not room_for(taken, taken[-1]):
                    break
        for sender in served:
            self._held[sender] += 1
            self._queues.move_to_end(sender) if self._queues[sender] else self._queues.pop(sender)
        self._free -= bool(taken)
        return taken

    def release(self, senders: Iterable[str]) -> None:
        """Give back the place that these senders shared."""
        self._free += 1
        self._changed.set()
        for sender in set(senders):
            self._held[sender] -= 1
            if not self._held[sender]:
                del self._held[sender]
