"""Reading all that a batch of instructions needs for their next step. It takes no lock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from validator.certifier.gather import Gathered, handed_in, want_handed_in
from validator.certifier.judging import Question, StoredEvidence, read_evidence, want_evidence
from validator.certifier.lifecycle import Action, Inputs, next_action
from validator.mandates import Instrument
from validator.rules import Policy, Reservation, Stage
from validator.store import Instruction, Transaction
from validator.store.position import Revision
from validator.store.verdicts import Summary


class Conditions(NamedTuple):
    policies: Mapping[Instrument, Policy]
    now: int
    """The synchronizer's time."""
    is_shadow_mode: bool
    is_time_stale: bool = False
    """Whether `now` is too old to store a verdict with.

    A stale time is enough to find out that a payment must wait.
    """


class Request(NamedTuple):
    id: str
    gathered: Gathered


@dataclass(slots=True)
class Loaded:
    instruction: Instruction
    action: Action
    inputs: Inputs
    verdict: Summary | None
    """The instruction's rejection, or else its certification."""
    reservation: Reservation | None
    revision: Revision
    may_have_lost_evidence: bool
    """Whether it began before a restore, which may have lost what was handed in for it."""
    is_enrolled: bool
    is_time_stale: bool
    question: Question | None = None
    evidence: StoredEvidence | None = None
    """This and the previous field are set if the instruction is to be judged or reviewed."""


def load(
    conditions: Conditions, requests: Sequence[Request], tx: Transaction
) -> list[Loaded | None]:
    """Load each instruction.

    The result is `None` for an instruction that has ended or needs nothing now.
    """
    tx.instructions.want_open(each.id for each in requests)
    revision = tx.position.revision  # Read first, so that all the rest is at least as new.
    tx.fetch()
    instructions = [tx.instructions.get_open(each.id) for each in requests]
    _want_details(tx, [each for each in instructions if each])
    results = [_load_one(tx, each, conditions, revision) if each else None for each in instructions]
    judged = [
        (loaded, request)
        for loaded, request in zip(results, requests, strict=True)
        if loaded and loaded.action in (Action.JUDGE, Action.REVIEW)
    ]
    reviewed = (each.verdict.hash for each, _ in judged if each.verdict)
    tx.evidence.want(filter(None, map(tx.verdicts.bundle_key, reviewed)))
    questions = [_question(tx, each, request.gathered, conditions) for each, request in judged]
    for (loaded, _), question, evidence in zip(
        judged, questions, read_evidence(tx, questions), strict=True
    ):
        loaded.question, loaded.evidence = question, evidence
    return results


def _want_details(tx: Transaction, instructions: list[Instruction]) -> None:
    want_evidence(tx, [each.transfer for each in instructions])
    want_handed_in(tx, [each.transfer for each in instructions])
    tx.verdicts.want([each.rejection or each.certification for each in instructions])
    tx.totals.want_reservations(each.id for each in instructions if each.certification)
    tx.fetch()


def _load_one(
    tx: Transaction, instruction: Instruction, conditions: Conditions, revision: Revision
) -> Loaded | None:
    verdict = tx.verdicts.summary(instruction.rejection or instruction.certification)
    inputs = Inputs(
        is_expired=_now_for(instruction, conditions) >= instruction.transfer.execute_before,
        is_shadow_mode=conditions.is_shadow_mode,
        is_on_hold=bool(revision.hold),
        has_shadow_certification=bool(verdict and verdict.shadow),
    )
    if (action := next_action(instruction, inputs)) is Action.NOTHING:
        return None
    reservation = tx.totals.pending(instruction.id) if instruction.certification else None
    is_older = 0 < instruction.created_at <= tx.position.restored_at
    is_enrolled = bool(tx.enrolments.of_party(instruction.transfer.sender))
    flags = is_older, is_enrolled, conditions.is_time_stale
    return Loaded(instruction, action, inputs, verdict, reservation, revision, *flags)


def _question(
    tx: Transaction, loaded: Loaded, gathered: Gathered, conditions: Conditions
) -> Question:
    instruction, stage = loaded.instruction, Stage.NEW
    if loaded.action is Action.REVIEW:
        stage = Stage.RESERVED if instruction.duty else Stage.CERTIFIED
    if loaded.action is Action.REVIEW and loaded.verdict:
        # The roots fix the bodies, so they need not still be hosted.
        gathered = gathered.with_stored_bundle(tx.verdicts.bundle_of(loaded.verdict.hash))
    elif gathered.bundle is None:
        gathered = gathered.with_stored_bundle(handed_in(tx, instruction.transfer))
    return Question(
        transfer=instruction.transfer,
        gathered=gathered,
        policy=conditions.policies[instruction.transfer.instrument],
        now=_now_for(instruction, conditions),
        stage=stage,
        instruction=instruction.id,
        recorded_at=instruction.created_at,
    )


def _now_for(instruction: Instruction, conditions: Conditions) -> int:
    """Choose the time at which to judge.

    Another daemon may have stored the instruction at a time that our clock has not reached.
    """
    return max(conditions.now, instruction.created_at)
