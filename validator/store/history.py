"""Finding and counting verdicts without reading them. No verdict depends on any of this."""

from dataclasses import dataclass

from validator.rules import Reason
from validator.store.database import FOR_EVER, Table
from validator.store.rows import pack, unpack
from validator.store.verdicts import sender_id

Mark = tuple[int, str]
"""A verdict's place in time: when it was judged, and its hash."""


SCANNED_PER_PAGE = 1000
_PREFIX = 12
"""How much of a receiver's id the indexes hold.

The whole id would add 140 bytes to each payment.
"""
_INSTRUCTIONS = "open_instructions", "ended_instructions"


@dataclass(frozen=True, kw_only=True)
class Selection:
    sender: str | None = None
    rejected: bool | None = None
    reason: Reason | None = None
    since: int = 0
    until: int = FOR_EVER


class History(Table):
    def page(
        self, selection: Selection, after: Mark | None, count: int, *, newest_first: bool
    ) -> list[Mark]:
        since, until = selection.since, selection.until
        if after:  # The position also bounds the time, because every index can seek by time.
            since, until = (since, after[0] + 1) if newest_first else (after[0], until)
        beyond, order = ("<", "DESC") if newest_first else (">", "ASC")
        conditions: dict[str, tuple[object, ...] | None] = {
            "judged_at >= ? AND judged_at < ?": (since, until),
            f"(judged_at <> ? OR hash {beyond} ?)": (after[0], pack(after[1])) if after else None,
            "sender_id = ?": (sender_id(selection.sender),) if selection.sender else None,
            "reason = ?": (selection.reason.value,) if selection.reason else None,
            "reason IS NOT NULL": () if selection.rejected or selection.reason else None,
            "reason IS NULL": () if selection.rejected is False else None,
        }
        used = {sql: values for sql, values in conditions.items() if values is not None}
        rows = self._db.all(
            f"SELECT judged_at, hash FROM verdicts WHERE {' AND '.join(used)}"
            f" ORDER BY judged_at {order}, hash {order} LIMIT {count}",
            *(value for values in used.values() for value in values),
        )
        return [(judged_at, unpack(hash)) for judged_at, hash in rows]

    def paid_to(
        self, receiver: str, selection: Selection, before: int | None, count: int
    ) -> tuple[list[str], int | None]:
        """Verdicts on a receiver's payments, by when they were sent, and the next `before`.

        A page looks at a bounded number of payments, so it may be short although more follow. It
        never parts payments that were sent at one instant, so it may also be longer than `count`.
        """
        until = selection.until if before is None else min(before, selection.until)
        where = f"substr(receiver, 1, {_PREFIX}) = ? AND created_at >= ? AND created_at < ?"
        prefix, since = receiver[:_PREFIX], selection.since
        for table in _INSTRUCTIONS:
            sql = f"""SELECT created_at FROM {table} WHERE {where}
                ORDER BY created_at DESC LIMIT 1 OFFSET {SCANNED_PER_PAGE - 1}"""
            since = row[0] if (row := self._db.one(sql, prefix, since, until)) else since
        # The whole receiver is compared here, since SQLite would drop the index for that condition.
        sent = {
            pack(id) if isinstance(id, str) else bytes(id): at
            for table in _INSTRUCTIONS
            for id, at, sender, paid in self._db.all(
                f"SELECT id, created_at, sender, receiver FROM {table} WHERE {where}",
                *(prefix, since, until),
            )
            if paid == receiver and selection.sender in (None, sender)
        }
        sql = "SELECT instruction, judged_at, hash, reason FROM verdicts WHERE instruction IN ?"
        found = sorted(
            (sent[bytes(id)], judged_at, unpack(hash))
            for id, judged_at, hash, reason in (self._db.all(sql, list(sent)) if sent else ())
            if selection.rejected in (None, bool(reason)) and selection.reason in (None, reason)
        )
        if len(found) > count:
            since = found[-count][0]
        hashes = [hash for at, _, hash in reversed(found) if at >= since]
        return hashes, since if since > selection.since else None

    def verdicts_on(self, instruction: str) -> list[str]:
        sql = (
            "SELECT hash FROM verdicts WHERE instruction = ? ORDER BY judged_at, reason IS NOT NULL"
        )
        return [unpack(hash) for (hash,) in self._db.all(sql, pack(instruction))]

    def instructions_named(self, id: str) -> list[str]:
        """Find instructions by contract id, update id, payment hash or verdict hash."""
        plain = self._db.all(
            """SELECT id FROM open_instructions WHERE id = ? OR created_by = ?
            UNION SELECT instruction FROM contracts WHERE id = ?
            UNION SELECT instruction FROM steps WHERE update_id = ?
            UNION SELECT instruction FROM payments WHERE hash = ? LIMIT 1000""",
            *[id] * 5,
        )
        packed = self._db.all(
            """SELECT id FROM ended_instructions WHERE id = ? OR created_by = ? OR ended_by = ?
            UNION SELECT instruction FROM verdicts WHERE hash = ? LIMIT 1000""",
            *[pack(id)] * 4,
        )
        return sorted({each for (each,) in plain} | {unpack(each) for (each,) in packed})

    def tallies(self, first_minute: int, minutes_each: int) -> list[tuple[int, str, int]]:
        """Count the verdicts by reason in each numbered interval from `first_minute` on."""
        rows = self._db.all(
            "SELECT (minute - ?) / ?, reason, SUM(verdicts) FROM tallies WHERE minute >= ?"
            " GROUP BY 1, 2",
            first_minute,
            minutes_each,
            first_minute,
        )
        return [(int(stretch), reason, int(count)) for stretch, reason, count in rows]

    def count(self) -> int:
        return int(self._db.one("SELECT SUM(verdicts) FROM tallies")[0] or 0)
