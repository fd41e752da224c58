"""Stored verdicts as people ask about them: listed, and judged again with every check."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from validator.audit.cases import check_case
from validator.mandates import Bundle, Instrument, Intent, Malformed
from validator.mandates.amounts import from_units, show_amount
from validator.mandates.times import parse_instant
from validator.rules import Check, Transfer, Verdict
from validator.rules.verdict import AMOUNT_NAMES
from validator.runtime.errors import Unknown
from validator.store import Instruction, Outcome, StoredVerdict, Transaction
from validator.store.instruction import Wait
from validator.store.verdicts import stored_bundle

EDITED = "its evidence has been edited: it no longer has its hash"
WAITS = {
    Wait.VERDICT: "waits for its verdict",
    Wait.LEDGER: "waits for the ledger to take its verdict",
    Wait.MERCHANT: "is held until its merchant settles it",
    Wait.COUNTERPARTY: "waits for its sender or its receiver",
}
_OUTCOMES = {
    None: "open",
    Outcome.COMPLETED: "settled",
    Outcome.FAILED: "returned",
    Outcome.UNREADABLE: "unreadable",
}
_ENDINGS = {
    Outcome.COMPLETED: "settled: the receiver has the funds",
    Outcome.FAILED: "was returned: the sender has its funds back",
    Outcome.UNREADABLE: "ended in a way that cannot be read, and counts as settled",
}


@dataclass(frozen=True)
class Entry:
    """A verdict, with what it is about."""

    hash: str
    verdict: StoredVerdict
    instruction: Instruction | None
    payer: str | None
    """The sender's enrolled DID. The meta's is only a claim."""
    payee: str | None = None

    @property
    def decision(self) -> str:
        if self.verdict.shadow:
            return "let through"
        return "rejected" if self.verdict.reason else "certified"

    @property
    def outcome(self) -> str:
        return _OUTCOMES[self.instruction.outcome if self.instruction else Outcome.UNREADABLE]

    @property
    def purpose(self) -> str:
        """Its intent's description, which may be anyone's text."""
        with suppress(ValueError, LookupError, TypeError):
            return Bundle.parse(stored_bundle(self.verdict.record) or b"").body(Intent).description
        return ""


@dataclass(frozen=True)
class Explanation:
    instruction: Instruction
    payer: str | None
    payee: str | None
    fate: str
    entries: list[Entry]
    """Oldest first. A rejection supersedes a certification."""


def entries(tx: Transaction, hashes: Sequence[str]) -> list[Entry]:
    verdicts = tx.verdicts.among(hashes)
    instructions = tx.instructions.among({each.instruction for each in verdicts.values()})
    transfers = [each.transfer for each in instructions.values()]
    enrolled = tx.enrolments.of_parties({p for t in transfers for p in (t.sender, t.receiver)})
    dids = {party: each.did for party, each in enrolled.items()}
    listed = []
    for hash in filter(verdicts.__contains__, hashes):
        instruction = instructions.get(verdicts[hash].instruction)
        payer = dids.get(instruction.transfer.sender) if instruction else None
        payee = dids.get(instruction.transfer.receiver) if instruction else None
        listed.append(Entry(hash, verdicts[hash], instruction, payer, payee))
    return listed


def explain(tx: Transaction, id: str) -> list[Explanation]:
    """`id` is a contract's or an update's, or the hash of a payment or a verdict."""
    id = id.strip().lower()
    named = tx.history.instructions_named(id) if id.isascii() and id.isalnum() else []
    found = {each.id: each for each in map(tx.instructions.of_contract, named) if each}
    if not found and (started := started_by_request(tx, id)):
        found = {started.id: started}
    if not found:
        raise Unknown("the store knows no instruction, update, payment or verdict with that id")
    return [_explanation(tx, each) for each in found.values()]


def started_by_request(tx: Transaction, id: str) -> Instruction | None:
    """By the id that `/v1/payments` gave, which at the gate is not the instruction's own."""
    is_id = re.fullmatch("[0-9a-f]{64}", id)
    owner = tx.idempotency_keys.owner(bytes.fromhex(id)) if is_id else None
    return tx.instructions.of_contract(owner) if owner else None


def _explanation(tx: Transaction, instruction: Instruction) -> Explanation:
    transfer, wait = instruction.transfer, tx.instructions.wait_of(instruction.id)
    enrolled = tx.enrolments.of_parties({transfer.sender, transfer.receiver})
    payer, payee = (enrolled.get(each) for each in (transfer.sender, transfer.receiver))
    return Explanation(
        instruction,
        payer.did if payer else None,
        payee.did if payee else None,
        WAITS[wait] if wait else _ENDINGS[instruction.outcome or Outcome.UNREADABLE],
        entries(tx, tx.history.verdicts_on(instruction.id)),
    )


def judge_again(entry: Entry) -> Verdict:
    """Raises `Malformed`, saying how, unless all that is stored of it agrees with its evidence."""
    if (stored := entry.verdict).hash != entry.hash:
        raise Malformed(EDITED)
    verdict, case = check_case(stored.record), json.loads(stored.record)
    if verdict.reason != stored.reason:
        was, now = (each.reason or "certify" for each in (stored, verdict))
        raise Malformed(f"it is stored as {was}, and its evidence gives {now}")
    if stored.shadow and not verdict.reason:
        raise Malformed("it is stored as let through, and its evidence certifies it")
    named = case.get("instruction"), parse_instant(case["now"]), verdict.valid_until
    if named != (stored.instruction, stored.judged_at, stored.valid_until):
        raise Malformed("it is stored for another instruction or time than its evidence names")
    if entry.instruction:
        ours, judged = entry.instruction.transfer, case["transfer"]
        terms = [judged[name] for name in ("sender", "receiver", "amount")]
        if [*terms, Instrument(**judged["instrumentId"])] != terms_of(ours):
            raise Malformed("its instruction is stored with other terms than its evidence has")
    return verdict


def terms_of(transfer: Transfer) -> list[object]:
    return [transfer.sender, transfer.receiver, transfer.amount, transfer.instrument]


def show_units(units: int, symbol: str, decimals: int) -> str:
    return show_amount(from_units(units, decimals), symbol)


def compared(check: Check, symbol: str, decimals: int) -> Iterator[tuple[str, str]]:
    """The values of a check by name, with its amounts as people write them."""
    plain: Any = check.to_json()["compared"]
    for name, value in plain.items():
        if name in AMOUNT_NAMES and type(units := check.compared[name]) is int:
            yield name, show_units(units, symbol, decimals)
        elif value not in (None, []):
            yield name, ", ".join(map(str, value)) if isinstance(value, list) else str(value)
