"""External parties' holdings and offers, as the stream showed them. Amounts have ten decimals."""

from collections.abc import Iterable
from typing import NamedTuple

from validator.store.database import Database, Row, Table
from validator.store.rows import Rows

MAX_HOLDINGS = 2000
MAX_OFFERS = 200
"""Anyone can send a party any number of holdings or offers, so a request reads only this many."""
_STREAM_TIME = "SELECT CAST(value AS BIGINT) FROM facts WHERE name = 'parties_record_time'"


class Holding(NamedTuple):
    id: str
    party: str
    amount: int
    is_locked: bool
    unlocks_at: int | None = None
    """From this record time on, it can be spent although it is locked."""


class Offer(NamedTuple):
    id: str
    party: str
    sender: str
    receiver: str
    amount: str
    """The amount as the ledger writes it."""
    execute_before: int
    awaits_receiver: bool


class Funds(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._rows = Rows(
            database,
            "holdings",
            "id TEXT, party TEXT, amount TEXT, is_locked INTEGER, unlocks_at BIGINT",
        )

    def want_holdings(self, ids: Iterable[str]) -> None:
        self._rows.want(ids)

    def add_holding(self, each: Holding) -> None:
        self._rows.put(
            (each.id, each.party, f"{each.amount:040}", int(each.is_locked), each.unlocks_at)
        )

    def holding(self, id: str) -> Holding | None:
        row = self._rows.get(id)
        return Holding(row[0], row[1], int(row[2]), bool(row[3]), row[4]) if row else None

    def remove_holding(self, id: str) -> None:
        self._rows.delete(id)

    def spendable(self, party: str) -> dict[str, int]:
        """The largest of its holdings that have no lock, or an expired one."""
        found: list[Row] = []
        for state in "is_locked = 0", f"is_locked = 1 AND unlocks_at <= ({_STREAM_TIME})":
            sql = f"""SELECT id, amount FROM holdings WHERE party = ? AND {state}
                ORDER BY amount DESC LIMIT {MAX_HOLDINGS}"""
            self._db.prefetch(found.extend, sql, party)
        self._db.flush()
        return {id: int(amount) for id, amount in found}

    def add_offer(self, each: Offer) -> None:
        sql = "INSERT INTO offers VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"
        self._db.defer(sql, *each[:6], int(each.awaits_receiver))

    def remove_offer(self, each: Offer) -> None:
        self._db.defer("DELETE FROM offers WHERE id = ? AND party = ?", each.id, each.party)

    def offers_among(self, ids: list[str]) -> list[Offer]:
        return self._offers("id IN ?", ids) if ids else []

    def offers_of(self, party: str, now: int) -> list[Offer]:
        """Return the party's own offers, and then the largest unexpired offers made to it."""
        own = f"party = ? AND sender = ? ORDER BY execute_before LIMIT {MAX_OFFERS}"
        incoming = f"""party = ? AND sender <> ? AND execute_before > ?
            ORDER BY length(amount) DESC, amount DESC LIMIT {MAX_OFFERS}"""
        return self._offers(own, party, party) + self._offers(incoming, party, party, now)

    def forget(self, party: str) -> None:
        for table in "holdings", "offers":
            self._db.defer(f"DELETE FROM {table} WHERE party = ?", party)
        self._rows.forget()

    def _offers(self, where: str, *parameters: object) -> list[Offer]:
        rows = self._db.all(f"SELECT * FROM offers WHERE {where}", *parameters)
        return [Offer._make([*row[:6], bool(row[6])]) for row in rows]
