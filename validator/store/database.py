"""What the store needs of a database. All that differs between two kinds is behind this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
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
    """Written with every change, so that a copy from an earlier time can be told from the store."""

    commits: int
    place: str


class Database(ABC):
    name: str
    """For messages. It holds no password."""
    is_shared = False
    """Whether several daemons may run on it."""
    has_changes = False
    """Whether the current transaction has written."""

    @abstractmethod
    def tables(self) -> set[str]: ...

    @abstractmethod
    def claim(self) -> None:
        """Become a daemon on this database, until closed or killed."""

    @abstractmethod
    def tune(self) -> None:
        """Settings that change the database, and so must wait until it is known to be ours."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def witnessed(self) -> Mark:
        """The latest mark, from a source that a restore does not turn back."""

    @abstractmethod
    def witness(self, commits: int) -> None:
        """Note that so many commits are durable."""

    def is_copy(self, stored: Mark, witnessed: Mark) -> bool:
        return stored.commits < witnessed.commits or stored.place != witnessed.place

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _abandon(self) -> None:
        """Roll back, if a transaction is open."""

    @abstractmethod
    def _run(self, sql: str, parameters: Sequence[object]) -> tuple[list[Any], int]:
        """The rows that a statement gives, and how many it changed."""

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Excludes every other transaction, in any process, and is durable on return."""
        self.has_changes = False
        try:
            self._begin()
            yield
            self.execute("COMMIT")
        finally:
            self._abandon()

    def execute(self, sql: str, *parameters: object) -> int:
        """Returns the number of rows changed."""
        if (changed := self._run(sql, parameters)[1]) > 0:
            self.has_changes = True
        return changed

    def all(self, sql: str, *parameters: object) -> list[Any]:
        return self._run(sql, parameters)[0]

    def one(self, sql: str, *parameters: object) -> Any:
        """The first row, or `None`."""
        rows = self._run(sql, parameters)[0]
        return rows[0] if rows else None


class Table:
    """One subject's queries."""

    def __init__(self, database: Database) -> None:
        self._db = database


def placeholders(count: int) -> str:
    return ", ".join("?" * count)
