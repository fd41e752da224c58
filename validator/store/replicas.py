"""The daemons that are running on a shared store."""

from typing import NamedTuple

from validator.store.database import Table


class Replica(NamedTuple):
    settings: str
    """A digest of those that decide a verdict."""
    beats: int
    """A count, since their clocks need not agree."""


class Replicas(Table):
    def all(self) -> dict[str, Replica]:
        return {name: Replica(*rest) for name, *rest in self._db.all("SELECT * FROM replicas")}

    def put(self, name: str, replica: Replica) -> None:
        self._db.execute(
            "INSERT INTO replicas VALUES (?, ?, ?)"
            " ON CONFLICT (name) DO UPDATE SET beats = excluded.beats",
            name,
            *replica,
        )

    def remove(self, name: str) -> None:
        self._db.execute("DELETE FROM replicas WHERE name = ?", name)
