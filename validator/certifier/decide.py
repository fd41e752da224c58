"""What to send for one instruction. The verdict and its reservation share one transaction."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from resolvers import Unavailable
from validator.certifier.gather import Gathered
from validator.certifier.judging import Judgement, Question, ask, grant_in
from validator.certifier.records import stored_bundle, write_case
from validator.ledger.decisions import Decision
from validator.ledger.standard import v2
from validator.ledger.updates import choice_on
from validator.ledger.values import Choice
from validator.mandates import AgentMeta, Instrument
from validator.rules import Policy, Reason, Stage, Wanted
from validator.rules.idempotency import REPEATS
from validator.rules.limits import totals_in_meta
from validator.runtime.metrics import Metrics
from validator.runtime.settings import InstrumentSettings
from validator.store import Duty, Instruction, StoredVerdict, Transaction

log = logging.getLogger(__name__)

SEND_WITHIN_SECONDS = 2.0
"""How long a check stays good. A revocation waits this long before it is acknowledged."""


_UNJUDGED = {
    Duty.APPROVE: "Accept",
    Duty.SECOND_WITHDRAWAL: "Withdraw",
    Duty.SECOND_REJECTION: "Reject",
}


@dataclass(frozen=True, slots=True)
class Send:
    contract_id: str
    choice: Choice
    decision: Decision | None
    checked_at: float = field(default_factory=lambda: time.monotonic())

    @property
    def send_by(self) -> float:
        """When its check stops being good, on the monotonic clock."""
        return self.checked_at + SEND_WITHIN_SECONDS

    @property
    def is_stale(self) -> bool:
        return time.monotonic() >= self.send_by


class Conditions(NamedTuple):
    instruments: Mapping[Instrument, InstrumentSettings]
    policies: Mapping[Instrument, Policy]
    now: int
    shadow: bool
    metrics: Metrics | None = None


def decide(
    tx: Transaction, instruction: Instruction | None, gathered: Gathered, conditions: Conditions
) -> Send | Wanted | None:
    """Call this before every send, so that time and revocation are checked each time."""
    if instruction is None or not instruction.needs_us:
        return None
    instrument, shadow = instruction.transfer.instrument, conditions.shadow
    ours, policy = conditions.instruments[instrument], conditions.policies[instrument]
    # Another daemon may have stored it before our own stream has shown a time so late.
    now = max(conditions.now, instruction.created_at)
    expired = now >= instruction.transfer.execute_before
    if instruction.duty in _UNJUDGED:
        if expired and instruction.duty is Duty.APPROVE:
            return None
        choice = choice_on(instruction.interface, _UNJUDGED[instruction.duty])
        return Send(instruction.contract_id, choice, None)
    verdict = tx.verdicts.get(instruction.rejection) or _judge(
        tx,
        instruction,
        gathered,
        policy,
        now,
        shadow=shadow and not expired,
        metrics=conditions.metrics,
    )
    if not isinstance(verdict, StoredVerdict):
        return verdict
    certify = not verdict.reason or verdict.shadow
    if certify and tx.payments.is_held(instruction):
        return None  # It is reserved, and its merchant says when.
    verb = ("Accept" if ours.provider else "Update") if certify else instruction.refusal
    if not verb:
        return None  # The stored verdict is the refusal, and the sender can ask for it.
    decision = _certification(tx, instruction, verdict) if certify else _rejection(verdict)
    if shadow:
        decision = replace(decision, valid_until=None)  # The ledger must not refuse it either.
    return Send(instruction.contract_id, choice_on(instruction.interface, verb), decision)


def _judge(
    tx: Transaction,
    instruction: Instruction,
    gathered: Gathered,
    policy: Policy,
    now: int,
    *,
    shadow: bool,
    metrics: Metrics | None,
) -> StoredVerdict | Wanted | None:
    expired, awaiting = now >= instruction.transfer.execute_before, instruction.duty is Duty.JUDGE
    # An allocation is a promise to its executors until its deadline.
    if not awaiting and not expired and (shadow or instruction.interface == v2.ALLOCATION.entity):
        return None
    if awaiting and not expired and not shadow and tx.position.hold:
        return None  # With enrolments lost, even a rejection could be wrong.

    certification = tx.verdicts.get(instruction.certification)
    if certification and shadow:
        return certification
    if certification and certification.shadow and not instruction.certified:
        certification = instruction.certification = None  # Shadow mode has ended since.
    if certification:
        # The roots fix the bodies, so they need not still be hosted.
        gathered = replace(gathered, bundle=stored_bundle(certification.record))
    stage = (
        Stage.NEW
        if not instruction.certification
        else Stage.RESERVED
        if awaiting
        else Stage.CERTIFIED
    )
    question = Question(
        transfer=instruction.transfer,
        gathered=gathered,
        policy=policy,
        now=now,
        stage=stage,
        instruction=instruction.id,
        recorded_at=instruction.created_at,
    )
    answer = ask(tx, question)
    if expired and isinstance(answer, Judgement) and not answer.verdict.reason:
        # The rules pass a transfer with no keys at any time, but the ledger would not.
        answer = ask(tx, replace(question, stage=Stage.RESERVED))
    if isinstance(answer, Wanted):
        return answer
    # A repeat is refused in shadow mode too. It is no limit: its sender asked not to pay twice.
    shadow = shadow and answer.verdict.reason not in REPEATS
    is_missing = (
        answer.verdict.reason in (Reason.BODY_MISSING, Reason.GRANT_CHAIN_BROKEN) and not shadow
    )
    if is_missing and 0 < instruction.created_at <= tx.position.restored_at:
        raise Unavailable(
            "its bundle or grant may have been lost with the store, and must be handed in again"
        )
    if not answer.verdict.reason and (certification or not awaiting):
        return certification if awaiting else None
    return _store(tx, instruction, answer, shadow=shadow, metrics=metrics)


def _store(
    tx: Transaction,
    instruction: Instruction,
    judgement: Judgement,
    *,
    shadow: bool,
    metrics: Metrics | None,
) -> StoredVerdict:
    verdict, is_review = judgement.verdict, judgement.question.stage is not Stage.NEW
    stored = StoredVerdict(
        instruction=instruction.id,
        reason=verdict.reason,
        judged_at=judgement.question.now,
        valid_until=verdict.valid_until,
        shadow=shadow and bool(verdict.reason),
        record=write_case(instruction.id, judgement),
    )
    tx.verdicts.put(stored)
    if verdict.reason and not shadow:
        # Any reservation stays: the certification that this supersedes may still land.
        instruction.rejection = stored.hash
    else:
        if verdict.reservation and not is_review:
            tx.totals.reserve(instruction.id, verdict.reservation)
            if grant := grant_in(judgement.evidence):
                tx.grants.bind(grant.nullifier, judgement.question.payment)
        for mandate in verdict.mandates:
            tx.mandates.note(mandate)
        instruction.certification = stored.hash
    tx.instructions.save(instruction)
    first_since = None if is_review else instruction.created_at
    tx.history.note_verdict(stored, instruction.transfer.sender)
    tx.once_durable.append(partial(_announce, stored, first_since, metrics))
    return stored


def _announce(verdict: StoredVerdict, first_since: int | None, metrics: Metrics | None) -> None:
    id, reason = verdict.instruction, verdict.reason
    fields = {"instruction": id, "reason": reason}
    if verdict.shadow:
        log.warning("%s is let through in SHADOW MODE, despite %s", id, reason, extra=fields)
    else:
        log.info("%s: %s", id, f"reject, {reason}" if reason else "certify", extra=fields)
    if metrics:
        metrics.note_verdict(verdict, first_since)


def _rejection(verdict: StoredVerdict) -> Decision:
    reason = verdict.reason and f"{verdict.reason}: {verdict.reason.sentence}"
    return Decision(certify=False, verdict=verdict.hash, reason=reason)


def _certification(tx: Transaction, instruction: Instruction, verdict: StoredVerdict) -> Decision:
    decision = Decision(certify=True, verdict=verdict.hash, valid_until=verdict.valid_until)
    if not (reservation := tx.totals.pending(instruction.id)):
        return decision
    meta = AgentMeta.parse(instruction.transfer.meta)
    named = totals_in_meta(meta.principal_did or "", meta.intent_mandate_root)
    charged = tuple(total for total in reservation.totals if total not in named)
    return replace(decision, nonce=reservation.nonce, charged=charged)
