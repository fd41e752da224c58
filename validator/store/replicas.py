"""The daemons that are running on a shared store."""

from typing import NamedTuple

from validator.store.database import Database, Table
from validator.store.position import Facts


class Replica(NamedTuple):
    settings: str
    """A digest of the settings that decide verdicts."""
    beats: int
    """The number of heartbeats. It is a count because the daemons' clocks need not agree."""


class Replicas(Table):
    def __init__(self, database: Database, facts: Facts) -> None:
        super().__init__(database)
        self._facts = facts

    def all(self) -> dict[str, Replica]:
        return {name: Replica(*rest) for name, *rest in self._db.all("SELECT * FROM replicas")}

    def put(self, name: str, replica: Replica) -> None:
        self._db.defer(
            "INSERT INTO replicas VALUES (?, ?, ?)"
            " ON CONFLICT (name) DO UPDATE SET beats = excluded.beats",
            name,
            *replica,
        )

    def remove(self, name: str) -> None:
        self._db.defer("DELETE FROM replicas WHERE name = ?", name)

    def follower(self, settings: str) -> str | None:
        """Return the daemon that records the stream for all daemons with these settings."""
        return self._facts.get(f"follower {settings}")

    def appoint_follower(self, settings: str, name: str) -> None:
        self._facts.set(f"follower {settings}", name)
