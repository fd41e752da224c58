"""Putting a payment to the rules, with what the store knows. The daemon and `check` both use this.

It has three parts, so that only the last needs the store's lock: `read_evidence`, `judge_question`
and `apply_limits`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple

from validator.certifier.gather import Gathered
from validator.mandates import AgentMeta, Bundle, Cart, Intent, Malformed
from validator.mandates.dids import canonical_did
from validator.mandates.grants import Grant
from validator.mandates.meta import GRANT, X402_PAYMENT, has_agent_keys
from validator.rules import (
    Enrolment,
    Evidence,
    Policy,
    Profile,
    Reason,
    RegisteredGrant,
    Revocation,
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

# A cached document may predate a new key or a resumption, so a payment is never rejected for these
# reasons on a cached document alone.
_NEEDS_FRESH_DOCUMENTS = {
    Reason.REVOKED,
    Reason.CONTROLLER_MISMATCH,
    Reason.DELEGATION_UNAUTHORIZED,
    Reason.SIGNATURE_INVALID,
    Reason.INTENT_UNAUTHORIZED,
    Reason.GRANT_UNAUTHORIZED,
    Reason.GRANT_REVOKED,
}


@dataclass(slots=True, kw_only=True)
class Question:
    transfer: Transfer
    gathered: Gathered
    policy: Policy
    now: int
    stage: Stage = Stage.NEW
    instruction: str = ""
    recorded_at: int | None = None
    first_payment: FirstPayment | None = None
    """Set when a case file states the first payment. Otherwise the store is asked."""

    @property
    def payment(self) -> str:
        """What a grant's nonce is bound to: its x402 intent, or else its instruction."""
        name = self.transfer.meta.get(X402_PAYMENT) or self.instruction
        return sha256(name.encode()).hexdigest()


class StoredEvidence(NamedTuple):
    """What the store knows about everyone and everything that a payment names."""

    enrolments: tuple[Enrolment, ...]
    revocations: frozenset[Revocation]
    grants: tuple[RegisteredGrant, ...]
    first_payment: FirstPayment | None
    signers: frozenset[str]
    """The canonical DIDs whose documents the rules may ask for."""

    @property
    def grant(self) -> Grant | None:
        signed = self.grants[-1].signed if self.grants else None
        return signed.grant if signed else None


class Judgement(NamedTuple):
    """A verdict, and everything that it was made from."""

    question: Question
    evidence: StoredEvidence
    verdict: Verdict
    spent: tuple[tuple[Total, int], ...] = ()
    """What counted against each limit."""
    taken_nonce: bytes | None = None
    """The cart's nonce, if it was taken already."""

    @property
    def needs_limits(self) -> bool:
        return self.question.stage is Stage.NEW and self.verdict.reservation is not None


def ask(tx: Transaction, question: Question) -> Judgement | Wanted:
    """Read the evidence, judge and apply the limits for one payment, without changing anything."""
    answer = judge_question(question, *read_evidence(tx, [question]))
    return apply_limits(tx, answer) if isinstance(answer, Judgement) else answer


def want_evidence(tx: Transaction, transfers: Sequence[Transfer]) -> None:
    tx.enrolments.want(parties=(each.sender for each in transfers))
    tx.idempotency_keys.want(map(key_id_of, transfers))


def read_evidence(tx: Transaction, questions: Sequence[Question]) -> list[StoredEvidence]:
    """Each kind of row is read for all the questions at once."""
    want_evidence(tx, [each.transfer for each in questions])
    tx.fetch()
    cited = [_cited_grant(tx, each) for each in questions]
    tx.grants.want_chains(filter(None, cited))
    chains = [tx.grants.chain(hash) if hash else () for hash in cited]
    names = [_names_in(tx, each, chain) for each, chain in zip(questions, chains, strict=True)]
    tx.enrolments.want(dids=(did for each in names for did in each.dids))
    tx.revocations.want(subject for each in names for subject in each.subjects)
    tx.fetch()
    return [
        StoredEvidence(
            tuple(tx.enrolments.of_dids(named.dids)),
            tx.revocations.among(named.subjects),
            chain,
            question.first_payment or _first_payment(tx, question),
            named.signers,
        )
        for question, chain, named in zip(questions, chains, names, strict=True)
    ]


def judge_question(question: Question, stored: StoredEvidence) -> Judgement | Wanted:
    """Apply every rule that needs no running total. It does no I/O."""
    gathered = question.gathered
    evidence = Evidence(
        enrolments=stored.enrolments,
        revocations=stored.revocations,
        identities=gathered.identities,
        bundle=gathered.bundle,
        grants=stored.grants,
        recorded_at=question.recorded_at,
        first_payment=stored.first_payment,
    )
    verdict = judge(question.transfer, evidence, question.policy, question.now, question.stage)
    if isinstance(verdict, Wanted):
        return verdict
    if verdict.reason in _NEEDS_FRESH_DOCUMENTS and (cached := gathered.older_than(gathered.began)):
        return Wanted(cached)
    return Judgement(question, stored, verdict)


def want_limits(tx: Transaction, judgements: Sequence[Judgement]) -> None:
    limited = [each for each in judgements if each.needs_limits]
    tx.totals.want_to_reserve(
        {j.question.instruction: j.verdict.reservation for j in limited if j.verdict.reservation}
    )
    tx.totals.want_spending(
        (limit.total.id, each.question.now - limit.period)
        for each in limited
        for limit in each.verdict.limits
        if limit.period is not None
    )
    tx.grants.want_nullifiers(grant.nullifier for j in limited if (grant := j.evidence.grant))


def apply_limits(tx: Transaction, judgement: Judgement) -> Judgement:
    """Apply the rules that need running totals.

    A caller that reserves the amount must do so in this same transaction.
    """
    question, evidence, verdict = judgement[:3]
    if not judgement.needs_limits or not verdict.reservation:
        return judgement
    nonce = verdict.reservation.nonce
    taken_nonce = nonce if nonce and tx.totals.is_taken(nonce) else None
    spent = {
        limit.total: tx.totals.spending(limit.total.id, question.now, limit.period).counted
        for limit in verdict.limits
    }
    if leaf := evidence.grant:
        is_anothers = tx.grants.bound_to(leaf.nullifier) not in (None, question.payment)
        spent[nullifier_total(leaf.nullifier)] += is_anothers
    verdict = check_limits(verdict, nonce_taken=bool(taken_nonce), spent=spent)
    return Judgement(question, evidence, verdict, tuple(spent.items()), taken_nonce)


def _cited_grant(tx: Transaction, question: Question) -> str | None:
    """Return the cited grant, or `None` if the rules will not get as far as needing it.

    A chain can take megabytes to read.
    """
    transfer = question.transfer
    if GRANT not in transfer.meta or not has_agent_keys(transfer.meta):
        return None
    needs_enrolment = question.policy.profile is Profile.STRICT and question.stage is Stage.NEW
    is_stranger = needs_enrolment and not tx.enrolments.of_party(transfer.sender)
    return None if is_stranger else transfer.meta[GRANT]


def _first_payment(tx: Transaction, question: Question) -> FirstPayment | None:
    key = key_id_of(question.transfer)
    owner = tx.idempotency_keys.owner(key) if key else None
    first = tx.instructions.of_contract(owner) if owner and owner != question.instruction else None
    if not first or first.id == question.instruction:
        return None
    return FirstPayment(first.id, first.transfer.terms)


class _Names(NamedTuple):
    dids: set[str]
    subjects: set[str]
    """Every DID and mandate in the payment that could be revoked."""
    signers: frozenset[str]


def _names_in(tx: Transaction, question: Question, chain: Sequence[RegisteredGrant]) -> _Names:
    """Collect the names that can be read from the payment.

    Refusing a malformed meta or bundle is left to the rules.
    """
    signers: list[str | None] = [each.signed.grant.delegator for each in chain if each.signed]
    others: list[str | None] = []
    roots = [each.hash for each in chain]
    with suppress(Malformed):
        meta = AgentMeta.parse(question.transfer.meta)
        signers += meta.principal_did, meta.controller_did, meta.mandate_issuer
        cited = meta.delegation_root, meta.intent_mandate_root, meta.cart_mandate_root
        roots += [root.hex() for root in cited if root]
        if isinstance(question.gathered.bundle, bytes):
            bundle = Bundle.parse(question.gathered.bundle)
            with suppress(Malformed):
                others.append(bundle.body(Cart).counterparty_did if bundle.has(Cart) else None)
            if signature := bundle.signature(Intent):
                signers.append(signature.signer)
    if sender := tx.enrolments.of_party(question.transfer.sender):
        others += sender.did, sender.controller
    dids = set(filter(None, signers + others))
    canonical = frozenset(map(canonical_did, filter(None, signers)))
    return _Names(dids, {*map(canonical_did, dids), *roots}, canonical)
