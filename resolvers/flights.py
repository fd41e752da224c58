"""Sharing and limiting work by key. Neither class remembers a key that is not in use."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


class SingleFlight(Generic[T]):
    """Concurrent calls for one key share one piece of work."""

    def __init__(self) -> None:
        self._flights: dict[str, asyncio.Future[T]] = {}

    async def run(self, key: str, work: Callable[[], Awaitable[T]]) -> T:
        if (flight := self._flights.get(key)) is None:
            flight = self._flights[key] = asyncio.ensure_future(work())
            flight.add_done_callback(lambda _: self._land(key))
        # Shielded, so that one caller who gives up does not fail the others.
        return await asyncio.shield(flight)

    def cancel(self) -> None:
        for flight in self._flights.values():
            flight.cancel()

    def _land(self, key: str) -> None:
        flight = self._flights.pop(key)
        if not flight.cancelled():
            flight.exception()  # Marks it as seen, in case every caller has left.


class Slots:
    """A semaphore for each key."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._semaphores: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()

    def __getitem__(self, key: str) -> asyncio.Semaphore:
        return self._semaphores.setdefault(key, asyncio.Semaphore(self._size))
