"""Running transactions off the event loop, many to a commit."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from threading import Lock
from typing import Any, Self, TypeVar

from validator.store.bundles import Bundles
from validator.store.changes import Changes
from validator.store.citations import Citations
from validator.store.database import (
    POSTGRESQL,
    SQLITE,
    URL_FORMS,
    Database,
    Mark,
    StoreError,
    StoreMissing,
    StoreUnavailable,
)
from validator.store.enrolments import Enrolments
from validator.store.grants import Grants
from validator.store.history import History
from validator.store.idempotency import IdempotencyKeys
from validator.store.instructions import Instructions
from validator.store.mandates import Mandates
from validator.store.payments import Payments
from validator.store.position import Facts, Hold, Position
from validator.store.replicas import Replicas
from validator.store.revocations import Revocations
from validator.store.schema import FORMAT, migrate
from validator.store.sqlite import Sqlite
from validator.store.totals import Totals
from validator.store.verdicts import Verdicts

log = logging.getLogger(__name__)

T = TypeVar("T")

_MAX_SHARING_A_COMMIT = 256
_MAX_SECONDS_OF_A_TURN = 0.1
"""Other daemons, and the operator's revocations, wait for the lock meanwhile."""


class Transaction:
    def __init__(self, database: Database) -> None:
        self.bundles = Bundles(database)
        self.changes = Changes(database)
        self.citations = Citations(database)
        self.enrolments = Enrolments(database)
        self.grants = Grants(database)
        self.history = History(database)
        self.idempotency_keys = IdempotencyKeys(database)
        self.instructions = Instructions(database)
        self.mandates = Mandates(database)
        self.payments = Payments(database)
        self.position = Position(database)
        self.replicas = Replicas(database)
        self.revocations = Revocations(database)
        self.totals = Totals(database)
        self.verdicts = Verdicts(database)
        self.once_durable: list[Callable[[], None]] = []
        """Called after the commit, and not at all if the work is undone."""


Work = Callable[[Transaction], T]
_Job = tuple[Work[Any], asyncio.Future[Any]]


def _nothing(_: Transaction) -> None:
    """Stands for work that nobody waits for any more."""


def _open_database(url: str, lossless_failover: bool, *, create: bool = True) -> Database:
    if url.startswith(SQLITE):
        path = url.removeprefix(SQLITE)
        if not create and not Path(path).exists():
            raise StoreMissing(path)
        return Sqlite(path)
    if not url.startswith(POSTGRESQL):
        raise StoreError(f"a store's URL is {URL_FORMS}")
    try:
        from validator.store.postgresql import Postgresql
    except ImportError:
        raise StoreError("PostgreSQL needs the extra canton-mandate[postgresql]") from None
    return Postgresql(url, lossless_failover=lossless_failover)


class Store:
    """Opens the store at `url`, creating or migrating it as needed. A context manager."""

    def __init__(self, url: str, *, lossless_failover: bool = False, create: bool = True) -> None:
        self._database = _open_database(url, lossless_failover, create=create)
        try:
            migrate(self._database, create=create)
        except BaseException:
            self._database.close()
            raise
        self._transaction = Transaction(self._database)
        self._turn = Lock()
        self._queue: deque[_Job] = deque()
        self._low_priority: deque[_Job] = deque()
        self._draining: asyncio.Task[None] | None = None
        self._is_closed = False
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="store")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        if self._draining:
            self._draining.cancel()
        self._thread.shutdown()
        self._database.close()
        self._abandon_queues()

    def _abandon_queues(self) -> None:
        """As in any outage, work that was under way may have been committed."""
        for queue in self._queue, self._low_priority:
            while queue:
                if not (future := queue.popleft()[1]).done() and not future.get_loop().is_closed():
                    future.set_exception(StoreUnavailable("the store has been closed"))

    @property
    def is_shared(self) -> bool:
        """Whether other daemons may be running on it."""
        return self._database.is_shared

    def claim(self) -> None:
        """Become a daemon of this store. Raises `StoreError` if it cannot have another."""
        self._database.claim()

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """One transaction, for code that may block."""
        database = self._database
        with self._turn:
            self._transaction.once_durable.clear()
            with database.transaction():
                mark = self._check_mark()
                yield self._transaction
                if database.has_changes:
                    mark = Mark(mark.commits + 1, mark.place)
                    Facts(database).set("mark", "{} {}".format(*mark))
            database.witness(mark.commits)
            for call in self._transaction.once_durable:
                call()

    async def run(self, work: Work[T]) -> T:
        """Run `work` as one transaction, and return its result once that is durable."""
        return await self._enqueue(work)

    async def run_low_priority(self, work: Work[T]) -> T:
        """As `run`, but behind all other work: for what a flood can cause any amount of."""
        return await self._enqueue(work, low_priority=True)

    run_patiently = run_low_priority
    """Its released name."""

    async def run_each(self, works: Iterable[Work[T]]) -> list[T | BaseException]:
        """As `run` for each, in few commits. One that fails gives its exception."""
        return await asyncio.gather(*map(self._enqueue, works), return_exceptions=True)

    def _check_mark(self) -> Mark:
        """Hold a store that has gone back in time, and refuse one that has been migrated since."""
        database = self._database
        sql = "SELECT name, value FROM facts WHERE name IN ('format', 'mark')"
        facts, witnessed = dict(database.all(sql)), database.witnessed()
        if facts.get("format") != str(FORMAT):
            raise StoreUnavailable(
                f"the store {database.name} now has format {facts.get('format')}: start anew,"
                " with a version that reads it"
            )
        commits, _, place = facts.get("mark", "0").partition(" ")
        stored = Mark(int(commits), place)
        if stored.commits and database.is_copy(stored, witnessed):
            log.warning("the store %s has been restored or moved", database.name)
            self._transaction.position.hold = Hold.UNCONFIRMED
        # A new store goes on with the count too, or it would hide a restore that comes after it.
        return Mark(max(stored.commits, witnessed.commits), witnessed.place)

    def _enqueue(self, work: Work[T], low_priority: bool = False) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        (self._low_priority if low_priority else self._queue).append((work, future))
        if self._is_closed:
            self._abandon_queues()
        else:
            self._draining = self._draining or asyncio.create_task(self._drain())
        return future

    async def _drain(self) -> None:
        """What arrives during one commit shares the next."""
        loop, queues = asyncio.get_running_loop(), (self._queue, self._low_priority)
        try:
            while any(queues):
                waiting = ((queue, job) for queue in queues for job in queue)
                batch = list(islice(waiting, _MAX_SHARING_A_COMMIT))
                works = [_nothing if future.done() else work for _, (work, future) in batch]
                outcomes = await loop.run_in_executor(self._thread, self._commit, works)
                for (queue, (_, future)), (result, failure) in zip(batch, outcomes, strict=False):
                    queue.popleft()
                    if not future.done():
                        future.set_exception(failure) if failure else future.set_result(result)
        finally:
            self._draining = None

    def _commit(self, works: list[Work[Any]]) -> list[tuple[Any, Exception | None]]:
        """The outcomes of as many as there was time for."""
        outcomes = []
        try:
            with self.transaction():
                deadline = time.monotonic() + _MAX_SECONDS_OF_A_TURN
                for work in works:
                    outcomes.append(self._attempt(work))
                    if time.monotonic() >= deadline:
                        break
            return outcomes
        except Exception as error:
            return [(None, error)] * len(works)

    def _attempt(self, work: Work[Any]) -> tuple[Any, Exception | None]:
        """A failure undoes its own writes, and not those that share its commit."""
        self._database.execute("SAVEPOINT work")
        earlier = len(self._transaction.once_durable)
        try:
            outcome: tuple[Any, Exception | None] = work(self._transaction), None
        except StoreUnavailable:
            raise
        except Exception as error:
            self._database.execute("ROLLBACK TO work")
            del self._transaction.once_durable[earlier:]
            outcome = None, error
        self._database.execute("RELEASE work")
        return outcome
