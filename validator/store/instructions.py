"""Each instruction that the ledger has shown, followed from contract to contract.

Open instructions are in a small table that changes often. One that ends moves to a table that only
grows.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from validator.mandates import Instrument
from validator.store.database import FOR_EVER, Database, Table
from validator.store.instruction import Instruction, Wait
from validator.store.instruction_rows import (
    APPROVAL,
    ENDED_COLUMNS,
    OPEN_COLUMNS,
    PROGRESS_COLUMNS,
    ended_row,
    open_row,
    progress_of,
    read_ended,
    read_open,
)
from validator.store.rows import Inserts, Rows, pack

PAGE = 1000
OF_CONTRACTS = """SELECT id AS wanted FROM open_instructions WHERE id IN ?
    UNION ALL SELECT instruction FROM contracts WHERE id IN ?"""
"""A query for the instructions of some contracts. It takes their ids twice."""
_UNLANDED = "certification IS NOT NULL AND certified = 0"
_RECORD_TIME = "SELECT CAST(value AS BIGINT) FROM facts WHERE name = 'record_time'"
_WAIT = f"""CASE WHEN wait <> '{APPROVAL}' THEN wait
    WHEN execute_before <= ({_RECORD_TIME}) THEN '{Wait.COUNTERPARTY}' ELSE '{Wait.LEDGER}' END"""
_REVOCABLE = "has_agent_keys = 1 OR EXISTS (SELECT 1 FROM enrolments WHERE party = sender)"


class Reference(NamedTuple):
    """What a sweep reads of an instruction. Its first three fields are the order of a sweep."""

    changed_in: int
    created_at: int
    id: str
    sender: str
    instrument: Instrument
    has_duty: bool

    @classmethod
    def to(cls, each: Instruction) -> "Reference":
        sender, instrument = each.transfer.sender, each.transfer.instrument
        return cls(each.changed_in, each.created_at, each.id, sender, instrument, bool(each.duty))


class Instructions(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._open = Rows(database, "open_instructions", OPEN_COLUMNS)
        self._progress = Rows(database, "open_instructions", PROGRESS_COLUMNS)
        self._ended = Rows(database, "ended_instructions", ENDED_COLUMNS)
        self._contracts = Rows(database, "contracts", "id TEXT, instruction TEXT")
        self._steps = Inserts(database, "steps", "update_id TEXT, instruction TEXT")

    def want_open(self, ids: Iterable[str]) -> None:
        self._open.want(ids)

    def want_progress(self, ids: Iterable[str]) -> None:
        """Name in advance the rows that `is_unchanged` will read."""
        self._progress.want(ids)

    def want_contracts(self, *, created: list[str], consumed: list[str]) -> None:
        self._contracts.want([*created, *consumed])
        self._open.want([*created, *consumed])
        self._ended.want(map(pack, created))
        if ids := [*created, *consumed]:
            linked = "SELECT instruction AS wanted FROM contracts WHERE id IN ?"
            self._open.want_selected(linked, ids)

    def save(self, instruction: Instruction, *, with_whole_meta: bool = False) -> None:
        self._progress.forget()
        if instruction.outcome:
            self._open.delete(instruction.id)
            self._ended.put(ended_row(instruction, with_whole_meta=with_whole_meta))
        else:
            self._open.put(open_row(instruction))

    def announce(self, instruction: Instruction, commit: int) -> None:
        """Save the instruction so that the daemon responsible for it looks at it again."""
        instruction.changed_in, instruction.changed_by = commit, ""
        self.save(instruction)

    def link(self, contract_id: str, id: str) -> None:
        """Record that a contract belongs or belonged to this instruction.

        The first contract needs no row.
        """
        if contract_id != id:
            self._contracts.put((contract_id, id))

    def note_step(self, update_id: str, id: str) -> None:
        """Record an update between an instruction's first and last.

        The instruction's own row names those two.
        """
        self._steps.put(step := (update_id, id), step)

    def merge(self, other: str, *, into: str) -> None:
        self._db.defer("UPDATE contracts SET instruction = ? WHERE instruction = ?", into, other)
        self._contracts.forget()
        self._progress.forget()
        self.link(other, into)
        self._open.delete(other)
        self._ended.delete(pack(other))

    def get(self, id: str) -> Instruction | None:
        if instruction := self.get_open(id):
            return instruction
        row = self._ended.get(pack(id))
        return read_ended(row) if row else None

    def get_open(self, id: str) -> Instruction | None:
        row = self._open.get(id)
        return read_open(row) if row else None

    def is_unchanged(self, instruction: Instruction) -> bool:
        """Whether it is open, and stored as given."""
        return self._progress.get(instruction.id) == progress_of(instruction)

    def id_of_contract(self, contract_id: str) -> str:
        row = self._contracts.get(contract_id)
        return str(row[1]) if row else contract_id

    def of_contract(self, contract_id: str) -> Instruction | None:
        return self.get(self.id_of_contract(contract_id))

    def among(self, ids: Collection[str]) -> dict[str, Instruction]:
        self._open.want(ids)
        self._ended.want(map(pack, ids))
        return {id: each for id in ids if (each := self.get(id))}

    def waiting(self) -> dict[Wait, tuple[int, int]]:
        """Count the instructions by what they wait for, with the record time of the oldest."""
        sql = f"SELECT {_WAIT}, COUNT(*), MIN(created_at) FROM open_instructions GROUP BY 1"
        return {Wait(wait): (count, oldest) for wait, count, oldest in self._db.all(sql)}

    def longest_waiting(self, count: int) -> list[tuple[str, Wait]]:
        """Return the instructions that have waited longest for us."""
        sql = f"""SELECT id, {_WAIT} FROM open_instructions
            WHERE wait IN ? AND {_WAIT} <> '{Wait.COUNTERPARTY}' ORDER BY created_at, id LIMIT ?"""
        ours = [Wait.VERDICT.value, Wait.LEDGER.value, APPROVAL]
        return [(id, Wait(wait)) for id, wait in self._db.all(sql, ours, count)]

    def wait_of(self, id: str) -> Wait | None:
        row = self._db.one(f"SELECT {_WAIT} FROM open_instructions WHERE id = ?", id)
        return Wait(row[0]) if row else None

    def open(self, *, after: Instruction | None = None) -> list[Instruction]:
        """Return a page of the instructions that have not ended."""
        rows = self._open.select(f"id > ? ORDER BY id LIMIT {PAGE}", after.id if after else "")
        return [read_open(row) for row in rows]

    def unlanded(self) -> list[Instruction]:
        """Return a page of the instructions with a certification that the ledger has not shown."""
        return [read_open(row) for row in self._open.select(f"{_UNLANDED} LIMIT {PAGE}")]

    def any_certification_unsent(self) -> bool:
        """Whether a certification is stored that the ledger has not shown: it may be on its way."""
        return bool(self._db.one(f"SELECT 1 FROM open_instructions WHERE {_UNLANDED} LIMIT 1"))

    def superseded(self) -> list[Instruction]:
        """Return instructions that we cannot end, whose abandoned certification has not landed."""
        where = f"{_UNLANDED} AND rejection > '' AND refusal IS NULL LIMIT {PAGE}"
        return [read_open(row) for row in self._open.select(where)]

    def next_deadline(self, after: int) -> int | None:
        """Return the next deadline among the instructions that we may have to end."""
        sql = """SELECT MIN(execute_before) FROM open_instructions
            WHERE needs_us = 1 AND execute_before > ?"""
        [deadline] = self._db.one(sql, after)
        return None if deadline is None else int(deadline)

    def needing_a_look(self, after: Reference | None) -> list[Reference]:
        """Return a page of instructions that wait for us, or that a revocation could undo."""
        return self._references(after, f"wait <> '{Wait.COUNTERPARTY}' OR {_REVOCABLE}")

    def waiting_for_us(self, after: Reference | None) -> list[Reference]:
        return self._references(after, f"wait NOT IN ('{Wait.COUNTERPARTY}', '{Wait.MERCHANT}')")

    def expiring(self, since: int, until: int, after: Reference | None) -> list[Reference]:
        # Sorted by an expression, so that the planner uses the index of deadlines.
        where = "execute_before > ? AND execute_before <= ?"
        return self._references(after, where, since, until, order="changed_in + 0")

    def changed_by_others(self, since: int, us: str, after: Reference | None) -> list[Reference]:
        start = after or Reference(since, FOR_EVER, "", "", Instrument("", ""), False)
        return self._references(start, "changed_by <> ?", us)

    def _references(
        self, after: Reference | None, where: str, *parameters: object, order: str = "changed_in"
    ) -> list[Reference]:
        rows = self._db.all(
            f"""SELECT changed_in, created_at, id, sender, admin, instrument, duty
            FROM open_instructions
            WHERE needs_us = 1 AND ({order}, created_at, id) > (?, ?, ?) AND ({where})
            ORDER BY {order}, created_at, id LIMIT {PAGE}""",
            *(after[:3] if after else (-1, 0, "")),
            *parameters,
        )
        return [
            Reference(changed_in, created_at, id, sender, Instrument(admin, name), bool(duty))
            for changed_in, created_at, id, sender, admin, name, duty in rows
        ]
