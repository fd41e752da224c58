"""The interface between the store and a database.

It hides all that differs between SQLite and PostgreSQL.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

SQLITE = "sqlite:///"
POSTGRESQL = ("postgresql://", "postgres://")
URL_FORMS = f"{SQLITE}PATH or {POSTGRESQL[0]}USER@HOST/DATABASE"
FOR_EVER = 2**63 - 1
"""Later than any instant."""
LOCK_WAIT_SECONDS = 10


class StoreError(Exception):
    """The store cannot be used like this, and the operator must act."""


class StoreMissing(StoreError):
    """The command needs a store that a validator uses, and a new one would only mislead."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"there is no store at {name}, so nothing was done. Check store.url: a relative path"
            " starts from the folder of the settings file."
        )


class StoreUnavailable(StoreError):
    """The database did not answer. The transaction may or may not have been committed."""


class Mark(NamedTuple):
    """A marker written with every change, by which an earlier copy of the store is recognised."""

    commits: int
    place: str


Row = tuple[Any, ...]
OnRows = Callable[[list[Row]], None]


class Statement(NamedTuple):
    """In `sql`, each `?` stands for a parameter. For a list, write `IN ?`."""

    sql: str
    parameters: Sequence[object] = ()
    on_rows: OnRows | None = None


class Result(NamedTuple):
    rows: list[Row]
    changed: int


class Database(ABC):
    """A connection that queues statements, and sends them together once an answer is needed.

    `prefetch` and `defer` only queue. So a batch of work that first names all that it will read
    costs two round trips: one for the lock and the reads, and one for the writes and the commit.
    """

    name: str
    """The database's name for messages, without any password."""
    is_shared = False
    """Whether several daemons may run on it."""

    def __init__(self) -> None:
        self.has_changes = False
        """Whether the current transaction has written."""
        self.has_failed = False
        """Whether a statement of the current transaction was refused."""
        self.caches: dict[object, Any] = {}
        """What the tables have read and written in the current transaction."""
        self.unwritten: dict[object, Callable[[], Iterable[Statement]]] = {}
        """For each table with changes in memory, what gives the statements that write them."""
        self._queue: list[Statement] = []
        self._is_read_only = False

    @abstractmethod
    def tables(self) -> set[str]: ...

    @abstractmethod
    def claim(self) -> None:
        """Register this process as a daemon on the database, until it is closed or killed."""

    @abstractmethod
    def tune(self) -> None:
        """Settings that change the database, and so must wait until it is known to be ours."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def prefetch_witness(self) -> Callable[[], Mark]:
        """The latest mark, from a source that a restore does not turn back."""

    @abstractmethod
    def witness(self, commits: int) -> None:
        """Note that this many commits are durable."""

    def is_copy(self, stored: Mark, witnessed: Mark) -> bool:
        return stored.commits < witnessed.commits or stored.place != witnessed.place

    @abstractmethod
    def insert(
        self, table: str, columns: Mapping[str, str], rows: Sequence[Row], on_conflict: str
    ) -> Iterable[Statement]:
        """Statements that insert many rows. `columns` has each column's SQL type."""

    @abstractmethod
    def words_in(self, column: str, table: str, where: str) -> str:
        """A query for each of the hex words, between spaces, in a column of some rows."""

    @abstractmethod
    def _begin(self) -> Iterable[Statement]:
        """What opens a transaction and takes the lock."""

    @abstractmethod
    def _abandon(self) -> None:
        """Roll back, if a transaction is open."""

    @abstractmethod
    def _send(self, statements: list[Statement]) -> list[Result]:
        """Run statements in order, in one round trip."""

    def allow_long_transaction(self) -> None:
        """Call this before slow work, which a server would mistake for a frozen client."""
        return

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Excludes every other transaction, in any process, and is durable on return."""
        self._reset()
        try:
            self._queue += self._begin()
            yield
            self.execute("COMMIT")
        finally:
            self._reset()
            self._abandon()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Reads with no lock. Each sees at least what was committed before this began."""
        self._reset()
        self._is_read_only = True
        try:
            yield
        finally:
            self._reset()

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """An exception undoes the block's writes, unless the whole transaction is lost."""
        self._enqueue(Statement("SAVEPOINT work"))
        try:
            yield
        except Exception:
            if not self.has_failed:
                self.unwritten.clear()
                self._queue.append(Statement("ROLLBACK TO work"))
                self.flush()
                self.caches.clear()
            raise
        finally:
            self._enqueue(Statement("RELEASE work"))

    @contextmanager
    def isolated_read(self) -> Iterator[None]:
        """An exception drops what the block had asked for, and leaves the next read unharmed."""
        try:
            yield
        except Exception:
            self._queue.clear()
            self.caches.clear()
            raise

    def prefetch(self, on_rows: OnRows, sql: str, *parameters: object) -> None:
        self._enqueue(Statement(sql, parameters, on_rows))

    def defer(self, sql: str, *parameters: object) -> None:
        """A write whose result nobody needs."""
        self.note_change()
        self._enqueue(Statement(sql, parameters))

    def note_change(self) -> None:
        if self._is_read_only:
            raise RuntimeError("work that was started with `read` must not write")
        self.has_changes = True

    def flush(self) -> Result:
        """Send what is queued, and return the last statement's result."""
        statements, self._queue = self._queue, []
        try:
            results = self._send(statements) if statements else [Result([], 0)]
        except BaseException:
            self.has_failed = True
            raise
        for statement, result in zip(statements, results, strict=False):
            if statement.on_rows:
                statement.on_rows(result.rows)
        return results[-1]

    def execute(self, sql: str, *parameters: object) -> int:
        """Returns the number of rows changed."""
        self._enqueue(Statement(sql, parameters))
        if (changed := self.flush().changed) > 0:
            self.note_change()
        return changed

    def run_script(self, script: str) -> None:
        for statement in script.split(";"):
            self.execute(statement)

    def all(self, sql: str, *parameters: object) -> list[Any]:
        self._enqueue(Statement(sql, parameters))
        return self.flush().rows

    def one(self, sql: str, *parameters: object) -> Any:
        """The first row, or `None`."""
        return next(iter(self.all(sql, *parameters)), None)

    def _enqueue(self, statement: Statement) -> None:
        for statements in self.unwritten.values():
            self._queue += statements()
        self.unwritten.clear()
        self._queue.append(statement)

    def _reset(self) -> None:
        self.has_changes = self.has_failed = self._is_read_only = False
        self._queue.clear()
        self.unwritten.clear()
        self.caches.clear()


class Table:
    """The queries for one subject, such as enrolments or verdicts."""

    def __init__(self, database: Database) -> None:
        self._db = database
