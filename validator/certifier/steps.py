"""What to send to the ledger for an instruction, given its stored verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from validator.certifier.check import Basis
from validator.ledger.decisions import Decision
from validator.ledger.values import Message
from validator.mandates import AgentMeta
from validator.rules import Reservation
from validator.rules.limits import totals_in_meta
from validator.store import Duty, Instruction
from validator.store.database import FOR_EVER
from validator.store.verdicts import Summary

_UNJUDGED_VERBS = {
    Duty.APPROVE: "Accept",
    Duty.SECOND_WITHDRAWAL: "Withdraw",
    Duty.SECOND_REJECTION: "Reject",
}


class Command(NamedTuple):
    message: Message
    disclosed: Sequence[Message] = ()


@dataclass(slots=True)
class Step:
    instruction: Instruction
    verb: str
    decision: Decision | None
    good_until: int = FOR_EVER
    """From this synchronizer time on, it must be judged again before it is sent."""
    basis: Basis | None = None
    """Present if a change of enrolments or revocations could undo it."""

    @property
    def certifies(self) -> bool:
        return bool(self.decision and self.decision.certify)

    @property
    def rejects(self) -> bool:
        return bool(self.decision and not self.decision.certify)


def unjudged_step(instruction: Instruction, duty: Duty) -> Step:
    until = instruction.transfer.execute_before if duty is Duty.APPROVE else FOR_EVER
    return Step(instruction, _UNJUDGED_VERBS[duty], None, until)


def rejection_step(instruction: Instruction, verdict: Summary | None) -> Step | None:
    """Return the step that rejects, or `None` if the token offers no way to refuse.

    The sender can then ask for the verdict.
    """
    if not instruction.refusal:
        return None
    reason = f"{verdict.reason}: {verdict.reason.sentence}" if verdict and verdict.reason else None
    decision = Decision(certify=False, verdict=instruction.rejection, reason=reason)
    return Step(instruction, instruction.refusal, decision)


def certification_step(
    instruction: Instruction,
    verb: str,
    reservation: Reservation | None,
    valid_until: int | None,
    basis: Basis | None,
) -> Step:
    """Shadow mode gives no `valid_until` and no `basis`."""
    charged: tuple[str, ...] = ()
    if reservation:
        meta = AgentMeta.parse(instruction.transfer.meta)
        named = totals_in_meta(meta.principal_did or "", meta.intent_mandate_root)
        charged = tuple(total for total in reservation.totals if total not in named)
    decision = Decision(
        certify=True,
        verdict=instruction.certification,
        valid_until=valid_until,
        nonce=reservation.nonce if reservation else None,
        charged=charged,
    )
    until = valid_until or instruction.transfer.execute_before
    return Step(instruction, verb, decision, until, basis)
