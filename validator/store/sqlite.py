"""The store in a file, for one daemon."""

import fcntl
import os
import sqlite3
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from validator.store.database import (
    FOR_EVER,
    LOCK_WAIT_SECONDS,
    Database,
    Mark,
    StoreError,
    StoreUnavailable,
)

MEMORY = ":memory:"


class Sqlite(Database):
    """Beside the file is `NAME-lock`, which a daemon locks and which counts the commits."""

    def __init__(self, path: str) -> None:
        self.name = path
        self._lock: int | None = None
        try:
            if path != MEMORY and not Path(path).exists():
                Path(path).touch(mode=0o600)  # It shows who pays whom.
            self._connection = sqlite3.connect(
                path, LOCK_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
        except (sqlite3.Error, OSError) as error:
            raise self._unavailable(error) from error
        self.execute("PRAGMA synchronous = FULL")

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
                f"another validator is running on {self.name}: several need PostgreSQL"
            ) from None

    def close(self) -> None:
        self._connection.close()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def witnessed(self) -> Mark:
        count = b"\0" if self._lock is None else os.pread(self._lock, 8, 0)
        return Mark(int.from_bytes(count) % FOR_EVER if count else -1, "")

    def is_copy(self, stored: Mark, witnessed: Mark) -> bool:
        # With no count beside it, the file has been brought here from elsewhere.
        return not 0 <= witnessed.commits <= stored.commits

    def witness(self, commits: int) -> None:
        # Not synced, since a count that lags is harmless. The first is, since none at all is not.
        if self._lock is not None:
            with suppress(OSError):
                is_first = not os.pread(self._lock, 1, 0)
                os.pwrite(self._lock, commits.to_bytes(8), 0)
                if is_first:
                    os.fsync(self._lock)

    def _begin(self) -> None:
        self.execute("BEGIN IMMEDIATE")

    def _abandon(self) -> None:
        if self._connection.in_transaction:
            self.execute("ROLLBACK")

    def _run(self, sql: str, parameters: Sequence[object]) -> tuple[list[Any], int]:
        try:
            cursor = self._connection.execute(sql, parameters)
            return cursor.fetchall(), cursor.rowcount
        except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
            raise  # Our mistake, not an outage.
        except sqlite3.Error as error:
            raise self._unavailable(error) from error

    def _unavailable(self, error: Exception) -> StoreUnavailable:
        cause = error.strerror if isinstance(error, OSError) else error
        return StoreUnavailable(f"the store {self.name}: {cause}")
