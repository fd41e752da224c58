"""Bundles that were handed to the validator, under their content addresses."""

from validator.store.database import Table


class Bundles(Table):
    def put(self, uri: str, content: bytes) -> None:
        self._db.execute("INSERT INTO bundles VALUES (?, ?) ON CONFLICT DO NOTHING", uri, content)

    def get(self, uri: str) -> bytes | None:
        row = self._db.one("SELECT content FROM bundles WHERE uri = ?", uri)
        return bytes(row[0]) if row else None
