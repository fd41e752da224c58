"""Which ledger the store follows, how far, and whether it may be trusted to certify."""

import secrets
from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import NamedTuple

from validator.mandates import Instrument
from validator.store.bookmark import Bookmark
from validator.store.database import Database, Mark, Row, StoreError, Table
from validator.store.rows import Inserts

_UNFOLLOWED = 0, None


class Hold(StrEnum):
    """Why nothing is certified once the store is known to have lost something."""

    UNCONFIRMED = "unconfirmed"
    """The operator has yet to confirm the enrolments and revocations."""
    DRAINING = "draining"
    """Commands sent from the lost state may still land."""


class Facts(Table):
    """The store's single values. All are fetched and checked with a transaction's first read."""

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        columns, replace = "name TEXT, value TEXT", "(name) DO UPDATE SET value = excluded.value"
        self._changes = Inserts(database, "facts", columns, replace)
        self.on_read: Callable[[Mark], None] = lambda _: None
        """Called with the witness's mark, before anything that was read with the facts is used."""

    def want(self) -> None:
        if self in self._db.caches:
            return
        witnessed = self._db.prefetch_witness()
        values = self._db.caches[self] = {}

        def remember(rows: list[Row]) -> None:
            values.update(rows)
            self.on_read(witnessed())

        self._db.prefetch(remember, "SELECT name, value FROM facts")

    def get(self, name: str) -> str | None:
        return self._values.get(name)

    def set(self, name: str, value: str) -> None:
        if self._values.get(name) != value:
            self._changes.put((name, value))
            self._values[name] = value

    def count(self, name: str) -> int:
        return int(self.get(name) or 0)

    def increment(self, name: str) -> None:
        self.set(name, str(self.count(name) + 1))

    @property
    def _values(self) -> dict[str, str]:
        if not self._db.caches.get(self):
            self.want()
            self._db.flush()
        values: dict[str, str] = self._db.caches[self]
        return values


class Revision(NamedTuple):
    """While this stays the same, nothing that a verdict was made from has changed in the store."""

    revocations: int
    enrolments: int
    hold: Hold | None
    hold_id: str | None


class Position(Table):
    def __init__(self, database: Database, facts: Facts) -> None:
        super().__init__(database)
        self._facts = facts

    @property
    def commits(self) -> int:
        """How many transactions have changed the store."""
        return int((self._facts.get("mark") or "0").partition(" ")[0])

    @property
    def revision(self) -> Revision:
        count = self._facts.count
        return Revision(count("revocations"), count("enrolments"), self.hold, self.hold_id)

    @property
    def participant(self) -> str | None:
        return self._facts.get("participant")

    @participant.setter
    def participant(self, participant: str) -> None:
        self._facts.set("participant", participant)

    @property
    def hold(self) -> Hold | None:
        value = self._facts.get("hold")
        return Hold(value) if value else None

    @hold.setter
    def hold(self, hold: Hold | None) -> None:
        self._facts.set("hold", hold or "")
        if hold is Hold.UNCONFIRMED:
            self._facts.set("hold_id", secrets.token_hex(8))

    @property
    def hold_id(self) -> str | None:
        """Tells one hold from the next, for a daemon that did not see the time between them."""
        return self._facts.get("hold_id")

    @property
    def record_time(self) -> int:
        """The newest record time that the store has seen."""
        return int(self._facts.get("record_time") or 0)

    @record_time.setter
    def record_time(self, instant: int) -> None:
        self._facts.set("record_time", str(max(instant, self.record_time)))

    @property
    def restored_at(self) -> int:
        """When the last hold ended. What was handed in for an earlier instruction may be lost."""
        return int(self._facts.get("restored_at") or 0)

    @restored_at.setter
    def restored_at(self, instant: int) -> None:
        self._facts.set("restored_at", str(instant))

    @property
    def interfaces(self) -> str:
        """Names the interfaces whose contracts have all been read."""
        return self._facts.get("interfaces") or ""

    @interfaces.setter
    def interfaces(self, names: str) -> None:
        self._facts.set("interfaces", names)

    @property
    def settings(self) -> str:
        """The settings that decide verdicts, as the last daemon to start had them."""
        return self._facts.get("settings") or "{}"

    @settings.setter
    def settings(self, text: str) -> None:
        self._facts.set("settings", text)

    def register(self, instrument: Instrument, decimals: int, party: str) -> None:
        """A new instrument is followed from the ledger's beginning, as `party` sees it."""
        key = instrument.admin, instrument.id
        sql = "INSERT INTO instruments VALUES (?, ?, ?, ?, 0, NULL) ON CONFLICT DO NOTHING"
        self._db.execute(sql, *key, decimals, party)
        stored = self._db.one(
            "SELECT decimals, party FROM instruments WHERE admin = ? AND id = ?", *key
        )
        if stored[0] != decimals:
            raise StoreError(
                f"the store counts {instrument.id} with {stored[0]} decimals, and the settings say"
                f" {decimals}: that would change what every total and mandate means"
            )
        if stored[1] != party:
            raise StoreError(
                f"the store follows {instrument.id} as {stored[1]}, and the settings say {party},"
                " who sees another history: use another store"
            )

    @property
    def rewinds(self) -> int:
        """How often a bookmark was replaced.

        A stream that was opened before a replacement has other offsets.
        """
        return self._facts.count("rewinds")

    def want_offsets(self) -> None:
        if self not in self._db.caches:
            rows = self._db.caches[self] = {}
            self._db.prefetch(
                lambda found: rows.update((Instrument(*row[:2]), row[2:]) for row in found),
                "SELECT admin, id, ledger_offset, bookmark FROM instruments",
            )

    @property
    def has_followed(self) -> bool:
        return any(offset for offset, _ in self._instruments.values())

    def offsets(self, instruments: Iterable[Instrument]) -> dict[Instrument, int]:
        """How far each instrument has been followed."""
        return {each: self._instruments.get(each, _UNFOLLOWED)[0] for each in instruments}

    def bookmarks(self, instruments: Iterable[Instrument]) -> dict[Instrument, Bookmark]:
        def read(offset: int, text: str | None) -> Bookmark:
            """Before format 6, only the offset and the store's newest time were kept."""
            return Bookmark.parse(text) if text else Bookmark.at(offset, offset and newest)

        newest = self.record_time
        return {each: read(*self._instruments.get(each, _UNFOLLOWED)) for each in instruments}

    def advance(self, instrument: Instrument, mark: Bookmark) -> None:
        sql = "UPDATE instruments SET ledger_offset = ?, bookmark = ? WHERE admin = ? AND id = ?"
        if (row := (mark.through, mark.text)) != self._instruments.get(instrument):
            self._db.defer(sql, *row, instrument.admin, instrument.id)
            self._instruments[instrument] = row

    def replace_bookmark(self, instrument: Instrument, mark: Bookmark) -> None:
        self.advance(instrument, mark)
        self._facts.increment("rewinds")

    @property
    def _instruments(self) -> dict[Instrument, Row]:
        if not self._db.caches.get(self):
            self.want_offsets()
            self._db.flush()
        rows: dict[Instrument, Row] = self._db.caches[self]
        return rows
