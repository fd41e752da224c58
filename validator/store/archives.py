"""Moving ended instructions, with their verdicts and evidence, from one store to another."""

from typing import NamedTuple

from validator.mandates.meta import X402_PAYMENT
from validator.store.database import Database, Row, Table
from validator.store.evidence import Evidence
from validator.store.grants import Grants
from validator.store.rows import unpack
from validator.store.verdicts import Verdicts

_PAGE = 200


class Page(NamedTuple):
    ids: list[bytes]
    rows: dict[str, list[Row]]
    """Whole rows, by table."""


class Archives(Table):
    def __init__(self, database: Database, verdicts: Verdicts, evidence: Evidence, grants: Grants):
        super().__init__(database)
        self._verdicts, self._evidence, self._grants = verdicts, evidence, grants

    def all(self) -> dict[str, str]:
        """The path of each archive that has been made from this store, by the archive's id."""
        return dict(self._db.all("SELECT id, path FROM archives ORDER BY path"))

    def note(self, id: str, path: str) -> None:
        sql = "INSERT INTO archives VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET path = ?"
        self._db.defer(sql, id, path, path)

    def ended_after(self, id: bytes) -> list[tuple[bytes, int, bool]]:
        """A page of ended instructions: each one's id, its end, and whether it may be retried.

        That is so if it has an idempotency key, or is an x402 payment.
        """
        sql = f"""SELECT id, ended_at, idempotency_key, meta FROM ended_instructions
            WHERE id > ? ORDER BY id LIMIT {_PAGE}"""
        return [
            (id, at or 0, bool(key) or X402_PAYMENT in meta)
            for id, at, key, meta in self._db.all(sql, id)
        ]

    def read(self, ids: list[bytes]) -> Page:
        plain = [unpack(id) for id in ids]
        rows = {
            table: self._db.all(f"SELECT * FROM {table} WHERE {column} IN ?", values)
            for table, column, values in (
                ("ended_instructions", "id", ids),
                ("verdicts", "instruction", ids),
                ("contracts", "instruction", plain),
                ("steps", "instruction", plain),
                ("payments", "instruction", plain),
            )
        }
        parties = list({party for row in rows["ended_instructions"] for party in row[12:14]})
        rows["enrolments"] = self._db.all("SELECT * FROM enrolments WHERE party IN ?", parties)
        rows["evidence"] = []
        keys = list(self._verdicts.pieces_of(rows["verdicts"]))
        while keys:  # The pieces, and then their bases.
            rows["evidence"] += (
                found := self._db.all("SELECT * FROM evidence WHERE hash IN ?", keys)
            )
            keys = list({row[1] for row in found if row[1]})
        return Page(ids, rows)

    def write(self, page: Page) -> None:
        for table, rows in page.rows.items():
            for row in rows:
                marks = ", ".join("?" * len(row))
                self._db.defer(f"INSERT INTO {table} VALUES ({marks}) ON CONFLICT DO NOTHING", *row)

    def remove(self, page: Page) -> None:
        """Totals, nonces and nullifiers are in other tables, which this never touches."""
        ids, plain = page.ids, [unpack(id) for id in page.ids]
        ended = "FROM ended_instructions WHERE id IN ?"
        grants = self._db.all(f"SELECT grant_hash {ended} AND grant_hash IS NOT NULL", ids)
        self._db.defer(
            f"""DELETE FROM idempotency_keys
            WHERE id IN (SELECT idempotency_key {ended}) AND instruction IN ?""",
            ids,
            ids,
        )
        self._db.defer(f"DELETE {ended}", ids)
        self._db.defer("DELETE FROM verdicts WHERE instruction IN ?", ids)
        for table in "contracts", "steps", "payments":
            self._db.defer(f"DELETE FROM {table} WHERE instruction IN ?", plain)
        self._evidence.remove_unused_bundles([row[8] for row in page.rows["verdicts"] if row[8]])
        self._grants.remove_unneeded([hash for (hash,) in grants])
