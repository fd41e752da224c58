"""Running transactions off the event loop, many to a commit."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from threading import Lock
from typing import Any, Self, TypeVar

from validator.store.bundles import Bundles
from validator.store.database import Database, StoreUnavailable
from validator.store.enrolments import Enrolments
from validator.store.instructions import Instructions
from validator.store.mandates import Mandates
from validator.store.position import Position
from validator.store.revocations import Revocations
from validator.store.schema import migrate
from validator.store.totals import Totals
from validator.store.verdicts import Verdicts

T = TypeVar("T")

_MAX_SHARING_A_COMMIT = 256


class Transaction:
    def __init__(self, database: Database) -> None:
        self.bundles = Bundles(database)
        self.enrolments = Enrolments(database)
        self.instructions = Instructions(database)
        self.mandates = Mandates(database)
        self.position = Position(database)
        self.revocations = Revocations(database)
        self.totals = Totals(database)
        self.verdicts = Verdicts(database)


class Store:
    """Opens the store at `url`, creating or migrating it as needed. A context manager."""

    def __init__(self, url: str) -> None:
        self._database = Database(url)
        try:
            migrate(self._database)
        except BaseException:
            self._database.close()
            raise
        self._transaction = Transaction(self._database)
        self._turn = Lock()
        self._queue: deque[tuple[Callable[[Transaction], Any], Future[Any]]] = deque()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="store")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        self._database.close()

    def claim(self) -> None:
        """Become this store's daemon. Raises `StoreError` if it cannot have another."""
        self._database.claim()

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """One transaction, for code that may block."""
        with self._turn, self._database.transaction():
            yield self._transaction

    async def run(self, work: Callable[[Transaction], T]) -> T:
        """Run `work` as one transaction, and return its result once that is durable."""
        future: Future[T] = Future()
        self._queue.append((work, future))
        self._thread.submit(self._drain)
        return await asyncio.wrap_future(future)

    def _drain(self) -> None:
        taken = [self._queue.popleft() for _ in range(min(len(self._queue), _MAX_SHARING_A_COMMIT))]
        batch = [(work, future) for work, future in taken if future.set_running_or_notify_cancel()]
        if not batch:
            return
        try:
            with self.transaction():
                outcomes = [self._attempt(work) for work, _ in batch]
        except Exception as error:
            outcomes = [(None, error)] * len(batch)
        for (_, future), (result, failure) in zip(batch, outcomes, strict=True):
            if failure:
                future.set_exception(failure)
            else:
                future.set_result(result)

    def _attempt(self, work: Callable[[Transaction], Any]) -> tuple[Any, Exception | None]:
        """A failure undoes its own writes, and not those that share its commit."""
        self._database.execute("SAVEPOINT work")
        try:
            outcome: tuple[Any, Exception | None] = work(self._transaction), None
        except StoreUnavailable:
            raise
        except Exception as error:
            self._database.execute("ROLLBACK TO work")
            outcome = None, error
        self._database.execute("RELEASE work")
        return outcome
