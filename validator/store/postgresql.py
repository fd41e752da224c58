"""The store on a PostgreSQL server, for any number of daemons."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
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
    Result,
    Row,
    Statement,
    StoreError,
    StoreUnavailable,
)

log = logging.getLogger(__name__)

_LOCK_KEY = 0x636D_2D32_3032
# So that a server that has gone silent is an error within seconds. The URL can override these.
_DEFAULTS = {
    "application_name": "canton-mandate",
    "client_encoding": "utf8",
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "1",
    "tcp_user_timeout": "10000",
}
# Every setting is local to its transaction, so that a pooler may hand out any connection for it.
_SETTINGS = f"""SELECT set_config('lock_timeout', '{LOCK_WAIT_SECONDS}s', true),
    -- A validator that freezes or is cut off in a transaction must not stop the others.
    set_config('idle_in_transaction_session_timeout', '2s', true),
    CASE current_setting('synchronous_commit')
        WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END"""
# One lock orders all transactions, as in SQLite. Each statement after it sees every earlier commit.
_BEGIN = (
    Statement("BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE"),
    Statement(_SETTINGS),
    Statement(f"SELECT pg_advisory_xact_lock({_LOCK_KEY})"),
)
# No timeout ends a holder that has frozen while the server is still writing to it.
_END_FROZEN_HOLDER = f"""SELECT pg_terminate_backend(pid)
    FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted
    AND (classid::bigint << 32) + objid::bigint = {_LOCK_KEY}
    AND datname = current_database() AND wait_event = 'ClientWrite'
    AND query_start < now() - interval '{LOCK_WAIT_SECONDS / 2}s'"""
# A dump gets new object ids or another cluster, and a recovery or a failover a new timeline.
_CLUSTER = "(SELECT system_identifier FROM pg_control_system())"
_TIMELINE = "left(pg_walfile_name(pg_current_wal_insert_lsn()), 8)"
_STARTED = "extract(epoch FROM pg_postmaster_start_time())"
_PLACE = """SELECT 'facts'::regclass::oid, {cluster}, oid, {timeline}
    FROM pg_database WHERE datname = current_database()"""
_MISTAKES = psycopg.IntegrityError, psycopg.DataError, psycopg.errors.ProgramLimitExceeded
_OLDEST_VERSION = 12


class Postgresql(Database):
    is_shared = True

    def __init__(self, url: str, *, lossless_failover: bool = False) -> None:
        super().__init__()
        try:
            self._options: dict[str, Any] = _DEFAULTS | conninfo_to_dict(url)
        except psycopg.Error:  # The driver's message is dropped, because it quotes the URL.
            raise StoreError(f"a store's URL is {URL_FORMS}, with % escapes") from None
        host = str(self._options.get("host", "this machine")).rpartition("@")[2]
        self.name = f"{str(self._options.get('dbname', '')).rpartition('@')[2]} on {host}"
        self._lossless_failover = lossless_failover
        self._commits = 0
        self._connect()
        try:
            self._require_usable()
            self._place = self._place_query()
        except BaseException:
            self.close()
            raise

    def tune(self) -> None:
        """Do nothing, because the server's settings belong to its administrator."""

    def claim(self) -> None:
        """Do nothing, because any number of daemons may share the database."""

    def tables(self) -> set[str]:
        sql = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"
        return {name for (name,) in self.all(sql)}

    def close(self) -> None:
        self._connection.close()

    def prefetch_witness(self) -> Callable[[], Mark]:
        # Asked in each transaction, since a pooler can change servers under one connection.
        found: list[Row] = []
        self.prefetch(found.extend, self._place)
        return lambda: Mark(self._commits, "{}-{}-{}/{}".format(*found[0]))

    def witness(self, commits: int) -> None:
        self._commits = commits

    def is_copy(self, stored: Mark, witnessed: Mark) -> bool:
        if self._lossless_failover:
            stored, witnessed = (
                Mark(each.commits, each.place.partition("/")[0]) for each in (stored, witnessed)
            )
        return super().is_copy(stored, witnessed)

    def insert(
        self, table: str, columns: Mapping[str, str], rows: Sequence[Row], on_conflict: str
    ) -> Iterable[Statement]:
        # The rows go as one JSON parameter, which is far quicker than a parameter for each value.
        values = (_from_text(f"(r ->> {n})", kind) for n, kind in enumerate(columns.values()))
        sql = f"""INSERT INTO {table} ({", ".join(columns)}) SELECT {", ".join(values)}
            FROM jsonb_array_elements(?::jsonb) AS r ON CONFLICT {on_conflict}"""
        return [Statement(sql, [_to_json(rows)])]

    def words_in(self, column: str, table: str, where: str) -> str:
        words = f"unnest(string_to_array({column}, ' '))"
        return f"SELECT DISTINCT {words} AS wanted FROM {table} WHERE {where}"

    def allow_long_transaction(self) -> None:
        self.all("SELECT set_config('idle_in_transaction_session_timeout', '60s', true)")
        self.all("SELECT set_config('statement_timeout', '0', true)")

    def _connect(self) -> None:
        try:
            self._connection = psycopg.connect(autocommit=True, **self._options)
        except psycopg.Error as error:
            raise self._unavailable(error) from None
        # It binds parameters on our side, which lets one message carry many statements.
        self._cursor = psycopg.ClientCursor(self._connection)

    def _require_usable(self) -> None:
        version, is_standby = self.one(
            "SELECT current_setting('server_version_num')::int, pg_is_in_recovery()"
        )
        if version < _OLDEST_VERSION * 10_000:
            raise StoreError(f"the store {self.name} needs PostgreSQL {_OLDEST_VERSION} or later")
        if is_standby:
            raise StoreError(
                f"the store {self.name} is a read-only standby: connect to the primary"
            )

    def _place_query(self) -> str:
        """What tells this database from a copy of it, with the functions that we may call."""
        cluster = _CLUSTER if self._can_select(_CLUSTER) else "0"
        timeline = _TIMELINE if self._can_select(_TIMELINE) else _STARTED
        if timeline is _STARTED and not self._lossless_failover:
            log.warning(
                "the store %s does not show its timeline, so a restart of the server cannot be told"
                " from a failover, and each needs `canton-mandate confirm`. If a failover loses no"
                " commit, set store.lossless_failover.",
                self.name,
            )
        return _PLACE.format(cluster=cluster, timeline=timeline)

    def _can_select(self, expression: str) -> bool:
        try:
            return bool(self.one(f"SELECT {expression}"))
        except StoreUnavailable:
            if self._connection.closed:
                raise
            return False

    def _begin(self) -> Iterable[Statement]:
        return _BEGIN

    def _abandon(self) -> None:
        if self._connection.info.transaction_status is not TransactionStatus.IDLE:
            with suppress(psycopg.Error):
                self._connection.execute("ROLLBACK", prepare=False)
                return
            self.close()

    def _send(self, statements: list[Statement]) -> list[Result]:
        # Before a transaction has begun, nothing is lost by connecting again and repeating.
        is_repeatable = statements[0] is _BEGIN[0] or self._is_read_only
        try:
            return self._exchange(statements)
        except StoreUnavailable:
            if not is_repeatable or not self._connection.closed:
                raise
        self._connect()
        if self._exchange([Statement("SELECT pg_is_in_recovery()")])[0].rows[0][0]:
            self.close()
            raise StoreUnavailable(f"the store {self.name} has become a read-only standby")
        return self._exchange(statements)

    def _exchange(self, statements: list[Statement]) -> list[Result]:
        cursor, results = self._cursor, []
        try:
            cursor.execute(";\n".join(map(self._bind, statements)))
            for _ in statements:
                gives_rows = cursor.pgresult and cursor.pgresult.nfields
                results.append(
                    Result(cursor.fetchall(), 0) if gives_rows else Result([], cursor.rowcount)
                )
                cursor.nextset()
            return results
        except _MISTAKES:
            raise  # Not an outage, so it must not fail the work that shares its commit.
        except psycopg.Error as error:
            if isinstance(error, psycopg.errors.LockNotAvailable):
                with suppress(psycopg.Error):
                    self._connection.execute(f"ROLLBACK; {_END_FROZEN_HOLDER}", prepare=False)
            raise self._unavailable(error) from None

    def _bind(self, statement: Statement) -> str:
        if not statement.parameters:
            return statement.sql
        sql, *parts = statement.sql.split("?")
        values: list[object] = []
        for parameter, part in zip(statement.parameters, parts, strict=True):
            if isinstance(parameter, list):
                item = _from_text(
                    "item", "BYTEA" if parameter and type(parameter[0]) is bytes else ""
                )
                items = f"SELECT {item} FROM jsonb_array_elements_text(%s::jsonb) AS item"
                sql = f"{sql.removesuffix('IN ')}= ANY (ARRAY({items})){part}"
                values.append(_to_json(parameter))
            else:
                sql += f"%s{part}"
                values.append(parameter)
        return self._cursor.mogrify(sql, values)

    def _unavailable(self, error: psycopg.Error) -> StoreUnavailable:
        cause = str(error).partition("\n")[0]
        # An unescaped @ or / in a password makes part of it read as the host or the port.
        if "resolve host" in cause or "invalid integer" in cause or "bad value" in cause:
            return StoreUnavailable("the store's URL has an unknown host or a bad port")
        return StoreUnavailable(f"the store {self.name}: {cause}")


_to_json = json.JSONEncoder(separators=(",", ":"), default=bytes.hex, check_circular=False).encode


def _from_text(expression: str, kind: str) -> str:
    return f"decode({expression}, 'hex')" if kind == "BYTEA" else f"{expression}::{kind or 'TEXT'}"
