"""Each instruction that the ledger has shown, followed from contract to contract."""

import json
from collections.abc import Collection
from dataclasses import dataclass, fields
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


class Duty(StrEnum):
    """What the ledger waits for us to do."""

    JUDGE = "judge"
    APPROVE = "approve"
    """As the receiver's provider alone, with no verdict."""
    SECOND_WITHDRAWAL = "second withdrawal"
    SECOND_REJECTION = "second rejection"
    """As a provider, once the account's owner has begun it."""


class Wait(StrEnum):
    """What an open instruction waits for."""

    VERDICT = "verdict"
    LEDGER = "ledger"
    """To take a step that we have decided on."""
    MERCHANT = "merchant"
    """To order a held x402 payment settled."""
    COUNTERPARTY = "counterparty"
    """Its receiver, its executor, or its sender's withdrawal."""


@dataclass(slots=True, kw_only=True)
class Instruction:
    """A transfer, or an allocation from its instruction to its settlement."""

    id: str
    """Its first contract id."""
    contract_id: str
    """Its current or last one."""
    interface: str
    """That contract's: `TransferInstruction`, `AllocationInstruction` or `Allocation`."""
    duty: Duty | None = None
    refusal: str | None = None
    """The verb of the choice by which we could end it, if the token offers us one."""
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
    def needs_us(self) -> bool:
        """Whether we may have something to store or send for it."""
        if self.outcome or (self.duty is Duty.JUDGE and self.rejection and not self.refusal):
            return False
        return bool(self.duty or (self.certified and self.refusal))


_PAGE = 1000
_UNLANDED = "outcome IS NULL AND certification IS NOT NULL AND certified = 0"
_OPEN = "FROM instructions WHERE outcome IS NULL"
_RECORD_TIME = "SELECT CAST(value AS BIGINT) FROM facts WHERE name = 'record_time'"
_WAIT = f"""CASE
    WHEN rejection IS NOT NULL AND refusal IS NOT NULL THEN '{Wait.LEDGER}'
    WHEN duty IS NULL OR (duty = '{Duty.JUDGE}' AND rejection IS NOT NULL)
        THEN '{Wait.COUNTERPARTY}'
    WHEN duty = '{Duty.APPROVE}' AND execute_before <= ({_RECORD_TIME}) THEN '{Wait.COUNTERPARTY}'
    WHEN duty = '{Duty.JUDGE}' AND certification IS NULL THEN '{Wait.VERDICT}'
    WHEN EXISTS (SELECT 1 FROM payments WHERE instruction = id AND order_number IS NULL)
        THEN '{Wait.MERCHANT}'
    ELSE '{Wait.LEDGER}' END"""
_OWN = [field.name for field in fields(Instruction) if field.name != "transfer"]
_TERMS = [field.name for field in fields(Transfer) if field.name not in ("instrument", "meta")]
_COLUMNS = [*_OWN, *_TERMS, "admin", "instrument", "meta"]
_UPSERT = (
    f"INSERT INTO instructions ({', '.join(_COLUMNS)}) VALUES ({placeholders(len(_COLUMNS))})"
    f" ON CONFLICT (id) DO UPDATE SET {', '.join(f'{c} = excluded.{c}' for c in _COLUMNS[1:])}"
)


class Instructions(Table):
    def save(self, instruction: Instruction) -> None:
        transfer = instruction.transfer
        values = [getattr(instruction, name) for name in _OWN]
        values += [getattr(transfer, name) for name in _TERMS]
        values += [transfer.instrument.admin, transfer.instrument.id, json.dumps(transfer.meta)]
        self._db.execute(_UPSERT, *(int(v) if isinstance(v, bool) else v for v in values))

    def link(self, contract_id: str, id: str) -> None:
        """Note that a contract is, or was, one of this instruction's."""
        sql = "INSERT INTO contracts VALUES (?, ?) ON CONFLICT DO NOTHING"
        self._db.execute(sql, contract_id, id)

    def merge(self, other: str, *, into: str) -> None:
        self._db.execute("UPDATE contracts SET instruction = ? WHERE instruction = ?", into, other)
        self._db.execute("DELETE FROM instructions WHERE id = ?", other)

    def get(self, id: str) -> Instruction | None:
        return next(iter(self._select("id = ?", id)), None)

    def among(self, ids: Collection[str]) -> dict[str, Instruction]:
        found = self._select(f"id IN ({placeholders(len(ids))})", *ids) if ids else []
        return {each.id: each for each in found}

    def waiting(self) -> dict[Wait, tuple[int, int]]:
        """How many wait for each thing, and the record time of the oldest."""
        rows = self._db.all(f"SELECT {_WAIT}, COUNT(*), MIN(created_at) {_OPEN} GROUP BY 1")
        return {Wait(wait): (count, oldest) for wait, count, oldest in rows}

    def longest_waiting(self, count: int) -> list[tuple[str, Wait]]:
        """Of those that wait for us."""
        ours = f"{_WAIT} IN ('{Wait.VERDICT}', '{Wait.LEDGER}')"
        sql = f"SELECT id, {_WAIT} {_OPEN} AND {ours} ORDER BY created_at, id LIMIT ?"
        return [(id, Wait(wait)) for id, wait in self._db.all(sql, count)]

    def wait_of(self, id: str) -> Wait | None:
        row = self._db.one(f"SELECT {_WAIT} {_OPEN} AND id = ?", id)
        return Wait(row[0]) if row else None

    def of_contract(self, contract_id: str) -> Instruction | None:
        where = "id = (SELECT instruction FROM contracts WHERE contracts.id = ?)"
        return next(iter(self._select(where, contract_id)), None)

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
        return bool(self._select(f"{_UNLANDED} LIMIT 1"))

    def superseded(self, by: int) -> list[Instruction]:
        """Those that we cannot end, whose certification was given up by then and has not landed."""
        judged_at = "(SELECT judged_at FROM verdicts WHERE hash = rejection)"
        where = f"{_UNLANDED} AND rejection > '' AND refusal IS NULL AND {judged_at} <= ?"
        return self._select(f"{where} LIMIT {_PAGE}", by)

    def next_deadline(self, after: int) -> int | None:
        row = self._db.one(
            "SELECT MIN(execute_before) FROM instructions"
            " WHERE outcome IS NULL AND execute_before > ?",
            after,
        )
        return None if row[0] is None else int(row[0])

    def _select(self, where: str, *parameters: object) -> list[Instruction]:
        sql = f"SELECT {', '.join(_COLUMNS)} FROM instructions WHERE {where}"
        return [
            _instruction(dict(zip(_COLUMNS, row, strict=True)))
            for row in self._db.all(sql, *parameters)
        ]


def _instruction(row: dict[str, Any]) -> Instruction:
    for flag in "certified", "signed_by_sender", "leaves_account":
        row[flag] = bool(row[flag])
    row["duty"] = row["duty"] and Duty(row["duty"])
    row["outcome"] = row["outcome"] and Outcome(row["outcome"])
    transfer = Transfer(
        instrument=Instrument(row["admin"], row["instrument"]),
        meta=json.loads(row["meta"]),
        **{name: row[name] for name in _TERMS},
    )
    return Instruction(transfer=transfer, **{name: row[name] for name in _OWN})
