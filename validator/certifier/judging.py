"""Judging against the store. The daemon and `check` both come through here."""

from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256

from validator.certifier.gather import Gathered
from validator.mandates import AgentMeta, Bundle, Cart, Intent, Malformed
from validator.mandates.dids import canonical_did
from validator.mandates.grants import Grant
from validator.mandates.meta import GRANT, X402_PAYMENT
from validator.rules import (
    Evidence,
    Policy,
    Reason,
    Stage,
    Total,
    Transfer,
    Verdict,
    Wanted,
    check_limits,
    judge,
)
from validator.rules.inputs import FirstPayment
from validator.rules.limits import nullifier_total
from validator.store import Transaction
from validator.store.idempotency import key_id_of

# A cached document may predate a new key or a resumption, so it alone never causes these.
_NEEDS_FRESH_DOCUMENTS = {
    Reason.REVOKED,
    Reason.CONTROLLER_MISMATCH,
    Reason.DELEGATION_UNAUTHORIZED,
    Reason.SIGNATURE_INVALID,
    Reason.INTENT_UNAUTHORIZED,
    Reason.GRANT_UNAUTHORIZED,
    Reason.GRANT_REVOKED,
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Question:
    transfer: Transfer
    gathered: Gathered
    policy: Policy
    now: int
    stage: Stage = Stage.NEW
    instruction: str = ""
    recorded_at: int | None = None
    first_payment: FirstPayment | None = None
    """A case states it. Otherwise the store is asked."""

    @property
    def payment(self) -> str:
        """What a grant's nonce is bound to: its x402 intent, or else its instruction."""
        name = self.transfer.meta.get(X402_PAYMENT) or self.instruction
        return sha256(name.encode()).hexdigest()


@dataclass(frozen=True, slots=True)
class Judgement:
    """A verdict, and everything that it was made from."""

    question: Question
    verdict: Verdict
    evidence: Evidence
    spent: dict[Total, int]
    """What counted against each limit."""
    taken_nonce: bytes | None
    """The cart's nonce, if it was taken already."""


def ask(tx: Transaction, question: Question) -> Judgement | Wanted:
    """Judge, and change nothing."""
    evidence = _evidence(tx, question)
    verdict = judge(question.transfer, evidence, question.policy, question.now, question.stage)
    if isinstance(verdict, Wanted):
        return verdict
    gathered = question.gathered
    if verdict.reason in _NEEDS_FRESH_DOCUMENTS and (cached := gathered.older_than(gathered.began)):
        return Wanted(cached)
    if question.stage is not Stage.NEW or not verdict.reservation:
        return Judgement(question, verdict, evidence, {}, None)
    nonce = verdict.reservation.nonce
    taken_nonce = nonce if nonce and tx.totals.is_taken(nonce) else None
    spent = {
        limit.total: tx.totals.spending(limit.total.id, question.now, limit.period).counted
        for limit in verdict.limits
    }
    if leaf := grant_in(evidence):
        is_anothers = tx.grants.bound_to(leaf.nullifier) not in (None, question.payment)
        spent[nullifier_total(leaf.nullifier)] += is_anothers
    verdict = check_limits(verdict, nonce_taken=bool(taken_nonce), spent=spent)
    return Judgement(question, verdict, evidence, spent, taken_nonce)


def grant_in(evidence: Evidence) -> Grant | None:
    signed = evidence.grants[-1].signed if evidence.grants else None
    return signed.grant if signed else None


def _evidence(tx: Transaction, question: Question) -> Evidence:
    """What the store knows about everyone and everything that the payment names."""
    dids, roots = _named(question)
    if sender := tx.enrolments.of_party(question.transfer.sender):
        dids.update(filter(None, [sender.did, sender.controller]))
    grants = tx.grants.chain(question.transfer.meta.get(GRANT))
    roots.update(each.hash for each in grants)
    dids.update(each.signed.grant.delegator for each in grants if each.signed)
    return Evidence(
        grants=grants,
        first_payment=question.first_payment or _first_payment(tx, question),
        recorded_at=question.recorded_at,
        enrolments=tuple(tx.enrolments.of_dids(dids)),
        revocations=tx.revocations.among({*map(canonical_did, dids), *roots}),
        identities=question.gathered.identities,
        bundle=question.gathered.bundle,
    )


def _first_payment(tx: Transaction, question: Question) -> FirstPayment | None:
    key = key_id_of(question.transfer)
    owner = tx.idempotency_keys.owner(key) if key else None
    first = tx.instructions.of_contract(owner) if owner and owner != question.instruction else None
    if not first or first.id == question.instruction:
        return None
    return FirstPayment(first.id, first.transfer.terms)


def _named(question: Question) -> tuple[set[str], set[str]]:
    """The DIDs and roots in the meta and the bundle. Refusing malformed ones is for the rules."""
    try:
        meta = AgentMeta.parse(question.transfer.meta)
    except Malformed:
        return set(), set()
    dids = [meta.principal_did, meta.controller_did, meta.mandate_issuer]
    roots = [meta.delegation_root, meta.intent_mandate_root, meta.cart_mandate_root]
    if isinstance(question.gathered.bundle, bytes):
        with suppress(Malformed):
            bundle = Bundle.parse(question.gathered.bundle)
            with suppress(Malformed):
                dids.append(bundle.body(Cart).counterparty_did)
            if signature := bundle.signature(Intent):
                dids.append(signature.signer)
    return set(filter(None, dids)), {root.hex() for root in roots if root}
