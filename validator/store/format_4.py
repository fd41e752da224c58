"""The step from format 3 to format 4, which stores evidence once and ended instructions compactly.

It writes its rows with the code that writes format 4 today. A later format that changes how rows
are written must leave this step a copy of that code.
"""

import json
from collections.abc import Iterator
from itertools import accumulate, groupby
from typing import Any

from validator.mandates import Bundle, Instrument
from validator.mandates.meta import relevant_part
from validator.rules import Transfer
from validator.store.database import Database
from validator.store.instruction import Duty, Instruction, Outcome
from validator.store.instruction_rows import OPEN_COLUMNS, open_row
from validator.store.rows import Inserts
from validator.store.transaction import Transaction
from validator.store.verdicts import Draft, Summary

_PAGE = 200
_PAGE_BYTES = 4_000_000
_TRANSFER = """sender TEXT NOT NULL,
    receiver TEXT NOT NULL,
    amount TEXT NOT NULL,
    admin TEXT NOT NULL,
    instrument TEXT NOT NULL,
    execute_before BIGINT NOT NULL,
    meta TEXT NOT NULL,
    signed_by_sender INTEGER NOT NULL,
    leaves_account INTEGER NOT NULL,
    operation TEXT NOT NULL,
    unsupported TEXT,
    grant_hash TEXT"""
_TABLES = f"""
DROP TABLE listings;
ALTER TABLE verdicts RENAME TO verdicts_3;
ALTER TABLE bundles RENAME TO bundles_3;
ALTER TABLE instructions RENAME TO instructions_3;
CREATE TABLE open_instructions (
    id TEXT PRIMARY KEY,
    contract_id TEXT NOT NULL,
    duty TEXT,
    refusal TEXT,
    certified INTEGER NOT NULL,
    certification TEXT,
    rejection TEXT,
    is_held INTEGER NOT NULL,
    changed_in BIGINT NOT NULL,
    changed_by TEXT NOT NULL,
    interface TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    created_by TEXT NOT NULL,
    wait TEXT NOT NULL,
    needs_us INTEGER NOT NULL,
    has_agent_keys INTEGER NOT NULL,
    {_TRANSFER}
);
CREATE TABLE ended_instructions (
    id BYTEA PRIMARY KEY,
    contract_id BYTEA,
    certified INTEGER NOT NULL,
    certification BYTEA,
    rejection BYTEA,
    interface TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    created_by BYTEA NOT NULL,
    outcome TEXT NOT NULL,
    ended_at BIGINT,
    ended_by BYTEA NOT NULL,
    idempotency_key BYTEA,
    {_TRANSFER}
);
CREATE TABLE verdicts (
    hash BYTEA PRIMARY KEY,
    instruction BYTEA NOT NULL,
    reason TEXT,
    judged_at BIGINT NOT NULL,
    valid_until BIGINT,
    shadow INTEGER NOT NULL,
    sender_id BIGINT NOT NULL,
    base BYTEA,
    bundle BYTEA,
    record BYTEA NOT NULL,
    ending TEXT NOT NULL
);
CREATE TABLE evidence (
    hash BYTEA PRIMARY KEY,
    base BYTEA,
    content BYTEA NOT NULL,
    is_handed_in INTEGER NOT NULL
);
CREATE TABLE bundles (
    hash BYTEA NOT NULL,
    owner TEXT NOT NULL,
    principal TEXT,
    root TEXT NOT NULL,
    delegation_root TEXT,
    intent_root TEXT,
    nonce TEXT,
    expires_at BIGINT NOT NULL,
    received_at BIGINT NOT NULL,
    PRIMARY KEY (hash, owner)
);
CREATE TABLE used_delegations (
    root TEXT PRIMARY KEY,
    bundle BYTEA NOT NULL,
    received_at BIGINT NOT NULL
);
CREATE TABLE idempotency_keys (id BYTEA PRIMARY KEY, instruction BYTEA NOT NULL);
CREATE TABLE inherited_revocations (
    subject TEXT NOT NULL,
    signer TEXT NOT NULL,
    agent TEXT NOT NULL,
    PRIMARY KEY (subject, agent)
);
CREATE TABLE archives (id TEXT PRIMARY KEY, path TEXT NOT NULL);
ALTER TABLE grants ADD COLUMN parent TEXT;
ALTER TABLE grants ADD COLUMN single_use INTEGER NOT NULL DEFAULT 0
"""
_SHOWN = "sender, receiver, amount, admin, instrument, created_at"
_INDEXES = f"""
DROP TABLE verdicts_3;
DROP TABLE bundles_3;
DROP TABLE instructions_3;
DROP INDEX payments_by_order;
DELETE FROM contracts WHERE id = instruction;
CREATE INDEX contracts_by_instruction ON contracts (instruction);
CREATE INDEX steps_by_instruction ON steps (instruction);
CREATE INDEX open_by_change ON open_instructions (changed_in, created_at, id) WHERE needs_us = 1;
CREATE INDEX open_by_deadline ON open_instructions (execute_before) WHERE needs_us = 1;
CREATE INDEX open_by_wait ON open_instructions (wait, created_at, execute_before);
CREATE INDEX open_by_creation ON open_instructions (created_by);
CREATE INDEX open_by_grant ON open_instructions (grant_hash) WHERE grant_hash IS NOT NULL;
CREATE INDEX unlanded ON open_instructions (rejection)
    WHERE certification IS NOT NULL AND certified = 0;
CREATE INDEX ended_by_creation ON ended_instructions (created_by);
CREATE INDEX ended_by_ending ON ended_instructions (ended_by);
CREATE INDEX ended_by_grant ON ended_instructions (grant_hash) WHERE grant_hash IS NOT NULL;
CREATE INDEX verdicts_by_time ON verdicts (judged_at, hash);
CREATE INDEX verdicts_by_instruction ON verdicts (instruction);
CREATE INDEX verdicts_by_sender ON verdicts (sender_id, judged_at);
CREATE INDEX verdicts_by_bundle ON verdicts (bundle) WHERE bundle IS NOT NULL;
CREATE INDEX rejections ON verdicts (judged_at) WHERE reason IS NOT NULL;
CREATE INDEX rejections_by_sender ON verdicts (sender_id, judged_at) WHERE reason IS NOT NULL;
CREATE INDEX rejections_by_reason ON verdicts (reason, judged_at) WHERE reason IS NOT NULL;
CREATE INDEX evidence_by_base ON evidence (base) WHERE base IS NOT NULL;
CREATE INDEX bundles_by_owner ON bundles (owner);
CREATE INDEX bundles_by_delegation ON bundles (delegation_root, received_at);
CREATE INDEX used_delegations_by_bundle ON used_delegations (bundle);
CREATE INDEX grants_by_parent ON grants (parent);
CREATE VIEW instructions AS
    SELECT {_SHOWN}, NULL AS outcome, CAST(NULL AS BIGINT) AS ended_at, meta FROM open_instructions
    UNION ALL SELECT {_SHOWN}, outcome, ended_at, meta FROM ended_instructions
"""
_INSTRUCTION_COLUMNS = """id, contract_id, interface, duty, refusal, certified, certification,
    rejection, outcome, ended_at, ended_by, created_at, created_by, sender, receiver, amount, admin,
    instrument, execute_before, meta, signed_by_sender, leaves_account, operation, unsupported"""
_PLAIN_TERMS = "sender", "receiver", "amount", "execute_before", "operation", "unsupported"
_IS_HELD = "EXISTS (SELECT 1 FROM payments WHERE instruction = id AND order_number IS NULL)"
_OPEN_COLUMNS = OPEN_COLUMNS.replace(" contract_bytes BIGINT,", "")  # Format 6 adds that.


def _names(columns: str) -> list[str]:
    return [each.split()[0] for each in columns.split(",")]


def migrate(database: Database) -> None:
    database.run_script(_TABLES)
    tx, open_rows = Transaction(database), Inserts(database, "open_instructions", _OPEN_COLUMNS)
    for *row, is_held in _rows(
        database, "instructions_3", f"{_INSTRUCTION_COLUMNS}, {_IS_HELD}", "meta"
    ):
        names = _INSTRUCTION_COLUMNS.replace(",", " ").split()
        instruction = _instruction(dict(zip(names, row, strict=True)), is_held=bool(is_held))
        if instruction.outcome:
            tx.instructions.save(instruction, with_whole_meta=True)
        else:
            values = dict(zip(_names(OPEN_COLUMNS), open_row(instruction), strict=True))
            open_rows.put(tuple(values[name] for name in _names(_OPEN_COLUMNS)))
    sender = "(SELECT sender FROM instructions_3 WHERE id = instruction)"
    columns = f"hash, instruction, reason, judged_at, valid_until, shadow, record, {sender}"
    for hash, id, reason, at, until, shadow, record, party in _rows(
        database, "verdicts_3", columns, "record"
    ):
        # Under the hash and with the reason that it has, so that `audit` still finds any edit.
        summary = Summary(hash, id, reason, at, until, bool(shadow))
        tx.verdicts.add_uncounted(summary, party or "", Draft.whole(record), "")
    for uri, content in _rows(database, "bundles_3", "uri, content", "content"):
        owners = database.all("SELECT owner, received_at FROM bundles_3 WHERE uri = ?", uri)
        for owner, at in owners:
            tx.bundles.put(uri, content, Bundle.parse(content).bodies(), owner=owner, now=at)
    for hash, owner in _rows(database, "grants", "hash, owner", "signed"):
        tx.grants.put(tx.grants.chain(hash)[-1], owner)
    database.run_script(_INDEXES)


def _rows(database: Database, table: str, columns: str, largest: str) -> Iterator[Any]:
    """In the order of the first column, a few megabytes at a time. One row can have three."""
    key, last = columns.partition(",")[0], ""
    sizes = f"SELECT {key}, length({largest}) FROM {table} WHERE {key} > ? ORDER BY 1 LIMIT {_PAGE}"
    while page := database.all(sizes, last):
        totals = accumulate(size for _, size in page)
        for _, group in groupby(
            zip(page, totals, strict=True), lambda each: each[1] // _PAGE_BYTES
        ):
            keys = [row[0] for row, _ in group]
            rows = database.all(f"SELECT {columns} FROM {table} WHERE {key} IN ?", keys)
            database.caches.clear()
            yield from rows
        last = page[-1][0]


def _instruction(row: dict[str, Any], *, is_held: bool) -> Instruction:
    meta = json.loads(row.pop("meta"))
    transfer = Transfer(
        instrument=Instrument(row.pop("admin"), row.pop("instrument")),
        # The stream's next step will show an open one's meta in today's form.
        meta=meta if row["outcome"] else relevant_part(meta),
        signed_by_sender=bool(row.pop("signed_by_sender")),
        leaves_account=bool(row.pop("leaves_account")),
        **{name: row.pop(name) for name in _PLAIN_TERMS},
    )
    row |= {"duty": row["duty"] and Duty(row["duty"]), "certified": bool(row["certified"])}
    row["outcome"] = row["outcome"] and Outcome(row["outcome"])
    return Instruction(transfer=transfer, is_held=is_held, **row)
