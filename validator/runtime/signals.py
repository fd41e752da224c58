"""Hints between the parts of one process that the store has changed.

They only save time. Whoever waits looks at the store again soon, for other processes' changes.
"""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

ORDER = "order"
"""A request has changed an instruction, so that the certifier can go on with it."""
SIGNING = "signing"
"""A request has changed a transaction of an external party that is not a payment."""
CATCH_UP = "catch up"
"""A request needs the external parties' stream to reach the ledger's end."""
STREAMED = "streamed"
"""The external parties' stream has moved on. Any other topic is a payment's id or hash."""

_LOOK_AGAIN_SECONDS = 0.25


class Listener(asyncio.Event):
    async def next(self) -> None:
        """Wait for a hint that has come since the last call, or until it is time to look anyway."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOOK_AGAIN_SECONDS):
                await self.wait()
        self.clear()


class Signals:
    def __init__(self) -> None:
        self._listeners: dict[str, list[Listener]] = {}
        self._loop: asyncio.AbstractEventLoop | None = None

    def send(self, topic: str) -> None:
        for listener in self._listeners.get(topic, ()):
            listener.set()

    def send_each(self, topics: Iterable[str]) -> None:
        """Send a hint for each topic. Any thread may call this method."""
        for topic in topics:
            if self._loop and topic in self._listeners and not self._loop.is_closed():
                self._loop.call_soon_threadsafe(self.send, topic)

    @contextmanager
    def listen(self, topic: str) -> Iterator[Listener]:
        self._loop = asyncio.get_running_loop()
        self._listeners.setdefault(topic, []).append(listener := Listener())
        try:
            yield listener
        finally:
            self._listeners[topic].remove(listener)
            if not self._listeners[topic]:
                del self._listeners[topic]
