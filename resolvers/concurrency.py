"""Running work side by side, shared or limited by key. No key is remembered once unused."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


async def together(*work: Awaitable[Any]) -> list[Any]:
    """Run the work concurrently and return the results.

    The first failure cancels the rest, and is raised unwrapped.
    """
    return [task.result() for task in await _run(work, asyncio.FIRST_EXCEPTION)]


async def first(*work: Awaitable[Any]) -> None:
    """Run until one of them ends."""
    await _run(work, asyncio.FIRST_COMPLETED)


async def _run(work: Iterable[Awaitable[Any]], until: str) -> list[asyncio.Future[Any]]:
    """This avoids TaskGroup, which on Python 3.11 can lose a cancellation during a failure."""
    tasks: list[asyncio.Future[Any]] = [asyncio.ensure_future(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=until)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
    return tasks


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

    def __contains__(self, key: str) -> bool:
        return key in self._flights

    def cancel(self) -> None:
        for flight in self._flights.values():
            flight.cancel()

    def _land(self, key: str) -> None:
        flight = self._flights.pop(key)
        if not flight.cancelled():
            flight.exception()  # Marks it as seen, in case every caller has left.


class KeyedSemaphore:
    """A semaphore for each key."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._semaphores: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()

    def __getitem__(self, key: str) -> asyncio.Semaphore:
        return self._semaphores.setdefault(key, asyncio.Semaphore(self._size))
