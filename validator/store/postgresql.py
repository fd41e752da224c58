"""The store on a PostgreSQL server, for any number of daemons."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus

from validator.store.database import (
    LOCK_WAIT_SECONDS,
    URL_FORMS,
    Database,
    Mark,
    StoreError,
    StoreUnavailable,
)

_LOCK_KEY = 0x636D_2D32_3032
# So that a server that has gone silent is an error within seconds. The URL can override these.
_DEFAULTS = {
    "application_name": "canton-mandate",
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "1",
    "tcp_user_timeout": "10000",
}
_SESSION = f"""
SET lock_timeout = '{LOCK_WAIT_SECONDS}s';
-- A validator that freezes or is cut off in a transaction must not stop the others.
SET idle_in_transaction_session_timeout = '2s';
SELECT set_config('synchronous_commit', 'on', false)
WHERE current_setting('synchronous_commit') = 'off'
"""
# One lock orders all transactions, as in SQLite. Each statement after it sees every earlier commit.
_BEGIN = (
    f"BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE; SELECT pg_advisory_xact_lock({_LOCK_KEY})"
)
# A dump gets new object ids or another cluster, and a recovery or a failover a new timeline.
_CLUSTER = """
SELECT system_identifier, oid, left(pg_walfile_name(pg_current_wal_insert_lsn()), 8)
FROM pg_control_system(), pg_database WHERE datname = current_database()
"""
_MISTAKES = psycopg.IntegrityError, psycopg.DataError, psycopg.errors.ProgramLimitExceeded


class Postgresql(Database):
    is_shared = True

    def __init__(self, url: str, *, lossless_failover: bool = False) -> None:
        try:
            self._options: dict[str, Any] = _DEFAULTS | conninfo_to_dict(url)
        except psycopg.Error:  # Its message quotes the URL.
            raise StoreError(f"a store's URL is {URL_FORMS}, with % escapes") from None
        host = str(self._options.get("host", "this machine")).rpartition("@")[2]
        self.name = f"{str(self._options.get('dbname', '')).rpartition('@')[2]} on {host}"
        self._lossless_failover = lossless_failover
        self._commits = 0
        self._connect()

    def tune(self) -> None:
        """The server's settings are its administrator's."""

    def claim(self) -> None:
        """Any number may."""

    def tables(self) -> set[str]:
        sql = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"
        return {name for (name,) in self.all(sql)}

    def close(self) -> None:
        self._connection.close()

    def witnessed(self) -> Mark:
        [table] = self.one("SELECT 'facts'::regclass::oid")
        return Mark(self._commits, f"{table}-{self._cluster}")

    def witness(self, commits: int) -> None:
        self._commits = commits

    def is_copy(self, stored: Mark, witnessed: Mark) -> bool:
        if self._lossless_failover:
            stored, witnessed = (
                Mark(each.commits, each.place.partition("/")[0]) for each in (stored, witnessed)
            )
        return super().is_copy(stored, witnessed)

    def _connect(self) -> None:
        try:
            self._connection = psycopg.connect(autocommit=True, **self._options)
        except psycopg.Error as error:
            raise self._unavailable(error) from None
        self._cursor = self._connection.cursor()
        try:
            self.execute(_SESSION)
            self._cluster = "{}-{}/{}".format(*self.one(_CLUSTER))
        except StoreUnavailable:
            self.close()
            raise

    def _begin(self) -> None:
        try:
            self.all(_BEGIN)
        except StoreUnavailable:
            if not self._connection.closed:
                raise
            self._connect()  # Nothing has happened yet, so it is safe to begin again.
            self.all(_BEGIN)

    def _abandon(self) -> None:
        if self._connection.info.transaction_status is not TransactionStatus.IDLE:
            with suppress(psycopg.Error):
                self._connection.execute("ROLLBACK")
                return
            self.close()

    def _run(self, sql: str, parameters: Sequence[object]) -> tuple[list[Any], int]:
        try:
            cursor = self._cursor.execute(sql.replace("?", "%s"), parameters or None)
            gives_rows = cursor.pgresult and cursor.pgresult.nfields
            return (cursor.fetchall(), 0) if gives_rows else ([], cursor.rowcount)
        except _MISTAKES:
            raise  # Not an outage, so it must not fail the work that shares its commit.
        except psycopg.Error as error:
            raise self._unavailable(error) from None

    def _unavailable(self, error: psycopg.Error) -> StoreUnavailable:
        cause = str(error).partition("\n")[0]
        # An unescaped @ or / in a password makes part of it read as the host or the port.
        if "resolve host" in cause or "invalid integer" in cause or "bad value" in cause:
            return StoreUnavailable("the store's URL has an unknown host or a bad port")
        return StoreUnavailable(f"the store {self.name}: {cause}")
