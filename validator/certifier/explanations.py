"""Stored verdicts as people ask about them: listed, and judged again with every check."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from validator.certifier.cases import check_case
from validator.certifier.errors import Unknown
from validator.certifier.records import stored_bundle
from validator.mandates import Bundle, Intent, Malformed
from validator.mandates.times import parse_instant
from validator.rules import Verdict
from validator.store import Instruction, Outcome, StoredVerdict, Transaction
from validator.store.instructions import Wait

WAITS = {
    Wait.VERDICT: "waits for its verdict",
    Wait.LEDGER: "waits for the ledger to take its verdict",
    Wait.MERCHANT: "is held until its merchant settles it",
    Wait.COUNTERPARTY: "waits for its sender or its receiver",
}
_ENDINGS = {
    Outcome.COMPLETED: "settled: the receiver has the funds",
    Outcome.FAILED: "ended unpaid: the sender has its funds back",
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

    @property
    def decision(self) -> str:
        if self.verdict.shadow:
            return "let through"
        return "rejected" if self.verdict.reason else "certified"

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
    payers = tx.enrolments.of_parties({each.transfer.sender for each in instructions.values()})
    listed = []
    for hash in filter(verdicts.__contains__, hashes):
        instruction = instructions.get(verdicts[hash].instruction)
        payer = payers.get(instruction.transfer.sender) if instruction else None
        listed.append(Entry(hash, verdicts[hash], instruction, payer.did if payer else None))
    return listed


def explain(tx: Transaction, id: str) -> list[Explanation]:
    """`id` is a contract's or an update's, or the hash of a payment or a verdict."""
    id = id.strip().lower()
    named = tx.history.instructions_named(id) if id.isascii() and id.isalnum() else []
    found = {each.id: each for each in map(tx.instructions.of_contract, named) if each}
    if not found:
        raise Unknown("the store knows no instruction, update, payment or verdict with that id")
    return [_explanation(tx, each) for each in found.values()]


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


def judge_again(hash: str, stored: StoredVerdict) -> Verdict:
    """Raises `Malformed`, saying how, unless the stored verdict is whole and comes out the same."""
    if stored.hash != hash:
        raise Malformed("its evidence has been edited: it no longer has its hash")
    verdict, case = check_case(stored.record), json.loads(stored.record)
    if verdict.reason != stored.reason:
        was, now = (each.reason or "certify" for each in (stored, verdict))
        raise Malformed(f"it is stored as {was}, and its evidence gives {now}")
    if (case.get("instruction"), parse_instant(case["now"])) != (
        stored.instruction,
        stored.judged_at,
    ):
        raise Malformed("it is stored for another instruction or time than its evidence names")
    return verdict
