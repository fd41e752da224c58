"""New stores, and their backups, on either kind of database."""

import secrets
import sqlite3
from contextlib import closing

import pytest

from validator.store.database import SQLITE

on_both = pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
on_postgresql = pytest.mark.parametrize("engine", ["postgresql"])


class SqliteFiles:
    """It has the methods of `Postgres`."""

    def __init__(self, folder):
        self._folder = folder

    def new_database(self):
        return f"{SQLITE}{self._folder}/store-{secrets.token_hex(4)}.db"

    def dump(self, url):
        with closing(sqlite3.connect(url.removeprefix(SQLITE))) as store:
            store.backup(copy := sqlite3.connect(":memory:"))
        return copy

    def restore(self, url, dump):
        with closing(sqlite3.connect(url.removeprefix(SQLITE))) as store:
            store.execute("PRAGMA synchronous = OFF")
            dump.backup(store)
