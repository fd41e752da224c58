"""Each instruction that the ledger has shown, followed from contract to contract."""

import json
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from validator.mandates import Instrument
from validator.rules import Transfer
from validator.store.database import Table, placeholders


class Outcome(StrEnum):
    COMPLETED = "completed"
    FAILED = "failed"
    UNREADABLE = "unreadable"
    """It ended, and we cannot tell how. It counts as settled."""


@dataclass(slots=True, kw_only=True)
class Instruction:
    id: str
    """Its first contract id."""
    contract_id: str
    """Its current or last one."""
    awaiting: bool
    """Whether the ledger waits for our verdict."""
    certified: bool = False
    """Whether a certification has reached the ledger."""
    certification: str | None = None
    rejection: str | None = None
    """Each is a verdict's hash. A rejection supersedes a certification."""
    outcome: Outcome | None = None
    ended_at: int | None = None
    ended_by: str | None = None
    created_at: int
    created_by: str
    """Record times and update ids."""
    transfer: Transfer

    @property
    def is_ours_to_judge(self) -> bool:
        return self.outcome is None and (self.awaiting or self.certified)


_PAGE = 1000
_STATE = (
    "contract_id",
    "awaiting",
    "certified",
    "certification",
    "rejection",
    "outcome",
    "ended_at",
    "ended_by",
)


class Instructions(Table):
    def add(self, instruction: Instruction) -> None:
        transfer = instruction.transfer
        row = (
            instruction.id,
            *_state(instruction),
            instruction.created_at,
            instruction.created_by,
            transfer.sender,
            transfer.receiver,
            transfer.amount,
            transfer.instrument.admin,
            transfer.instrument.id,
            transfer.execute_before,
            json.dumps(transfer.meta),
            int(transfer.signed_by_sender),
            transfer.operation,
            transfer.unsupported,
        )
        self._db.execute(f"INSERT INTO instructions VALUES ({placeholders(len(row))})", *row)

    def save(self, instruction: Instruction) -> None:
        """Write what can change: its terms cannot."""
        columns = ", ".join(f"{column} = ?" for column in _STATE)
        self._db.execute(
            f"UPDATE instructions SET {columns} WHERE id = ?", *_state(instruction), instruction.id
        )

    def get(self, id: str) -> Instruction | None:
        return next(iter(self._select("id = ?", id)), None)

    def at_contract(self, contract_id: str) -> Instruction | None:
        return next(iter(self._select("contract_id = ?", contract_id)), None)

    def open(
        self, *, after: Instruction | None = None, expiring: tuple[int, int] | None = None
    ) -> list[Instruction]:
        """A page of those that have not ended, oldest first.

        With `expiring`, only those whose deadline is after its first instant and by its second.
        """
        deadline = "AND execute_before > ? AND execute_before <= ?" if expiring else ""
        return self._select(
            f"outcome IS NULL AND (created_at, id) > (?, ?) {deadline}"
            f" ORDER BY created_at, id LIMIT {_PAGE}",
            *((after.created_at, after.id) if after else (-1, "")),
            *(expiring or ()),
        )

    def any_certification_unsent(self) -> bool:
        """Whether a certification is stored that the ledger has not shown: it may be on its way."""
        where = "outcome IS NULL AND certification IS NOT NULL AND rejection IS NULL"
        return bool(self._select(f"{where} AND certified = 0 LIMIT 1"))

    def next_deadline(self, after: int) -> int | None:
        row = self._db.one(
            "SELECT MIN(execute_before) FROM instructions"
            " WHERE outcome IS NULL AND execute_before > ?",
            after,
        )
        return None if row[0] is None else int(row[0])

    def _select(self, where: str, *parameters: object) -> list[Instruction]:
        rows = self._db.all(f"SELECT * FROM instructions WHERE {where}", *parameters)
        return [_instruction(row) for row in rows]


def _state(instruction: Instruction) -> list[object]:
    values = (getattr(instruction, column) for column in _STATE)
    return [int(value) if isinstance(value, bool) else value for value in values]


def _instruction(row: Any) -> Instruction:
    id, contract_id, awaiting, certified, certification, rejection, outcome = row[:7]
    ended_at, ended_by, created_at, created_by = row[7:11]
    sender, receiver, amount, admin, name, execute_before, meta, signed, operation, cause = row[11:]
    return Instruction(
        id=id,
        contract_id=contract_id,
        awaiting=bool(awaiting),
        certified=bool(certified),
        certification=certification,
        rejection=rejection,
        outcome=Outcome(outcome) if outcome else None,
        ended_at=ended_at,
        ended_by=ended_by,
        created_at=created_at,
        created_by=created_by,
        transfer=Transfer(
            sender=sender,
            receiver=receiver,
            amount=amount,
            instrument=Instrument(admin, name),
            execute_before=execute_before,
            meta=json.loads(meta),
            signed_by_sender=bool(signed),
            operation=operation,
            unsupported=cause,
        ),
    )
