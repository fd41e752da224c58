"""Running totals and nonces.

A reservation is pending until it is settled or released, once. Each total keeps a cumulative sum
at every settlement, so what settled within a period takes two look-ups however long the history.
"""

from typing import NamedTuple

from validator.rules import Reservation
from validator.store.database import Table


class Spending(NamedTuple):
    pending: int
    settled: int

    @property
    def counted(self) -> int:
        return self.pending + self.settled


class Totals(Table):
    def spending(self, total: str, now: int, period: int | None) -> Spending:
        """All that is pending, and what settled less than `period` ago."""
        pending, settled, _ = self._read(total)
        if settled and period is not None:
            older = self._db.one(
                "SELECT cumulative FROM settlements WHERE total = ? AND settled_at <= ?"
                " ORDER BY settled_at DESC LIMIT 1",
                total,
                now - period,
            )
            settled -= int(older[0]) if older else 0
        return Spending(pending, settled)

    def is_taken(self, nonce: bytes) -> bool:
        return self._db.one("SELECT 1 FROM nonces WHERE nonce = ?", nonce.hex()) is not None

    def burn(self, nonce: bytes) -> None:
        """Keep a nonce for ever, now that a certification with it is on the ledger."""
        self._db.execute(
            "INSERT INTO nonces VALUES (?, NULL)"
            " ON CONFLICT (nonce) DO UPDATE SET instruction = NULL",
            nonce.hex(),
        )

    def pending(self, instruction: str) -> Reservation | None:
        row = self._db.one(
            "SELECT amount, totals, nonce FROM reservations WHERE instruction = ?", instruction
        )
        if not row:
            return None
        amount, totals, nonce = row
        return Reservation(int(amount), tuple(totals.split()), nonce and bytes.fromhex(nonce))

    def reserve(self, instruction: str, reservation: Reservation) -> None:
        """The primary keys make it an error to reserve an instruction or a nonce twice."""
        nonce = reservation.nonce and reservation.nonce.hex()
        self._db.execute(
            "INSERT INTO reservations VALUES (?, ?, ?, ?)",
            instruction,
            str(reservation.amount),
            " ".join(reservation.totals),
            nonce,
        )
        if nonce:
            self._db.execute("INSERT INTO nonces VALUES (?, ?)", nonce, instruction)
        for total in reservation.totals:
            pending, settled, last = self._read(total)
            self._write(total, pending + reservation.amount, settled, last)

    def settle(self, instruction: str, at: int) -> None:
        if not (reservation := self._take(instruction)):
            return
        for total in reservation.totals:
            pending, settled, last = self._read(total)
            # The sums must grow with time. Out of order, an amount counts a little longer.
            last = at if last is None else max(at, last)
            settled += reservation.amount
            self._write(total, pending - reservation.amount, settled, last)
            self._db.execute(
                "INSERT INTO settlements VALUES (?, ?, ?)"
                " ON CONFLICT (total, settled_at) DO UPDATE SET cumulative = excluded.cumulative",
                total,
                last,
                str(settled),
            )

    def release(self, instruction: str) -> None:
        """Give the amount back, and the nonce too unless it was burnt."""
        if not (reservation := self._take(instruction)):
            return
        for total in reservation.totals:
            pending, settled, last = self._read(total)
            self._write(total, pending - reservation.amount, settled, last)
        if reservation.nonce:
            self._db.execute(
                "DELETE FROM nonces WHERE nonce = ? AND instruction = ?",
                reservation.nonce.hex(),
                instruction,
            )

    def _take(self, instruction: str) -> Reservation | None:
        reservation = self.pending(instruction)
        self._db.execute("DELETE FROM reservations WHERE instruction = ?", instruction)
        return reservation

    def _read(self, total: str) -> tuple[int, int, int | None]:
        row = self._db.one(
            "SELECT pending, settled, last_settled_at FROM totals WHERE id = ?", total
        )
        return (int(row[0]), int(row[1]), row[2]) if row else (0, 0, None)

    def _write(self, total: str, pending: int, settled: int, last: int | None) -> None:
        if pending < 0:
            raise RuntimeError(f"more would leave the total {total} than was reserved in it")
        self._db.execute(
            "INSERT INTO totals VALUES (?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET"
            " pending = excluded.pending, settled = excluded.settled,"
            " last_settled_at = excluded.last_settled_at",
            total,
            str(pending),
            str(settled),
            last,
        )
