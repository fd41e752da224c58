"""What to send for one instruction. The verdict and its reservation share one transaction."""

import time
from dataclasses import dataclass, field, replace

from validator.certifier.gather import Gathered
from validator.certifier.judging import Judgement, Question, ask
from validator.certifier.records import stored_bundle, write_case
from validator.ledger.gate import Decision
from validator.mandates import AgentMeta
from validator.rules import Policy, Reservation, Stage, Wanted
from validator.rules.limits import totals_in_meta
from validator.store import Instruction, StoredVerdict, Transaction

SEND_WITHIN_SECONDS = 2.0
"""How long a check stays good. A revocation waits this long before it is acknowledged."""


@dataclass(frozen=True, slots=True)
class Send:
    contract_id: str
    decision: Decision
    checked_at: float = field(default_factory=time.monotonic)

    @property
    def is_stale(self) -> bool:
        return time.monotonic() - self.checked_at >= SEND_WITHIN_SECONDS


def decide(
    tx: Transaction, id: str, gathered: Gathered, policy: Policy, now: int
) -> Send | Wanted | None:
    """Call this before every send, so that time and revocation are checked each time."""
    instruction = tx.instructions.get(id)
    if instruction is None or not instruction.is_ours_to_judge:
        return None
    if rejection := tx.verdicts.get(instruction.rejection):
        return _send(tx, instruction, rejection)
    expired = now >= instruction.transfer.execute_before
    if tx.position.hold and instruction.awaiting and not expired:
        return None  # With enrolments lost, even a rejection could be wrong.

    if certification := tx.verdicts.get(instruction.certification):
        # The roots fix the bodies, so they need not still be hosted.
        gathered = replace(gathered, bundle=stored_bundle(certification.record))
    stage = _stage(instruction)
    question = Question(
        transfer=instruction.transfer, gathered=gathered, policy=policy, now=now, stage=stage
    )
    answer = ask(tx, question)
    if expired and isinstance(answer, Judgement) and not answer.verdict.reason:
        # The rules pass a transfer with no keys at any time, but the ledger would not.
        answer = ask(tx, replace(question, stage=Stage.RESERVED))
    if isinstance(answer, Wanted):
        return answer

    reason = answer.verdict.reason
    if not reason and stage is Stage.CERTIFIED:
        return None
    if not reason and certification:
        return _send(tx, instruction, certification)
    return _send(tx, instruction, _store(tx, instruction, answer))


def _stage(instruction: Instruction) -> Stage:
    if not instruction.certification:
        return Stage.NEW
    return Stage.RESERVED if instruction.awaiting else Stage.CERTIFIED


def _store(tx: Transaction, instruction: Instruction, judgement: Judgement) -> StoredVerdict:
    verdict = judgement.verdict
    stored = StoredVerdict(
        instruction=instruction.id,
        reason=verdict.reason,
        judged_at=judgement.question.now,
        valid_until=verdict.valid_until,
        record=write_case(instruction.id, judgement),
    )
    tx.verdicts.put(stored)
    if verdict.reason:
        # Any reservation stays: the certification that this supersedes may still land.
        instruction.rejection = stored.hash
    else:
        if verdict.reservation and judgement.question.stage is Stage.NEW:
            tx.totals.reserve(instruction.id, verdict.reservation)
        for mandate in verdict.mandates:
            tx.mandates.note(mandate)
        instruction.certification = stored.hash
    tx.instructions.save(instruction)
    return stored


def _send(tx: Transaction, instruction: Instruction, verdict: StoredVerdict) -> Send:
    if verdict.reason:
        reason = f"{verdict.reason}: {verdict.reason.sentence}"
        decision = Decision(certify=False, verdict=verdict.hash, reason=reason)
    else:
        reservation = tx.totals.pending(instruction.id) or Reservation(0, ())
        meta = AgentMeta.parse(instruction.transfer.meta)
        named = totals_in_meta(meta.principal_did or "", meta.intent_mandate_root)
        decision = Decision(
            certify=True,
            verdict=verdict.hash,
            valid_until=verdict.valid_until,
            nonce=reservation.nonce,
            charged=tuple(total for total in reservation.totals if total not in named),
        )
    return Send(instruction.contract_id, decision)
