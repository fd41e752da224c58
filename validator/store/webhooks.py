"""Webhook endpoints, the messages that wait for them, and what each has been told already.

The times of attempts are by the wall clock, since a retry must not wait for the ledger.
"""

from collections.abc import Collection
from typing import NamedTuple

from validator.store.database import Row, Table
from validator.store.history import Mark
from validator.store.rows import pack, unpack
from validator.store.verdicts import MINUTE

OPERATOR = ""
"""The owner of the endpoints in the settings. Their URLs and secrets are not stored."""

TABLES = """
CREATE TABLE webhook_endpoints (
    id TEXT PRIMARY KEY,
    owner TEXT NOT NULL,
    url TEXT NOT NULL,
    secret TEXT NOT NULL,
    events TEXT NOT NULL,
    since BIGINT NOT NULL,
    is_disabled INTEGER NOT NULL,
    dropped BIGINT NOT NULL,
    attempted_at BIGINT NOT NULL,
    was_delivered INTEGER NOT NULL,
    outcome TEXT NOT NULL
);
CREATE INDEX webhook_endpoints_by_owner ON webhook_endpoints (owner);
CREATE TABLE webhook_messages (
    id TEXT PRIMARY KEY,
    endpoint TEXT NOT NULL,
    agent TEXT NOT NULL,
    type TEXT NOT NULL,
    body TEXT NOT NULL,
    failures INTEGER NOT NULL,
    due_at BIGINT NOT NULL
);
CREATE INDEX webhook_messages_by_time ON webhook_messages (endpoint, due_at);
CREATE INDEX webhook_messages_by_agent ON webhook_messages (endpoint, agent, type);
CREATE TABLE webhook_told (
    endpoint TEXT NOT NULL,
    agent TEXT NOT NULL,
    minute BIGINT NOT NULL,
    subject TEXT NOT NULL,
    PRIMARY KEY (endpoint, agent, minute, subject)
);
CREATE INDEX webhook_told_by_minute ON webhook_told (minute);
CREATE TABLE webhook_minutes (minute BIGINT PRIMARY KEY, verdicts BIGINT NOT NULL)
"""

ONGOING = -1
"""Replaces a verdict's minute for a state that lasts, such as a nearly used budget."""
_LATE_MINUTES = 60
"""How long after a newer verdict an older one may be committed and still be found."""


class Endpoint(NamedTuple):
    id: str
    owner: str
    url: str
    secret: str
    events: frozenset[str]
    since: int
    """The endpoint is told of no verdict from before this instant of synchronizer time."""
    is_disabled: bool = False
    dropped: int = 0
    attempted_at: int = 0
    was_delivered: bool = False
    outcome: str = ""

    def __repr__(self) -> str:
        return f"Endpoint({self.id})"


class Message(NamedTuple):
    id: str
    endpoint: str
    agent: str
    type: str
    body: str
    failures: int = 0
    due_at: int = 0


class Listed(NamedTuple):
    """A verdict, as far as is needed to tell whether it is worth reading."""

    mark: Mark
    sender_id: int
    is_refusal: bool


class Webhooks(Table):
    def add_endpoint(self, new: Endpoint) -> None:
        """Add an endpoint.

        An existing endpoint keeps its messages, takes the new events, and is enabled.
        """
        self._db.defer(
            "INSERT INTO webhook_endpoints VALUES (?, ?, ?, ?, ?, ?, 0, 0, 0, 0, '')"
            " ON CONFLICT (id) DO UPDATE SET events = excluded.events",
            *new[:4],
            " ".join(sorted(new.events)),
            new.since,
        )
        self.enable(new.id, new.since)

    def remove_endpoint(self, id: str) -> None:
        self._db.defer("DELETE FROM webhook_endpoints WHERE id = ?", id)
        self._db.defer("DELETE FROM webhook_messages WHERE endpoint = ?", id)
        self._db.defer("DELETE FROM webhook_told WHERE endpoint = ?", id)
        self._db.defer(
            "DELETE FROM webhook_minutes WHERE NOT EXISTS (SELECT 1 FROM webhook_endpoints)"
        )

    def endpoint(self, id: str) -> Endpoint | None:
        row = self._db.one("SELECT * FROM webhook_endpoints WHERE id = ?", id)
        return _endpoint(row) if row else None

    def endpoints_of(self, *owners: str) -> list[Endpoint]:
        sql = "SELECT * FROM webhook_endpoints WHERE owner IN ? ORDER BY since, id"
        return [_endpoint(row) for row in self._db.all(sql, list(owners))]

    def any_enabled(self) -> bool:
        return bool(self._db.one("SELECT 1 FROM webhook_endpoints WHERE is_disabled = 0 LIMIT 1"))

    def watched_agents(self, after: str, count: int) -> list[str]:
        """The DIDs that an endpoint may hear of, in order."""
        theirs = "AND controller IN (SELECT owner FROM webhook_endpoints)"
        where = f"did > ? {'' if self.endpoints_of(OPERATOR) else theirs}"
        sql = f"SELECT did FROM enrolments WHERE {where} ORDER BY did LIMIT ?"
        return [did for (did,) in self._db.all(sql, after, count)]

    def note_attempt(self, id: str, at: int, was_delivered: bool, outcome: str) -> None:
        self._db.defer(
            "UPDATE webhook_endpoints SET attempted_at = ?, was_delivered = ?, outcome = ?"
            " WHERE id = ?",
            *(at, int(was_delivered), outcome, id),
        )

    def note_dropped(self, id: str, count: int) -> None:
        self._db.defer("UPDATE webhook_endpoints SET dropped = dropped + ? WHERE id = ?", count, id)

    def enable(self, id: str, since: int) -> None:
        """Enable an endpoint. It is not told of the refusals from the time when it was disabled."""
        self._db.defer(
            "UPDATE webhook_endpoints SET is_disabled = 0, since = ?"
            " WHERE id = ? AND is_disabled = 1",
            since,
            id,
        )

    def disable(self, id: str) -> int:
        """Returns how many waiting messages it has deleted."""
        self._db.defer("UPDATE webhook_endpoints SET is_disabled = 1 WHERE id = ?", id)
        return self._db.execute("DELETE FROM webhook_messages WHERE endpoint = ?", id)

    def put(self, message: Message) -> None:
        sql = "INSERT INTO webhook_messages VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"
        self._db.defer(sql, *message)

    def waiting(self, endpoint: str) -> int:
        sql = "SELECT COUNT(*) FROM webhook_messages WHERE endpoint = ?"
        return int(self._db.one(sql, endpoint)[0])

    def waiting_like(self, message: Message) -> int:
        sql = "SELECT COUNT(*) FROM webhook_messages WHERE endpoint = ? AND agent = ? AND type = ?"
        return int(self._db.one(sql, message.endpoint, message.agent, message.type)[0])

    def endpoints_due(self, now: int) -> list[Endpoint]:
        sql = """SELECT * FROM webhook_endpoints WHERE EXISTS (
            SELECT 1 FROM webhook_messages WHERE endpoint = webhook_endpoints.id AND due_at <= ?)"""
        return [_endpoint(row) for row in self._db.all(sql, now)]

    def claim(self, endpoint: str, now: int, until: int, count: int) -> list[Message]:
        """Take messages that are due. No other replica takes them before `until`."""
        sql = """SELECT * FROM webhook_messages WHERE endpoint = ? AND due_at <= ?
            ORDER BY due_at LIMIT ?"""
        if taken := [Message(*row) for row in self._db.all(sql, endpoint, now, count)]:
            ids = [each.id for each in taken]
            self._db.defer("UPDATE webhook_messages SET due_at = ? WHERE id IN ?", until, ids)
        return taken

    def retry(self, id: str, at: int) -> None:
        sql = "UPDATE webhook_messages SET failures = failures + 1, due_at = ? WHERE id = ?"
        self._db.defer(sql, at, id)

    def delete(self, id: str) -> None:
        self._db.defer("DELETE FROM webhook_messages WHERE id = ?", id)

    def told(self, endpoint: str, agent: str, minute: int) -> set[str]:
        sql = "SELECT subject FROM webhook_told WHERE endpoint = ? AND agent = ? AND minute = ?"
        return {subject for (subject,) in self._db.all(sql, endpoint, agent, minute)}

    def note_told(self, endpoint: str, agent: str, minute: int, subject: str) -> None:
        sql = "INSERT INTO webhook_told VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING"
        self._db.defer(sql, endpoint, agent, minute, subject)

    def forget_told(self, endpoint: str, agent: str, subjects: Collection[str]) -> None:
        self._db.defer(
            "DELETE FROM webhook_told WHERE endpoint = ? AND agent = ? AND minute = ?"
            " AND subject IN ?",
            *(endpoint, agent, ONGOING, list(subjects)),
        )

    def changed_minutes(self, count: int) -> list[tuple[int, int]]:
        """The oldest minutes that have gained verdicts since `note_minute`, with their tallies.

        A tally is written with its verdict, so it shows one that was committed out of order.
        """
        since, newest = self._db.one(
            "SELECT (SELECT MIN(since) FROM webhook_endpoints WHERE is_disabled = 0),"
            " (SELECT MAX(minute) FROM webhook_minutes)"
        )
        if since is None:
            return []
        rows = self._db.all(
            """SELECT minute, SUM(verdicts) FROM tallies WHERE minute >= ? GROUP BY minute
            HAVING SUM(verdicts) <> COALESCE(
                (SELECT seen.verdicts FROM webhook_minutes seen WHERE seen.minute = tallies.minute),
                0
            ) ORDER BY minute LIMIT ?""",
            max(since // MINUTE, (newest or 0) - _LATE_MINUTES),
            count,
        )
        return [(minute, int(verdicts)) for minute, verdicts in rows]

    def note_minute(self, minute: int, verdicts: int) -> None:
        """Also deletes what is known of the minutes that will not be read again."""
        self._db.defer(
            "INSERT INTO webhook_minutes VALUES (?, ?)"
            " ON CONFLICT (minute) DO UPDATE SET verdicts = excluded.verdicts",
            minute,
            verdicts,
        )
        oldest = minute - _LATE_MINUTES
        self._db.defer("DELETE FROM webhook_minutes WHERE minute < ?", oldest)
        self._db.defer("DELETE FROM webhook_told WHERE minute >= 0 AND minute < ?", oldest)

    def verdicts_in(self, minute: int, after: Mark | None, count: int) -> list[Listed]:
        judged_at, hash = (after[0], pack(after[1])) if after else (minute * MINUTE, b"")
        rows = self._db.all(
            """SELECT judged_at, hash, sender_id, reason IS NOT NULL AND shadow = 0 FROM verdicts
            WHERE (judged_at, hash) > (?, ?) AND judged_at < ? ORDER BY judged_at, hash LIMIT ?""",
            *(judged_at, hash, (minute + 1) * MINUTE, count),
        )
        return [Listed((at, unpack(hash)), id, bool(refused)) for at, hash, id, refused in rows]


def _endpoint(row: Row) -> Endpoint:
    id, owner, url, secret, events, since, is_disabled, dropped, at, was_delivered, outcome = row
    settings = id, owner, url, secret, frozenset(events.split()), since
    return Endpoint(*settings, bool(is_disabled), dropped, at, bool(was_delivered), outcome)
