"""Where a payment stands. Each function is one store transaction, and may raise `Refusal`.

    held -> ordered -> completed on the ledger -> its success handed out

Until it is ordered, a refusal is safe, since no certification is sent. From then on only the
ledger can say that it has failed.
"""

from dataclasses import dataclass
from typing import NamedTuple

from validator.mandates import AgentMeta, Malformed
from validator.mandates.amounts import to_units
from validator.mandates.meta import GRANT
from validator.mandates.times import SECOND
from validator.rules import Reason, Transfer
from validator.store import Instruction, Outcome, Transaction
from validator.store.payments import Payment
from validator.x402 import refusals
from validator.x402.intents import Intent
from validator.x402.receipts.stark import Proven
from validator.x402.refusals import EXPIRED, Refusal


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A merchant's claim to a payment, whose intent is its payer's own."""

    intent: Intent
    hash: str
    sender: str
    decimals: int
    receipt_format: str
    requires_format: bool
    key: str | None
    """The hash of the idempotency key."""


class Held(NamedTuple):
    payment: Payment
    instruction: Instruction


def find(claim: Claim, now: int, tx: Transaction) -> Held | None:
    """The payment, if it can still buy a response. `None` while that is not known."""
    payment = tx.payments.find(claim.sender, claim.hash)
    instruction = tx.instructions.get(payment.instruction) if payment else None
    if payment and instruction and payment.is_ordered:
        if payment.answer:
            _require_same_caller(claim, payment)
        if instruction.outcome is Outcome.FAILED:
            raise _failure(tx, instruction)
        return Held(payment, instruction)
    if tx.position.hold:
        return None
    if instruction and instruction.certified:
        raise refusals.replayed()  # By an order that was lost with a store.
    if instruction and (instruction.rejection or instruction.outcome):
        raise _failure(tx, instruction)
    if now >= (claim.intent.issued_at + claim.intent.accepted.maxTimeoutSeconds) * SECOND:
        raise Refusal(EXPIRED, "the intent is older than maxTimeoutSeconds")
    if not payment or not instruction or not instruction.certification:
        return None
    if (submission := tx.submissions.get(instruction.id)) and (
        not submission.hash or submission.awaits_cosignature
    ):
        return None
    if not _is_as_intended(instruction.transfer, claim):
        raise Refusal("transfer_mismatch", "the transfer is not the one that the intent describes")
    for grant in tx.grants.chain(claim.intent.grant_hash):
        # The rules allow a transfer from before a revocation. Its intent must say so too.
        is_later = grant.revoked_at and claim.intent.issued_at * SECOND > grant.revoked_at
        if is_later and tx.revocations.among([grant.hash]):
            raise refusals.rejected(Reason.GRANT_REVOKED)
    if not (submission.is_direct if submission else payment.completes):
        raise Refusal("preapproval_missing", "the merchant has not preapproved this instrument")
    return Held(payment, instruction)


def order(claim: Claim, now: int, tx: Transaction) -> Held | None:
    """As `find`, and let the certifier send its certification."""
    if (held := find(claim, now, tx)) and not held.payment.is_ordered:
        tx.payments.order(held.instruction.id)
    return held


def hand_out(claim: Claim, answer: str, proven: Proven | None, tx: Transaction) -> str:
    """The success of a completed payment: this one, or the one that the same caller got before."""
    if not (payment := tx.payments.find(claim.sender, claim.hash)) or not payment.is_ordered:
        raise refusals.pending()  # The store has just been restored.
    if payment.answer:
        _require_same_caller(claim, payment)
        return payment.answer
    tx.payments.answer(payment.instruction, answer, claim.key)
    if proven:
        tx.payments.keep_proof(proven.hash, proven.proof)
    return answer


def _require_same_caller(claim: Claim, payment: Payment) -> None:
    if not claim.key or claim.key != payment.answered_to:
        raise refusals.replayed()


def _failure(tx: Transaction, instruction: Instruction) -> Refusal:
    verdict = tx.verdicts.latest_on(instruction) if instruction.rejection else None
    if verdict and verdict.reason:
        return refusals.rejected(verdict.reason)
    return Refusal("transfer_withdrawn", "the transfer has ended, and nothing was paid")


def _is_as_intended(transfer: Transfer, claim: Claim) -> bool:
    terms = claim.intent.accepted
    try:
        meta, amount = AgentMeta.parse(transfer.meta), to_units(transfer.amount, claim.decimals)
    except Malformed:  # Shadow mode lets these through.
        return False
    return (
        meta.principal_did == claim.intent.payer
        and transfer.receiver == terms.payTo
        and transfer.instrument == terms.extra.instrumentId.instrument
        and amount == terms.amount
        and transfer.meta.get(GRANT) == claim.intent.grant_hash
    )
