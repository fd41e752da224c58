"""Where a merchant's workers keep what they must agree on, each value for a limited time."""

import asyncio
import sqlite3
import time
from collections import OrderedDict
from contextlib import closing
from pathlib import Path
from typing import Any, Protocol

from validator.mandates import Malformed

MAX_MEMORY_BYTES = 64 * 1024 * 1024

_OVERHEAD_BYTES = 300
_LOCK_WAIT_SECONDS = 10
_SCHEMA = """PRAGMA journal_mode = WAL;
CREATE TABLE IF NOT EXISTS kept (name TEXT PRIMARY KEY, value BLOB NOT NULL, until REAL NOT NULL);
CREATE INDEX IF NOT EXISTS kept_by_end ON kept (until);"""


class SharedStore(Protocol):
    """These are two of the methods of `redis.asyncio.Redis`."""

    async def get(self, name: str) -> bytes | None: ...

    async def set(self, name: str, value: bytes, *, ex: int, nx: bool) -> Any:
        """Keep it for `ex` seconds. If `nx`, only if it is new. The result is true if it was."""


class MemoryStore:
    """For one process. When it is full, the oldest values go first."""

    def __init__(self) -> None:
        self._values: OrderedDict[str, tuple[bytes, float]] = OrderedDict()
        self._size = 0

    async def get(self, name: str) -> bytes | None:
        value, until = self._values.get(name, (None, 0))
        return value if time.monotonic() < until else None

    async def set(self, name: str, value: bytes, *, ex: int, nx: bool) -> bool:
        if nx and await self.get(name) is not None:
            return False
        self._remove(name)
        self._values[name] = value, time.monotonic() + ex
        self._size += len(value) + _OVERHEAD_BYTES
        while self._size > MAX_MEMORY_BYTES:
            self._remove(next(iter(self._values)))
        return True

    def _remove(self, name: str) -> None:
        if old := self._values.pop(name, None):
            self._size -= len(old[0]) + _OVERHEAD_BYTES


class FileStore:
    """A SQLite file, for the workers of one machine."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.touch(mode=0o600)  # It holds what was sold.
            with closing(sqlite3.connect(path, _LOCK_WAIT_SECONDS)) as database:
                database.executescript(_SCHEMA)
        except (OSError, sqlite3.Error) as error:
            raise Malformed(f"shared_store: cannot use {path}: {error}") from None

    async def get(self, name: str) -> bytes | None:
        def read() -> bytes | None:
            with closing(sqlite3.connect(self._path, _LOCK_WAIT_SECONDS)) as database:
                sql = "SELECT value FROM kept WHERE name = ? AND until > ?"
                row = database.execute(sql, (name, time.time())).fetchone()
                return row[0] if row else None

        return await asyncio.to_thread(read)

    async def set(self, name: str, value: bytes, *, ex: int, nx: bool) -> bool:
        def write() -> bool:
            with closing(sqlite3.connect(self._path, _LOCK_WAIT_SECONDS)) as database, database:
                database.execute("DELETE FROM kept WHERE until <= ?", (now := time.time(),))
                sql = f"INSERT OR {'IGNORE' if nx else 'REPLACE'} INTO kept VALUES (?, ?, ?)"
                return database.execute(sql, (name, value, now + ex)).rowcount > 0

        return await asyncio.to_thread(write)
