"""Hints between the parts of one process that the store has changed.

They only save time. Whoever waits looks at the store again soon, for other processes' changes.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

ORDER = "order"
"""A merchant has ordered a held transfer settled. Any other topic is a payment's hash."""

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

    def send(self, topic: str) -> None:
        for listener in self._listeners.get(topic, ()):
            listener.set()

    @contextmanager
    def listen(self, topic: str) -> Iterator[Listener]:
        self._listeners.setdefault(topic, []).append(listener := Listener())
        try:
            yield listener
        finally:
            self._listeners[topic].remove(listener)
            if not self._listeners[topic]:
                del self._listeners[topic]
