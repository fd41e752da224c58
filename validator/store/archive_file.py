"""An archive: a SQLite file in the store's format, with ended instructions and nothing live."""

import secrets
from pathlib import Path

from validator.store.database import SQLITE, Mark, StoreError
from validator.store.schema import migrate_within
from validator.store.store import Store

_ID = "SELECT value FROM facts WHERE name = 'archive'"


class ArchiveFile(Store):
    """An archive in one plain file, which may be copied, moved and made read-only."""

    def __init__(self, path: Path, *, create: bool = False) -> None:
        if not create and not path.is_file():
            raise StoreError(f"there is no archive at {path}")
        if path.exists() and not path.is_file():
            raise StoreError(f"{path} is not a file")
        super().__init__(f"{SQLITE}{path.resolve()}", create=create)

    def _prepare(self, *, create: bool) -> None:
        database = self._database
        database.execute("PRAGMA synchronous = EXTRA")  # It has no write-ahead log.
        if create and not database.tables():
            with database.transaction():
                migrate_within(database)
                database.defer("INSERT INTO facts VALUES ('archive', ?)", secrets.token_hex(16))
        if "facts" not in database.tables() or not (row := database.one(_ID)):
            raise StoreError(f"{database.name} is not an archive of canton-mandate")
        self.id = str(row[0])

    def _check_mark(self, witnessed: Mark) -> None:
        """Skip the check for a restore, because a copy of an archive is as good as the original."""
