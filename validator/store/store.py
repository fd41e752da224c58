"""Running work on the store off the event loop, many pieces of work to a commit."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from pathlib import Path
from threading import Lock
from typing import Any, Self, TypeVar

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
from validator.store.position import Hold
from validator.store.schema import FORMAT, migrate
from validator.store.sqlite import Sqlite
from validator.store.transaction import Transaction

log = logging.getLogger(__name__)

T = TypeVar("T")

_MAX_SHARING_A_COMMIT = 256
_MAX_SECONDS_OF_A_TURN = 0.1
"""Turns are short, since other daemons and the operator's revocations wait for the lock."""
_SHORT_TURN_SECONDS = 0.025
_LOOP_ROUNDS_BETWEEN_TURNS = 6

Work = Callable[[Transaction], T]
_Job = tuple[Work[Any], asyncio.Future[Any]]
_Outcome = tuple[Any, Exception | None]


class _Restored(Exception):
    """A read without the lock has noticed a restore, which only a transaction can record."""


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
            self._prepare(create=create)
        except BaseException:
            self._database.close()
            raise
        self._transaction = Transaction(self._database)
        self._transaction.facts.on_read = self._check_mark
        self._mark = Mark(0, "")
        self._is_locked = False
        self.seconds_locked = 0.0
        """How long its transactions have taken, which includes any wait for another process's."""
        self._turn = Lock()
        self._reads: deque[_Job] = deque()
        self._queue: deque[_Job] = deque()
        self._low_priority: deque[_Job] = deque()
        self._draining: asyncio.Task[None] | None = None
        self._is_closed = False
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="store")

    def _prepare(self, *, create: bool) -> None:
        migrate(self._database, create=create)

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
        """Fail the queued work.

        As in any outage, work that was under way may have been committed.
        """
        for queue in self._reads, self._queue, self._low_priority:
            while queue:
                if not (future := queue.popleft()[1]).done() and not future.get_loop().is_closed():
                    future.set_exception(StoreUnavailable("the store has been closed"))

    @property
    def is_shared(self) -> bool:
        """Whether other daemons may be running on it."""
        return self._database.is_shared

    def claim(self) -> None:
        """Register as a daemon of this store.

        Raises `StoreError` if the store cannot have another daemon.
        """
        self._database.claim()

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """One transaction, for code that may block."""
        with self._locked() as tx:
            tx.fetch()
            yield tx

    async def run(self, work: Work[T]) -> T:
        """Run `work` as one transaction, and return its result once that is durable.

        If the database refuses a statement of the work that shares its commit, it is run again.
        """
        return await self._enqueue(self._queue, work)

    async def run_low_priority(self, work: Work[T]) -> T:
        """As `run`, but after all other work.

        Use this for work of which a flood can cause any amount.
        """
        return await self._enqueue(self._low_priority, work)

    run_patiently = run_low_priority
    """The released name of `run_low_priority`."""

    async def run_each(self, works: Iterable[Work[T]]) -> list[T | BaseException]:
        """Run each piece of work as `run` does, in few commits.

        Work that fails has its exception as its result.
        """
        futures = [self._enqueue(self._queue, work) for work in works]
        return await asyncio.gather(*futures, return_exceptions=True)

    async def read(self, work: Work[T]) -> T:
        """Run `work`, which must not write, without the lock.

        It sees all that was committed before this call, and may see later commits in part.
        """
        return await self._enqueue(self._reads, work)

    @contextmanager
    def _locked(self) -> Iterator[Transaction]:
        database, tx = self._database, self._transaction
        with self._turn:
            began, self._is_locked = time.perf_counter(), True
            tx.once_durable.clear()
            with database.transaction():
                tx.facts.want()
                yield tx
                tx.facts.get("mark")  # Work that only wrote has not had the mark checked yet.
                if database.has_changes:
                    self._mark = Mark(self._mark.commits + 1, self._mark.place)
                    tx.facts.set("mark", "{} {}".format(*self._mark))
            self.seconds_locked += time.perf_counter() - began
            database.witness(self._mark.commits)
            for call in tx.once_durable:
                call()

    def _check_mark(self, witnessed: Mark) -> None:
        """Hold a store that has gone back in time, and refuse one that has been migrated since."""
        database, facts = self._database, self._transaction.facts
        if facts.get("format") != str(FORMAT):
            raise StoreUnavailable(
                f"the store {database.name} now has format {facts.get('format')}: start anew,"
                " with a version that reads it"
            )
        commits, _, place = (facts.get("mark") or "0").partition(" ")
        stored = Mark(int(commits), place)
        if stored.commits and database.is_copy(stored, witnessed):
            if not self._is_locked:
                raise _Restored
            log.warning("the store %s has been restored or moved", database.name)
            self._transaction.position.hold = Hold.UNCONFIRMED
        # A new store goes on with the count too, or it would hide a restore that comes after it.
        self._mark = Mark(max(stored.commits, witnessed.commits), witnessed.place)

    def _enqueue(self, queue: deque[_Job], work: Work[T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        queue.append((work, future))
        if self._is_closed:
            self._abandon_queues()
        else:
            self._draining = self._draining or asyncio.create_task(self._drain())
        return future

    async def _drain(self) -> None:
        """Reads and writes take turns. What arrives during one commit shares the next."""
        try:
            while self._has_work:
                await self._take_turn(self._read_each, self._reads)
                await self._take_turn(self._commit, self._queue, self._low_priority)
        finally:
            self._draining = None

    async def _take_turn(
        self, run: Callable[[list[Work[Any]]], list[_Outcome]], *queues: deque[_Job]
    ) -> None:
        waiting = ((queue, job) for queue in queues for job in queue)
        if not (batch := list(islice(waiting, _MAX_SHARING_A_COMMIT))):
            return
        works = [_nothing if future.done() else work for _, (work, future) in batch]
        began = time.monotonic()
        outcomes = await asyncio.get_running_loop().run_in_executor(self._thread, run, works)
        for (queue, (_, future)), (result, failure) in zip(batch, outcomes, strict=False):
            queue.popleft()
            if not future.done():
                future.set_exception(failure) if failure else future.set_result(result)
        # Otherwise the work that these results lead to would just miss the next turn, at each step.
        # Under a backlog, where turns are long, it is better to keep the database busy.
        if self._has_work and time.monotonic() - began < _SHORT_TURN_SECONDS:
            for _ in range(_LOOP_ROUNDS_BETWEEN_TURNS):
                await asyncio.sleep(0)

    @property
    def _has_work(self) -> bool:
        return bool(self._reads or self._queue or self._low_priority)

    def _read_each(self, works: list[Work[Any]]) -> list[_Outcome]:
        try:
            with self._turn, self._database.reading():
                self._is_locked = False
                return self._attempt_each(works, self._database.isolated_read)
        except _Restored:
            return self._commit(works)
        except Exception as error:
            return [(None, error)] * len(works)

    def _commit(self, works: list[Work[Any]]) -> list[_Outcome]:
        """Run as much of the work as there is time for in one commit, and return its outcomes."""
        try:
            with self._locked() as tx:
                if len(works) == 1:
                    return [(works[0](tx), None)]
                return self._attempt_each(works, self._database.savepoint)
        except Exception as error:
            if len(works) == 1 or isinstance(error, StoreUnavailable):
                return [(None, error)] * len(works)
        # A write is sent after its work has returned, so each must run alone to show whose it was.
        return [self._commit([work])[0] for work in works]

    def _attempt_each(
        self, works: list[Work[Any]], isolated: Callable[[], AbstractContextManager[None]]
    ) -> list[_Outcome]:
        """A failure undoes its own writes, and not those of the work that shares its commit."""
        tx, deadline = self._transaction, time.monotonic() + _MAX_SECONDS_OF_A_TURN
        outcomes: list[_Outcome] = []
        for work in works:
            earlier = len(tx.once_durable)
            try:
                with isolated():
                    tx.facts.want()
                    outcomes.append((work(tx), None))
            except (StoreUnavailable, _Restored):
                raise
            except Exception as error:
                if self._database.has_failed and self._is_locked:
                    raise
                del tx.once_durable[earlier:]
                outcomes.append((None, error))
            if time.monotonic() >= deadline:
                break
        return outcomes
