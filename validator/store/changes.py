"""Who enrolled, revoked or changed what. Each entry shares the transaction of its change."""

import time
from typing import NamedTuple

from validator.store.database import FOR_EVER, Table
from validator.text import printable


class Change(NamedTuple):
    number: int
    made_at: int
    """The time by the wall clock, since a revocation must not wait for the ledger."""
    actor: str
    action: str
    subject: str
    detail: str


class Changes(Table):
    def add(self, actor: str, action: str, subject: str = "", detail: str = "") -> None:
        self._db.execute(
            "INSERT INTO changes SELECT COALESCE(MAX(number), 0) + 1, ?, ?, ?, ?, ? FROM changes",
            time.time_ns() // 1000,
            *map(printable, (actor, action, subject, detail)),
        )

    def latest(self, count: int, before: int = FOR_EVER) -> list[Change]:
        sql = "SELECT * FROM changes WHERE number < ? ORDER BY number DESC LIMIT ?"
        return [Change(*row) for row in self._db.all(sql, before, count)]
