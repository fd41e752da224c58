"""Rows that a transaction holds in memory, and reads and writes many at a time.

Correctness never depends on `want`. A row that nobody asked for in advance is read when it is
needed, at the cost of a round trip.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from validator.store.database import Database, Row, Statement

IGNORE = "DO NOTHING"
_MAX_KEYS = 10_000


def pack(id: str) -> bytes:
    """An id in half the space, if it is lower-case hex as Canton's are. The order is kept."""
    try:
        if (raw := bytes.fromhex(id)).hex() == id:
            return b"\0" + raw
    except ValueError:
        pass
    return b"\1" + id.encode()


def unpack(packed: bytes) -> str:
    return packed[1:].decode(errors="replace") if packed[0] else packed[1:].hex()


class Inserts:
    """Rows to insert with the transaction's next round trip."""

    def __init__(
        self, database: Database, table: str, columns: str, on_conflict: str = IGNORE
    ) -> None:
        """`columns` is as in `CREATE TABLE`: names and types, between commas."""
        self._db, self._table, self._on_conflict = database, table, on_conflict
        self._columns = dict(each.split() for each in columns.split(","))
        self._changes: dict[Any, Row | None] = {}

    @property
    def changes(self) -> dict[Any, Row | None]:
        """What is yet to be written, by key."""
        if self not in self._db.unwritten:
            self._db.note_change()
            self._db.unwritten[self], self._changes = self._statements, {}
        return self._changes

    def put(self, row: Row, key: object = None) -> None:
        """Queue a row.

        It replaces an unwritten row with the same key, which by default is the first column.
        """
        self.changes[key or row[0]] = row

    def _statements(self) -> Iterator[Statement]:
        if rows := [each for each in self._changes.values() if each]:
            yield from self._db.insert(self._table, self._columns, rows, self._on_conflict)


class Rows(Inserts):
    """A table's rows, keyed by the first column, which is unique."""

    def __init__(self, database: Database, table: str, columns: str) -> None:
        super().__init__(database, table, columns)
        self._key, *others = self._columns
        changes = ", ".join(f"{name} = excluded.{name}" for name in others)
        self._on_conflict = f"({self._key}) DO UPDATE SET {changes}"
        self.names = ", ".join(f"{table}.{name}" for name in self._columns)

    @property
    def _cache(self) -> dict[Any, Row | None]:
        cache: dict[Any, Row | None] = self._db.caches.setdefault(self, {})
        return cache

    def want(self, keys: Iterable[Any]) -> None:
        """Read these with the next round trip."""
        cache = self._cache
        missing = list({key: None for key in keys if key not in cache})

        def remember(keys: list[Any], rows: list[Row]) -> None:
            found = {row[0]: row for row in rows}
            for key in keys:
                cache.setdefault(key, found.get(key))

        sql = f"SELECT {self.names} FROM {self._table} WHERE {self._key} IN ?"
        for first in range(0, len(missing), _MAX_KEYS):
            some = missing[first : first + _MAX_KEYS]
            self._db.prefetch(partial(remember, some), sql, some)

    def want_selected(self, query: str, *parameters: object) -> None:
        """As `want`, for the keys that a query gives in a column called `wanted`."""
        cache = self._cache

        def remember(rows: list[Row]) -> None:
            for row in rows:
                cache.setdefault(row[0], None if row[1] is None else row[1:])

        sql = f"""SELECT wanted, {self.names} FROM ({query}) AS selection
            LEFT JOIN {self._table} ON {self._table}.{self._key} = wanted"""
        self._db.prefetch(remember, sql, *parameters)

    def get(self, key: Any) -> Row | None:
        if key not in (cache := self._cache):
            self.want([key])
            self._db.flush()
        return cache[key]

    def select(self, where: str, *parameters: object) -> list[Row]:
        rows = self._db.all(f"SELECT {self.names} FROM {self._table} WHERE {where}", *parameters)
        self._cache.update((row[0], row) for row in rows)
        return rows

    def put(self, row: Row, key: object = None) -> None:
        self.changes[row[0]] = self._cache[row[0]] = row

    def delete(self, key: Any) -> None:
        self.changes[key] = self._cache[key] = None

    def forget(self) -> None:
        """Drop the cached rows. Call this after changing the table with other SQL."""
        self._db.caches.pop(self, None)

    def _statements(self) -> Iterator[Statement]:
        deleted = [key for key, row in self._changes.items() if not row]
        for first in range(0, len(deleted), _MAX_KEYS):
            sql = f"DELETE FROM {self._table} WHERE {self._key} IN ?"
            yield Statement(sql, [deleted[first : first + _MAX_KEYS]])
        yield from super()._statements()
