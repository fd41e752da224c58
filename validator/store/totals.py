"""Running totals and nonces.

A reservation is pending until it is settled or released, once. Each total keeps a cumulative sum
at every settlement, so what settled within a period takes two look-ups however long the history.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

from validator.rules import Reservation
from validator.store.database import Database, Row, Table
from validator.store.rows import Inserts, Rows

_SETTLED_BY = """SELECT id, (
    SELECT cumulative FROM settlements WHERE total = totals.id AND settled_at <= ?
    ORDER BY settled_at DESC LIMIT 1
) FROM totals WHERE id IN ?"""


class Spending(NamedTuple):
    pending: int
    settled: int

    @property
    def counted(self) -> int:
        return self.pending + self.settled


class Totals(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._nonces = Rows(database, "nonces", "nonce TEXT, instruction TEXT")
        self._reservations = Rows(
            database, "reservations", "instruction TEXT, amount TEXT, totals TEXT, nonce TEXT"
        )
        self._totals = Rows(
            database, "totals", "id TEXT, pending TEXT, settled TEXT, last_settled_at BIGINT"
        )
        self._settlements = Inserts(
            database,
            "settlements",
            "total TEXT, settled_at BIGINT, cumulative TEXT",
            "(total, settled_at) DO UPDATE SET cumulative = excluded.cumulative",
        )

    def want_to_reserve(self, reservations: Mapping[str, Reservation]) -> None:
        """`reservations` are by instruction."""
        self._reservations.want(reservations)
        self._nonces.want(each.nonce.hex() for each in reservations.values() if each.nonce)
        self._totals.want(total for each in reservations.values() for total in each.totals)

    def want_to_end(self, instructions: str, *parameters: object) -> None:
        """Name in advance the rows needed to end some reservations.

        `instructions` is a query with a column `wanted`.
        """
        self._reservations.want_selected(instructions, *parameters)
        theirs = f"instruction IN ({instructions})"
        self._totals.want_selected(self._db.words_in("totals", "reservations", theirs), *parameters)

    def want_reservations(self, instructions: Iterable[str]) -> None:
        self._reservations.want(instructions)

    def want(self, totals: Iterable[str]) -> None:
        self._totals.want(totals)

    def want_spending(self, totals: Iterable[tuple[str, int]]) -> None:
        """Name in advance the rows that say what had settled in each total by an instant."""
        cache, by_instant = self._db.caches.setdefault(self, {}), defaultdict(list)
        for total, instant in dict.fromkeys(totals):
            if instant not in cache.get(total, ()):
                by_instant[instant].append(total)

        def remember(instant: int, rows: list[Row]) -> None:
            found: dict[str, str | None] = dict(rows)
            for total in by_instant[instant]:
                cache.setdefault(total, {})[instant] = int(found.get(total) or 0)

        for instant, ids in by_instant.items():
            self._db.prefetch(partial(remember, instant), _SETTLED_BY, instant, ids)

    def spending(self, total: str, now: int, period: int | None) -> Spending:
        """All that is pending, and what settled less than `period` ago."""
        pending, settled, _ = self._read(total)
        if settled and period is not None:
            if now - period not in self._db.caches.get(self, {}).get(total, ()):
                self.want_spending([(total, now - period)])
                self._db.flush()
            settled -= self._db.caches[self][total][now - period]
        return Spending(pending, settled)

    def is_taken(self, nonce: bytes) -> bool:
        return self._nonces.get(nonce.hex()) is not None

    def burn(self, nonce: bytes) -> None:
        """Keep a nonce for ever, now that a certification with it is on the ledger."""
        self._nonces.put((nonce.hex(), None))

    def pending(self, instruction: str) -> Reservation | None:
        if not (row := self._reservations.get(instruction)):
            return None
        _, amount, totals, nonce = row
        return Reservation(int(amount), tuple(totals.split()), nonce and bytes.fromhex(nonce))

    def reserve(self, instruction: str, reservation: Reservation) -> None:
        nonce = reservation.nonce.hex() if reservation.nonce else None
        if self._reservations.get(instruction) or (nonce and self._nonces.get(nonce)):
            raise RuntimeError(f"{instruction} or its nonce is reserved already")
        amount = reservation.amount
        self._reservations.put((instruction, str(amount), " ".join(reservation.totals), nonce))
        if nonce:
            self._nonces.put((nonce, instruction))
        for total in reservation.totals:
            pending, settled, last = self._read(total)
            self._write(total, pending + amount, settled, last)

    def settle(self, instruction: str, at: int) -> None:
        if not (reservation := self._take(instruction)):
            return
        for total in reservation.totals:
            pending, settled, last = self._read(total)
            # The sums must grow with time, so an amount that settles out of order counts a little
            # longer.
            last = at if last is None else max(at, last)
            settled += reservation.amount
            self._write(total, pending - reservation.amount, settled, last)
            self._settlements.put((total, last, str(settled)), (total, last))
            self._db.caches.get(self, {}).pop(total, None)

    def release(self, instruction: str) -> None:
        """Give the amount back, and the nonce too unless it was burnt."""
        if not (reservation := self._take(instruction)):
            return
        for total in reservation.totals:
            pending, settled, last = self._read(total)
            self._write(total, pending - reservation.amount, settled, last)
        if reservation.nonce:
            sql = "DELETE FROM nonces WHERE nonce = ? AND instruction = ?"
            self._db.defer(sql, reservation.nonce.hex(), instruction)
            self._nonces.forget()

    def _take(self, instruction: str) -> Reservation | None:
        if reservation := self.pending(instruction):
            self._reservations.delete(instruction)
        return reservation

    def _read(self, total: str) -> tuple[int, int, int | None]:
        row = self._totals.get(total)
        return (int(row[1]), int(row[2]), row[3]) if row else (0, 0, None)

    def _write(self, total: str, pending: int, settled: int, last: int | None) -> None:
        if pending < 0:
            raise RuntimeError(f"more would leave the total {total} than was reserved in it")
        self._totals.put((total, str(pending), str(settled), last))
