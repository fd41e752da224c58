"""New stores, and their backups, on either kind of database."""

import secrets
import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from validator.store import Store
from validator.store.database import SQLITE

on_both = pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
on_postgresql = pytest.mark.parametrize("engine", ["postgresql"])


@cache
def _empty_store():
    with TemporaryDirectory() as folder:
        with Store(f"{SQLITE}{folder}/store.db"):
            pass
        return Path(folder, "store.db").read_bytes()


class SqliteFiles:
    """It has the methods of `Postgres`."""

    def __init__(self, folder):
        self._folder = folder

    def new_database(self):
        return f"{SQLITE}{self._folder}/store-{secrets.token_hex(4)}.db"

    def new_store(self):
        """A database that already has its tables, since making them is slow."""
        path = Path((url := self.new_database()).removeprefix(SQLITE))
        path.touch(0o600)
        path.write_bytes(_empty_store())
        return url

    def dump(self, url):
        with closing(sqlite3.connect(url.removeprefix(SQLITE))) as store:
            store.backup(copy := sqlite3.connect(":memory:"))
        return copy

    def restore(self, url, dump):
        with closing(sqlite3.connect(url.removeprefix(SQLITE))) as store:
            store.execute("PRAGMA synchronous = OFF")
            dump.backup(store)
