"""Finding and counting verdicts without reading them. No verdict depends on any of this."""

from dataclasses import dataclass

from validator.mandates.times import SECOND
from validator.rules import Reason
from validator.store.database import FOR_EVER, Table
from validator.store.verdicts import StoredVerdict

MINUTE = 60 * SECOND

Mark = tuple[int, str]
"""A verdict's place in time: when it was judged, and its hash."""


@dataclass(frozen=True, kw_only=True)
class Selection:
    sender: str | None = None
    rejected: bool | None = None
    reason: Reason | None = None
    since: int = 0
    until: int = FOR_EVER


class History(Table):
    def note_verdict(self, verdict: StoredVerdict, sender: str) -> None:
        at, reason = verdict.judged_at, str(verdict.reason or "")
        sql = "INSERT INTO listings VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"
        if self._db.execute(sql, at, verdict.hash, verdict.instruction, sender, reason):
            self._db.execute(
                "INSERT INTO tallies VALUES (?, ?, 1)"
                " ON CONFLICT (minute, reason) DO UPDATE SET verdicts = tallies.verdicts + 1",
                at // MINUTE,
                reason,
            )

    def note_step(self, update_id: str, instruction: str) -> None:
        sql = "INSERT INTO steps VALUES (?, ?) ON CONFLICT DO NOTHING"
        self._db.execute(sql, update_id, instruction)

    def page(
        self, selection: Selection, after: Mark | None, count: int, *, newest_first: bool
    ) -> list[Mark]:
        since, until = selection.since, selection.until
        if after:  # As a bound on the time too, which every index can seek by.
            since, until = (since, after[0] + 1) if newest_first else (after[0], until)
        beyond, order = ("<", "DESC") if newest_first else (">", "ASC")
        conditions: dict[str, tuple[object, ...] | None] = {
            "judged_at >= ? AND judged_at < ?": (since, until),
            f"(judged_at <> ? OR hash {beyond} ?)": after,
            "sender = ?": (selection.sender,) if selection.sender else None,
            "reason = ?": (selection.reason.value,) if selection.reason else None,
            "reason <> ''": () if selection.rejected or selection.reason else None,
            "reason = ''": () if selection.rejected is False else None,
        }
        used = {sql: values for sql, values in conditions.items() if values is not None}
        rows = self._db.all(
            f"SELECT judged_at, hash FROM listings WHERE {' AND '.join(used)}"
            f" ORDER BY judged_at {order}, hash {order} LIMIT {count}",
            *(value for values in used.values() for value in values),
        )
        return [(judged_at, hash) for judged_at, hash in rows]

    def verdicts_on(self, instruction: str) -> list[str]:
        sql = "SELECT hash FROM listings WHERE instruction = ? ORDER BY judged_at, reason"
        return [hash for (hash,) in self._db.all(sql, instruction)]

    def instructions_named(self, id: str) -> list[str]:
        """By a contract's id, an update's, a payment's hash or a verdict's."""
        rows = self._db.all(
            "SELECT instruction FROM contracts WHERE id = ?"
            " UNION SELECT instruction FROM steps WHERE update_id = ?"
            " UNION SELECT instruction FROM payments WHERE hash = ?"
            " UNION SELECT instruction FROM verdicts WHERE hash = ? ORDER BY 1 LIMIT 1000",
            *[id] * 4,
        )
        return [instruction for (instruction,) in rows]

    def tallies(self, first_minute: int, minutes_each: int) -> list[tuple[int, str, int]]:
        """For each stretch from then on, by its number, how many had each reason or none."""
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
