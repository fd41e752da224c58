"""The file from which a simulator starts again where it stopped.

Each change is committed here before any client can see it. The file is an SQLite database, so a
write that a crash cuts short is either whole or absent.
"""

import json
import sqlite3
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from validator.mandates.times import DAY
from validator.sandbox.engine import Draft
from validator.sandbox.errors import Failure
from validator.sandbox.journal_records import Json, read_draft, write_draft
from validator.sandbox.participant import Change, Entry, Participant
from validator.signing.topology import Topology

VERSION = 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE changes (offset INTEGER PRIMARY KEY, kind TEXT NOT NULL, fields TEXT NOT NULL);
CREATE UNIQUE INDEX latest_checkpoint ON changes (kind) WHERE kind = 'checkpoint';
CREATE TABLE prepared (id TEXT PRIMARY KEY, time INTEGER NOT NULL, fields TEXT NOT NULL);
CREATE INDEX prepared_by_time ON prepared (time);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class JournalError(OSError):
    """The journal cannot be read. The message says what to do."""


class Journal:
    def __init__(self, path: Path, participant: Participant, topologies: dict[str, Topology]):
        self._path, self._participant, self._topologies = path, participant, topologies
        self._replayed = -1

    def open(self) -> None:
        """Give the participant, and `topologies`, all in the file that they do not have yet."""
        with self._reading():
            self._database = sqlite3.connect(self._path, timeout=0)
            try:
                self._load()
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        self._database.close()

    def add_party(self, offset: int, party: str, synchronizer: str) -> None:
        self._add(offset, "party", {"party": party, "synchronizer": synchronizer})

    def add_topology(self, offset: int, topology: Topology) -> None:
        keys = sorted(each.hex() for each in topology.keys)
        self._add(offset, "topology", asdict(topology) | {"keys": keys})

    def add_checkpoint(self, entry: Entry) -> None:
        """It replaces the one before, so that the file of an idle ledger does not grow."""
        self._add(entry.offset, "checkpoint", self._header(entry))

    def add_transaction(self, entry: Entry, draft: Draft, change: Change) -> None:
        user, submitters, command_id = change
        fields = {"user": user, "submitters": sorted(submitters), "command_id": command_id}
        self._add(entry.offset, "transaction", self._header(entry) | fields | write_draft(draft))

    def add_prepared(self, id: str, draft: Draft, message: bytes) -> None:
        """It is kept for a day, so that it can be signed before a restart and executed after."""
        fields = json.dumps(write_draft(draft) | {"message": b64encode(message).decode()})
        with self._writing():
            self._database.execute("DELETE FROM prepared WHERE time < ?", [draft.now - DAY])
            self._database.execute("INSERT INTO prepared VALUES (?, ?, ?)", [id, draft.now, fields])

    def prepared(self, id: str) -> tuple[Draft, bytes] | None:
        row = self._database.execute("SELECT fields FROM prepared WHERE id = ?", [id]).fetchone()
        if not row:
            return None
        fields = json.loads(row[0])
        return read_draft(fields, self._participant.contracts), b64decode(fields["message"])

    def _header(self, entry: Entry) -> Json:
        lead = self._participant.clock_lead
        return {"id": entry.id, "record_time": entry.record_time, "clock_lead": lead}

    def _add(self, offset: int, kind: str, fields: Json) -> None:
        with self._writing():
            row = offset, kind, json.dumps(fields)
            self._database.execute("INSERT OR REPLACE INTO changes VALUES (?, ?, ?)", row)
        self._replayed = offset

    def _load(self) -> None:
        database, participant = self._database, self._participant
        database.execute("PRAGMA locking_mode = EXCLUSIVE")  # Two writers would fork the ledger.
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        [version] = database.execute("PRAGMA user_version").fetchone()
        if version not in (0, VERSION):
            raise JournalError(
                f"{self._path} has format {version}, and this version of canton-mandate reads"
                f" format {VERSION}. Upgrade canton-mandate."
            )
        if not version:
            database.executescript(_SCHEMA)
        query = "SELECT offset, kind, fields FROM changes WHERE offset > ? ORDER BY offset"
        for offset, kind, fields in database.execute(query, [self._replayed]):
            self._replay(offset, kind, json.loads(fields))
            participant.end = self._replayed = offset
        if self._replayed < 0:
            ids = {"namespace": participant.namespace, "synchronizer": participant.synchronizer}
            self._add(0, "participant", ids)

    def _replay(self, offset: int, kind: str, fields: Json) -> None:
        participant = self._participant
        if kind == "participant":
            participant.namespace = fields["namespace"]
            participant.synchronizer = fields["synchronizer"]
        elif kind == "party":
            if (synchronizer := fields["synchronizer"]) != participant.synchronizer:
                participant.other_synchronizers.setdefault(synchronizer, set())
            participant.hosted[synchronizer].add(fields["party"])
        elif kind == "topology":
            fields["keys"] = frozenset(map(bytes.fromhex, fields["keys"]))
            topology = Topology(**fields)
            self._topologies[topology.party] = topology
            participant.add_external(topology.party)
        else:
            participant.clock_lead = fields["clock_lead"]
            entry = Entry(offset=offset, record_time=fields["record_time"], id=fields["id"])
            if kind == "checkpoint":
                participant.append(entry)
            else:
                change = fields["user"], frozenset(fields["submitters"]), fields["command_id"]
                participant.apply(entry, read_draft(fields, participant.contracts), change)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._database:
                yield
        except sqlite3.Error as error:
            raise Failure("SERVICE_NOT_RUNNING", f"Cannot write {self._path}: {error}") from None

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise JournalError(
                f"cannot open {self._path}: {error}. Check that you can write it, and that no"
                " other simulator uses it."
            ) from None
        except (sqlite3.Error, Failure, LookupError, TypeError, ValueError) as error:
            raise JournalError(
                f"cannot read the simulated ledger in {self._path}: {error!r}. Restore its folder"
                " from a copy, or start a new sandbox in another folder."
            ) from None
