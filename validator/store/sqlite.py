"""The store in a file, for one daemon."""

import fcntl
import json
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

from validator.store.database import (
    FOR_EVER,
    LOCK_WAIT_SECONDS,
    Database,
    Mark,
    Result,
    Row,
    Statement,
    StoreError,
    StoreUnavailable,
)

MEMORY = ":memory:"
_MAX_PARAMETERS = 32_000
# A batch touches pages all over the indexes, and they must fit in memory until its commit.
_SETTINGS = """PRAGMA synchronous = FULL; PRAGMA cache_size = -32000; PRAGMA temp_store = MEMORY;
    PRAGMA wal_autocheckpoint = 8000"""


class Sqlite(Database):
    """A SQLite database.

    Beside its file is `NAME-lock`, which a daemon locks and which counts the commits.
    """

    def __init__(self, path: str) -> None:
        super().__init__()
        self.name = path
        self._lock: int | None = None
        try:
            if path != MEMORY and not Path(path).exists():
                Path(path).touch(mode=0o600)  # The file is private, because it shows who pays whom.
            self._connection = sqlite3.connect(
                path, LOCK_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
        except (sqlite3.Error, OSError) as error:
            raise self._unavailable(error) from error
        self.run_script(_SETTINGS)

    def tune(self) -> None:
        self.all("PRAGMA journal_mode = WAL")
        try:
            if self.name != MEMORY:
                path = f"{Path(self.name).resolve()}-lock"
                self._lock = os.open(path, os.O_CREAT | os.O_RDWR, 0o600)
        except OSError as error:
            raise self._unavailable(error) from error

    def tables(self) -> set[str]:
        return {name for (name,) in self.all("SELECT name FROM sqlite_master WHERE type = 'table'")}

    def claim(self) -> None:
        try:
            if self._lock is not None:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StoreError(
                f"another validator is running on {self.name}: several need PostgreSQL,"
                " because a SQLite store serves only one validator"
            ) from None

    def close(self) -> None:
        self._connection.close()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def prefetch_witness(self) -> Callable[[], Mark]:
        # Read now, before the store's own count, so that a commit between the two is no restore.
        count = b"\0" if self._lock is None else os.pread(self._lock, 8, 0)
        return lambda: Mark(int.from_bytes(count) % FOR_EVER if count else -1, "")

    def is_copy(self, stored: Mark, witnessed: Mark) -> bool:
        # With no count beside it, the file has been brought here from elsewhere.
        return not 0 <= witnessed.commits <= stored.commits

    def witness(self, commits: int) -> None:
        # The count is not synced, since a count that lags is harmless. The first count is synced,
        # since a missing count looks like a restore.
        if self._lock is not None:
            with suppress(OSError):
                is_first = not os.pread(self._lock, 1, 0)
                os.pwrite(self._lock, commits.to_bytes(8), 0)
                if is_first:
                    os.fsync(self._lock)

    def insert(
        self, table: str, columns: Mapping[str, str], rows: Sequence[Row], on_conflict: str
    ) -> Iterator[Statement]:
        start, step = f"INSERT INTO {table} ({', '.join(columns)})", _MAX_PARAMETERS // len(columns)
        for first in range(0, len(rows), step):
            some = rows[first : first + step]
            values = ",".join([_marks(len(columns))] * len(some))
            yield Statement(
                f"{start} VALUES {values} ON CONFLICT {on_conflict}", [*chain.from_iterable(some)]
            )

    def words_in(self, column: str, table: str, where: str) -> str:
        words = f"""json_each('["' || replace({column}, ' ', '","') || '"]')"""
        return f"SELECT DISTINCT value AS wanted FROM {table}, {words} WHERE {where}"

    def _begin(self) -> Iterable[Statement]:
        return [Statement("BEGIN IMMEDIATE")]

    def _abandon(self) -> None:
        if self._connection.in_transaction:
            self._run("ROLLBACK", ())

    def _send(self, statements: list[Statement]) -> list[Result]:
        return [self._run(*_expand_lists(each)) for each in statements]

    def _run(self, sql: str, parameters: Sequence[object]) -> Result:
        try:
            cursor = self._connection.execute(sql, parameters)
            return Result(cursor.fetchall(), cursor.rowcount)
        except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
            raise  # Our mistake, not an outage.
        except sqlite3.Error as error:
            raise self._unavailable(error) from error

    def _unavailable(self, error: Exception) -> StoreUnavailable:
        cause = error.strerror if isinstance(error, OSError) else error
        return StoreUnavailable(f"the store {self.name}: {cause}")


def _marks(count: int) -> str:
    return f"({','.join('?' * count)})"


def _expand_lists(statement: Statement) -> tuple[str, Sequence[object]]:
    if "IN ?" not in statement.sql:
        return statement.sql, statement.parameters
    sql, *parts = statement.sql.split("?")
    flat: list[object] = []
    for parameter, part in zip(statement.parameters, parts, strict=True):
        if not isinstance(parameter, list):
            sql, values = f"{sql}?{part}", [parameter]
        elif parameter and isinstance(parameter[0], bytes):
            sql, values = f"{sql}{_marks(len(parameter))}{part}", parameter
        else:  # As one parameter, so that the statement is compiled once for lists of any length.
            sql, values = f"{sql}(SELECT value FROM json_each(?)){part}", [json.dumps(parameter)]
        flat += values
    return sql, flat
