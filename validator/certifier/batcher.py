"""Gathering calls that are made one at a time into batches."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from validator.ledger import LedgerError
from validator.store import StoreUnavailable

T = TypeVar("T")
R = TypeVar("R")


class Batcher(Generic[T, R]):
    """Collects calls into batches.

    A batch starts as soon as the previous batch has ended, even with one item in it. A batch that
    fails is halved until the item at fault fails alone. An outage fails the whole batch.
    """

    def __init__(self, work: Callable[[list[T]], Awaitable[Sequence[R]]], size: int) -> None:
        self._work, self._size = work, size
        self._waiting: deque[tuple[T, asyncio.Future[R]]] = deque()
        self._has_items = asyncio.Event()

    def submit(self, item: T) -> asyncio.Future[R]:
        result: asyncio.Future[R] = asyncio.Future()
        self._waiting.append((item, result))
        self._has_items.set()
        return result

    async def run(self) -> None:
        while await self._has_items.wait():
            batch = [self._waiting.popleft() for _ in range(min(self._size, len(self._waiting)))]
            if not self._waiting:
                self._has_items.clear()
            await self._attempt(batch)

    async def _attempt(self, batch: list[tuple[T, asyncio.Future[R]]]) -> None:
        try:
            results = await self._work([item for item, _ in batch])
        except Exception as error:
            if len(batch) > 1 and not isinstance(error, StoreUnavailable | LedgerError):
                await self._attempt(batch[: len(batch) // 2])
                await self._attempt(batch[len(batch) // 2 :])
            for _, future in batch:
                if not future.done():
                    future.set_exception(error)
            return
        for (_, future), result in zip(batch, results, strict=True):
            if not future.done():
                future.set_result(result)
