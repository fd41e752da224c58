"""Agents' external parties, and how far the ledger has been followed for each.

One stream serves them all, and its offset is shared. A party's own offset counts only while it is
higher, which is so while the stream goes back to replay the history of a party that was just added.
"""

from collections.abc import Iterable
from typing import NamedTuple

from validator.mandates import Instrument
from validator.store.bookmark import Bookmark
from validator.store.database import Database, Row, Table
from validator.store.position import Facts
from validator.store.rows import Rows

_COLUMNS = """party TEXT, signing TEXT, admin TEXT, instrument TEXT, first_offset BIGINT,
    ledger_offset BIGINT, is_replayed INTEGER, usable_from BIGINT, skip_until BIGINT"""
_RECORDED_UNTIL = "parties_recorded_until"


class ExternalParty(NamedTuple):
    party: str
    signing: str
    instrument: Instrument
    first_offset: int
    """The party has no history before this offset."""
    offset: int = 0
    is_replayed: bool = False
    usable_from: int = 0
    """Until this record time, what a lost store has signed for it may still land."""
    skip_until: int = 0
    """Its updates up to this record time are recorded, whatever their offsets are now."""


class StreamPosition(NamedTuple):
    revision: int
    """A number that changes with the set of parties, and whenever the stream must go back."""
    offset: int
    record_time: int


class ExternalParties(Table):
    def __init__(self, database: Database, facts: Facts) -> None:
        super().__init__(database)
        self._facts = facts
        self._rows = Rows(database, "external_parties", _COLUMNS)

    @property
    def position(self) -> StreamPosition:
        return StreamPosition(*(self._facts.count(f"parties_{n}") for n in StreamPosition._fields))

    def move(self, offset: int, record_time: int) -> None:
        now = self.position
        self._facts.set("parties_offset", str(max(offset, now.offset)))
        self._facts.set("parties_record_time", str(max(record_time, now.record_time)))

    @property
    def bookmark(self) -> Bookmark:
        """The furthest that the stream has been. Adding a party does not take it back."""
        text, position = self._facts.get("parties_bookmark"), self.position
        return Bookmark.parse(text) if text else Bookmark.at(position.offset, position.record_time)

    def note_recorded(self, mark: Bookmark, record_time: int) -> None:
        """`record_time` is that of the stream's latest update, also while it replays."""
        self._facts.set("parties_bookmark", mark.text)
        if record_time > self._facts.count(_RECORDED_UNTIL):
            self._facts.set(_RECORDED_UNTIL, str(record_time))

    def add(self, new: ExternalParty) -> None:
        """Add a party, and take the stream back to the party's first offset."""
        shared, is_first = self.position.offset, not self.position.revision
        start, (admin, id) = new.first_offset, (new.instrument.admin, new.instrument.id)
        self.note_recorded(Bookmark.at(start) if is_first else self.bookmark, 0)
        if is_first or start < shared:
            sql = "UPDATE external_parties SET ledger_offset = ? WHERE ledger_offset < ?"
            self._db.defer(sql, shared, shared)
            self._go_back(start)
        self._rows.put((new.party, new.signing, admin, id, start, start, 0, new.usable_from, 0))
        self._facts.increment("parties_revision")

    def renumber(self, offset: int) -> None:
        """The participant's offsets have changed, and no party lacks an update up to this one."""
        self.note_recorded(self.bookmark.back_to(offset), 0)
        self._db.defer("UPDATE external_parties SET ledger_offset = ?", offset)
        sql = "UPDATE external_parties SET first_offset = ? WHERE first_offset > ?"
        self._db.defer(sql, offset, offset)
        self._go_back(offset)
        self._facts.increment("parties_revision")

    def _go_back(self, offset: int) -> None:
        until = self._facts.count(_RECORDED_UNTIL)
        sql = "UPDATE external_parties SET skip_until = ? WHERE skip_until < ?"
        self._db.defer(sql, until, until)
        self._rows.forget()
        self._facts.set(_RECORDED_UNTIL, "0")
        self._facts.set("parties_offset", str(offset))

    def note_replayed(self) -> None:
        self._db.execute("UPDATE external_parties SET is_replayed = 1 WHERE is_replayed = 0")
        self._rows.forget()

    def want(self, parties: Iterable[str]) -> None:
        self._rows.want(parties)

    def get(self, party: str) -> ExternalParty | None:
        return _party(row) if (row := self._rows.get(party)) else None

    def all(self) -> list[ExternalParty]:
        return [_party(row) for row in self._rows.select("1 = 1 ORDER BY party")]

    def next_usable(self) -> int | None:
        """The first record time that some party is still waiting for."""
        sql = "SELECT MIN(usable_from) FROM external_parties WHERE usable_from > ?"
        return self._db.one(sql, self.position.record_time)[0] or None

    def onboarding(self, did: str) -> str | None:
        """The proposal for a party that still lacks some signatures."""
        row = self._db.one("SELECT proposal FROM onboardings WHERE did = ?", did)
        return str(row[0]) if row else None

    def put_onboarding(self, did: str, proposal: str | None) -> None:
        self._db.defer("DELETE FROM onboardings WHERE did = ?", did)
        if proposal:
            self._db.defer("INSERT INTO onboardings VALUES (?, ?)", did, proposal)


def _party(row: Row) -> ExternalParty:
    party, signing, admin, id, first, offset, is_replayed, *times = row
    instrument = Instrument(admin, id)
    return ExternalParty(party, signing, instrument, first, offset, bool(is_replayed), *times)
