"""Agents' external parties, and how far the ledger has been followed for each.

One stream serves them all, and its offset is shared. A party's own offset counts only while it is
higher, which is so while the stream goes back to replay the history of a party that was just added.
"""

from collections.abc import Iterable
from typing import NamedTuple

from validator.mandates import Instrument
from validator.store.database import Database, Row, Table
from validator.store.position import Facts
from validator.store.rows import Rows

_COLUMNS = """party TEXT, signing TEXT, admin TEXT, instrument TEXT, first_offset BIGINT,
    ledger_offset BIGINT, is_replayed INTEGER, usable_from BIGINT"""


class ExternalParty(NamedTuple):
    party: str
    signing: str
    instrument: Instrument
    first_offset: int
    """It has no history before this."""
    offset: int = 0
    is_replayed: bool = False
    usable_from: int = 0
    """Until this record time, what a lost store has signed for it may still land."""


class StreamPosition(NamedTuple):
    revision: int
    """It changes with the set of parties."""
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

    def add(self, new: ExternalParty) -> None:
        """The stream goes back to its first offset."""
        shared, is_first = self.position.offset, not self.position.revision
        sql = "UPDATE external_parties SET ledger_offset = ? WHERE ledger_offset < ?"
        self._db.defer(sql, shared, shared)
        self._rows.forget()
        start, (admin, id) = new.first_offset, (new.instrument.admin, new.instrument.id)
        self._rows.put((new.party, new.signing, admin, id, start, start, 0, new.usable_from))
        self._facts.set("parties_offset", str(start if is_first else min(start, shared)))
        self._facts.increment("parties_revision")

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
    party, signing, admin, id, first, offset, is_replayed, usable_from = row
    instrument = Instrument(admin, id)
    return ExternalParty(party, signing, instrument, first, offset, bool(is_replayed), usable_from)
