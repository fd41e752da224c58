"""The connection to the database: all that differs between one kind of database and another."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SQLITE = "sqlite:///"
MEMORY = ":memory:"
FOR_EVER = 2**63 - 1
"""Later than any instant."""

_LOCK_WAIT_SECONDS = 10


class StoreError(Exception):
    """The store cannot be used like this, and the operator must act."""


class StoreUnavailable(StoreError):
    """The database did not answer. The transaction may or may not have been committed."""


class Database:
    def __init__(self, url: str) -> None:
        if not url.startswith(SQLITE):
            raise StoreError(f"a store's URL starts with {SQLITE}")
        self.name = url.removeprefix(SQLITE)
        self._lock: int | None = None
        with self._errors():
            if self.name != MEMORY and not Path(self.name).exists():
                Path(self.name).touch(mode=0o600)  # It shows who pays whom.
            self._connection = sqlite3.connect(
                self.name, _LOCK_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
        self.execute("PRAGMA synchronous = FULL")

    def tune(self) -> None:
        """Settings that change the file, and so must wait until it is known to be ours."""
        self.execute("PRAGMA journal_mode = WAL")

    def tables(self) -> set[str]:
        return {name for (name,) in self.all("SELECT name FROM sqlite_master WHERE type = 'table'")}

    def claim(self) -> None:
        """Become the one daemon on this database, until closed or killed."""
        if self.name == MEMORY:
            return
        with self._errors():
            self._lock = os.open(f"{Path(self.name).resolve()}-lock", os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StoreError(f"another validator is running on {self.name}") from None

    def close(self) -> None:
        self._connection.close()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Excludes every other transaction, in any process, and is durable on return."""
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.execute("COMMIT")
        finally:
            if self._connection.in_transaction:
                self.execute("ROLLBACK")

    def execute(self, sql: str, *parameters: object) -> int:
        """Returns the number of rows changed."""
        with self._errors():
            return self._connection.execute(sql, parameters).rowcount

    def all(self, sql: str, *parameters: object) -> list[Any]:
        with self._errors():
            return self._connection.execute(sql, parameters).fetchall()

    def one(self, sql: str, *parameters: object) -> Any:
        """The first row, or `None`."""
        return next(iter(self.all(sql, *parameters)), None)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
            raise  # Our mistake, not an outage.
        except (sqlite3.Error, OSError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise StoreUnavailable(f"the store {self.name}: {cause}") from error


class Table:
    """One subject's queries."""

    def __init__(self, database: Database) -> None:
        self._db = database


def placeholders(count: int) -> str:
    return ", ".join("?" * count)
