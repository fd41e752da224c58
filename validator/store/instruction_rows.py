"""How an instruction is written in a row: plainly while it is open, and compactly once it ends."""

import json
import re

from validator.mandates import Instrument
from validator.mandates.meta import GRANT, REQUEST, X402_PAYMENT, has_agent_keys
from validator.rules import Transfer
from validator.store.database import Row
from validator.store.idempotency import key_id_of
from validator.store.instruction import Duty, Instruction, Outcome
from validator.store.rows import pack, unpack

APPROVAL = "approval"
"""Stands in the `wait` column for a wait whose kind depends on whether the deadline has passed."""

_TRANSFER = """sender TEXT, receiver TEXT, amount TEXT, admin TEXT, instrument TEXT,
    execute_before BIGINT, meta TEXT, signed_by_sender INTEGER, leaves_account INTEGER,
    operation TEXT, unsupported TEXT, grant_hash TEXT"""
PROGRESS_COLUMNS = """id TEXT, contract_id TEXT, duty TEXT, refusal TEXT, certified INTEGER,
    certification TEXT, rejection TEXT, is_held INTEGER, changed_in BIGINT, changed_by TEXT"""
OPEN_COLUMNS = f"""{PROGRESS_COLUMNS}, interface TEXT, created_at BIGINT, created_by TEXT,
    wait TEXT, needs_us INTEGER, has_agent_keys INTEGER, contract_bytes BIGINT, {_TRANSFER}"""
ENDED_COLUMNS = f"""id BYTEA, contract_id BYTEA, certified INTEGER, certification BYTEA,
    rejection BYTEA, interface TEXT, created_at BIGINT, created_by BYTEA,
    outcome TEXT, ended_at BIGINT, ended_by BYTEA, idempotency_key BYTEA, {_TRANSFER}"""

_KEPT_KEYS = X402_PAYMENT, GRANT, REQUEST
_HASH = re.compile("[0-9a-f]{64}")
# It escapes all but ASCII, so that a database with any encoding can hold any text of the ledger's.
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def progress_of(instruction: Instruction) -> Row:
    """The first columns of an open row, which are all that can change."""
    each = instruction
    return (
        *(each.id, each.contract_id, each.duty and each.duty.value, each.refusal),
        *(int(each.certified), each.certification, each.rejection, int(each.is_held)),
        *(each.changed_in, each.changed_by),
    )


def open_row(each: Instruction) -> Row:
    wait = APPROVAL if each.duty is Duty.APPROVE else each.wait.value
    return (
        *progress_of(each),
        *(each.interface, each.created_at, each.created_by),
        *(wait, int(each.needs_us), int(has_agent_keys(each.transfer.meta)), each.contract_bytes),
        *_transfer_row(each.transfer, _to_json(each.transfer.meta)),
    )


def read_open(row: Row) -> Instruction:
    return Instruction(
        id=row[0],
        contract_id=row[1],
        duty=row[2] and Duty(row[2]),
        refusal=row[3],
        certified=bool(row[4]),
        certification=row[5],
        rejection=row[6],
        is_held=bool(row[7]),
        changed_in=row[8],
        changed_by=row[9],
        interface=row[10],
        created_at=row[11],
        created_by=row[12],
        contract_bytes=row[16],
        transfer=_read_transfer(row[17:]),
    )


def ended_row(each: Instruction, *, with_whole_meta: bool = False) -> Row:
    meta = each.transfer.meta
    kept = meta if with_whole_meta else {key: meta[key] for key in _KEPT_KEYS if key in meta}
    return (
        pack(each.id),
        None if each.contract_id == each.id else pack(each.contract_id),
        int(each.certified),
        each.certification and pack(each.certification),
        each.rejection and pack(each.rejection),
        *(each.interface, each.created_at, pack(each.created_by)),
        *(str(each.outcome), each.ended_at, pack(each.ended_by or "")),
        key_id_of(each.transfer),
        *_transfer_row(each.transfer, _to_json(kept)),
    )


def read_ended(row: Row) -> Instruction:
    return Instruction(
        id=unpack(row[0]),
        contract_id=unpack(row[1] or row[0]),
        certified=bool(row[2]),
        certification=row[3] and unpack(row[3]),
        rejection=row[4] and unpack(row[4]),
        interface=row[5],
        created_at=row[6],
        created_by=unpack(row[7]),
        outcome=Outcome(row[8]),
        ended_at=row[9],
        ended_by=unpack(row[10]),
        transfer=_read_transfer(row[12:]),
    )


def _transfer_row(each: Transfer, meta: str) -> Row:
    grant = each.meta.get(GRANT)
    return (
        *(each.sender, each.receiver, each.amount, each.instrument.admin, each.instrument.id),
        *(each.execute_before, meta, int(each.signed_by_sender), int(each.leaves_account)),
        *(each.operation, each.unsupported, grant if grant and _HASH.fullmatch(grant) else None),
    )


def _read_transfer(row: Row) -> Transfer:
    return Transfer(
        sender=row[0],
        receiver=row[1],
        amount=row[2],
        instrument=Instrument(row[3], row[4]),
        execute_before=row[5],
        meta=json.loads(row[6]),
        signed_by_sender=bool(row[7]),
        leaves_account=bool(row[8]),
        operation=row[9],
        unsupported=row[10],
    )
