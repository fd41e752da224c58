"""What a ledger update did to instructions and allocations."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import TYPE_CHECKING

from validator.ledger.decisions import Decision
from validator.ledger.standard import v1, v2
from validator.ledger.values import Choice, Unreadable
from validator.ledger.views import Created, read_created
from validator.rules import Transfer

if TYPE_CHECKING:
    from validator.ledger.protos import api

_STEPS = {(step.owner.package_id, step.name): step for step in (*v1.STEPS, *v2.STEPS)}
_PAID = {
    "TransferInstructionResult_Completed",
    "AllocationResult_Settled",
    v1.EXECUTE_ALLOCATION.name,
}
_UNPAID = {
    "TransferInstructionResult_Failed",
    "AllocationInstructionResult_Failed",
    "AllocationResult_Cancelled",
    "AllocationResult_Withdrawn",
    v1.CANCEL_ALLOCATION.name,
    v1.WITHDRAW_ALLOCATION.name,
}


class Result(Enum):
    PAID = auto()
    UNPAID = auto()
    OTHER = auto()
    """The payment goes on in another contract, or we cannot tell what became of it."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Consumed:
    contract_id: str
    result: Result = Result.OTHER
    verb: str | None = None
    """The verb of the standard's choice, such as `Accept`. A template's own choice has no verb."""
    actors: frozenset[str] = frozenset()
    decision: Decision | None = None
    created: tuple[Created, ...] = ()
    """The contracts that were created within the choice."""

    def decision_of(self, certifier: str) -> Decision | None:
        """The verdict that `certifier` gave with this step.

        A token lends its admin's authority to other parties' choices, such as a settlement, and
        passes their meta along. So only a step that the certifier took alone can name a verdict.
        """
        return self.decision if self.actors == {certifier} else None

    def successor(self, transfer: Transfer) -> Created | None:
        """The contract in which the payment goes on.

        This outranks a result of `UNPAID`: through CIP-0056, an owner's half of a withdrawal reads
        as a whole one, although the allocation lives on and can still be settled.
        """
        if self.result is Result.PAID:
            return None
        return next((each for each in self.created if each.continues(transfer)), None)


@dataclass(frozen=True, slots=True)
class Update:
    """A transaction or a reassignment, or a checkpoint, which has no id and no events."""

    offset: int
    record_time: int | None
    id: str = ""
    events: tuple[Created | Consumed, ...] = ()
    signers_of_failed_views: frozenset[str] = frozenset()
    """The signatories of new contracts for which the participant could not compute a view."""


def read_update(response: api.GetUpdatesResponse) -> Update | None:
    if response.HasField("transaction"):
        return read_transaction(response.transaction)
    if response.HasField("reassignment"):
        # A contract keeps its id, so this matters only if we did not see it created.
        moved = response.reassignment
        arrived = (read_created(each.assigned.created_event) for each in moved.events)
        time = moved.record_time.ToMicroseconds()
        return Update(moved.offset, time, moved.update_id, tuple(filter(None, arrived)))
    if response.HasField("offset_checkpoint"):
        checkpoint = response.offset_checkpoint
        times = [each.record_time.ToMicroseconds() for each in checkpoint.synchronizer_times]
        return Update(checkpoint.offset, max(times, default=None))
    return None


def read_transaction(transaction: api.Transaction) -> Update:
    nodes = transaction.events[:]
    creations = [event.created for event in nodes if event.HasField("created")]
    events: dict[int, Created | Consumed] = {}
    created = {each.node_id: found for each in creations if (found := read_created(each))}
    events.update(created)
    created_ids = {each.contract_id for each in created.values()}
    # A CIP-0112 choice archives its contract from within, and the outermost one has the result.
    outer: dict[str, api.ExercisedEvent] = {}
    for exercise in (event.exercised for event in nodes if event.HasField("exercised")):
        cause = outer.get(exercise.contract_id)
        if cause is None or cause.last_descendant_node_id < exercise.node_id:
            cause = exercise
            if _step_of(exercise):
                outer[exercise.contract_id] = exercise
        if exercise.consuming:
            within = range(cause.node_id, cause.last_descendant_node_id + 1)
            step = _consumed(cause, tuple(created[n] for n in within if n in created))
            # A certifier acts only on contracts that an earlier transaction has shown it.
            is_transient = exercise.contract_id in created_ids
            events[exercise.node_id] = replace(step, decision=None) if is_transient else step
    return Update(
        transaction.offset,
        transaction.record_time.ToMicroseconds(),
        transaction.update_id,
        tuple(events[node] for node in sorted(events)),
        frozenset(
            party
            for each in creations
            if each.node_id not in created and any(v.view_status.code for v in each.interface_views)
            for party in each.signatories
        ),
    )


def _step_of(exercise: api.ExercisedEvent) -> Choice | None:
    """A template's own choice may return anything, so only the standard's are believed."""
    return _STEPS.get((exercise.interface_id.package_id, exercise.choice))


def _consumed(exercise: api.ExercisedEvent, created: tuple[Created, ...]) -> Consumed:
    if not (step := _step_of(exercise)):
        return Consumed(contract_id=exercise.contract_id, created=created)
    verb, decision, output = step.name.partition("_")[2], None, None
    with suppress(Unreadable):
        decision = Decision.read(verb, step.argument.read(exercise.choice_argument)["extraArgs"])
    with suppress(Unreadable):
        [output, *_] = step.result.read(exercise.exercise_result).get("output", [step.name])
    return Consumed(
        contract_id=exercise.contract_id,
        result=Result.PAID
        if output in _PAID
        else Result.UNPAID
        if output in _UNPAID
        else Result.OTHER,
        verb=verb,
        actors=frozenset(exercise.acting_parties),
        decision=decision,
        created=created,
    )


def choice_on(interface: str, verb: str) -> Choice:
    """Our choice on a kind of contract: CIP-0056's for the gate, and else CIP-0112's."""
    name = f"{interface}_{verb}"
    return next(step for step in (v1.STEPS if verb == "Update" else v2.STEPS) if step.name == name)
