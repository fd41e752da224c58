"""What a ledger update did to token-standard instructions."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

from validator.ledger import standard
from validator.ledger.gate import CERTIFY_ACTION, Decision
from validator.ledger.values import Name, Record, Unreadable
from validator.mandates import Instrument
from validator.mandates.meta import relevant_part
from validator.rules import Transfer

if TYPE_CHECKING:
    from validator.ledger.protos import api

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Created:
    """An instruction contract that its instrument's admin has signed."""

    contract_id: str
    transfer: Transfer
    awaiting: bool
    """Whether it waits for the certifier."""


class Result(Enum):
    PENDING = auto()
    COMPLETED = auto()
    FAILED = auto()
    UNREADABLE = auto()


@dataclass(frozen=True, slots=True)
class Consumed:
    contract_id: str
    result: Result
    successor: str | None = None
    decision: Decision | None = None


@dataclass(frozen=True, slots=True)
class Update:
    """A transaction, or a checkpoint, which has no id and no events."""

    offset: int
    record_time: int | None
    id: str = ""
    events: tuple[Created | Consumed, ...] = ()


def read_update(response: api.GetUpdatesResponse) -> Update | None:
    if response.HasField("transaction"):
        return read_transaction(response.transaction)
    if response.HasField("offset_checkpoint"):
        checkpoint = response.offset_checkpoint
        times = [each.record_time.ToMicroseconds() for each in checkpoint.synchronizer_times]
        return Update(checkpoint.offset, max(times, default=None))
    return None


def read_transaction(transaction: api.Transaction) -> Update:
    events = (
        read_created(event.created)
        if event.HasField("created")
        else _read_exercised(event.exercised)
        for event in transaction.events
    )
    return Update(
        transaction.offset,
        transaction.record_time.ToMicroseconds(),
        transaction.update_id,
        tuple(filter(None, events)),
    )


def read_view(event: api.CreatedEvent, interface: Name, view: Record) -> dict[str, Any] | None:
    """A contract's view, or `None` if it has none that can be read. Any template can show any."""
    for each in event.interface_views:
        if interface.matches(each.interface_id):
            try:
                return view.read_fields(each.view_value)
            except Unreadable as error:
                cause = each.view_status.message or str(error)
                log.warning("cannot read the view of %s: %.200r", event.contract_id, cause)
    return None


def read_created(event: api.CreatedEvent) -> Created | None:
    if not (view := read_view(event, standard.INSTRUCTION, standard.INSTRUCTION_VIEW)):
        return None
    terms = view["transfer"]
    instrument = Instrument(**terms["instrumentId"])
    # Even rejecting a look-alike would lend the admin's authority to a stranger's code.
    if instrument.admin not in event.signatories:
        return None
    status, detail = view["status"]
    actions = detail["pendingActions"] if status == standard.AWAITS_WORKFLOW else {}
    transfer = Transfer(
        sender=terms["sender"],
        receiver=terms["receiver"],
        amount=terms["amount"],
        instrument=instrument,
        execute_before=terms["executeBefore"],
        meta=relevant_part(terms["meta"]["values"]),
        signed_by_sender=terms["sender"] in event.signatories,
    )
    return Created(event.contract_id, transfer, actions.get(instrument.admin) == CERTIFY_ACTION)


def _read_exercised(event: api.ExercisedEvent) -> Consumed | None:
    if not event.consuming:
        return None
    # A template's own choice may return anything, so only the standard's are believed.
    if not standard.INSTRUCTION.matches(event.interface_id):
        return Consumed(event.contract_id, Result.UNREADABLE)
    try:
        decision = None
        if event.choice == standard.UPDATE.name:
            argument = standard.UPDATE.argument.read(event.choice_argument)
            decision = Decision.read(argument["extraArgs"])
        output, detail = standard.RESULT.read(event.exercise_result)["output"]
    except Unreadable:
        return Consumed(event.contract_id, Result.UNREADABLE, decision=decision)
    if output == standard.PENDING:
        return Consumed(
            event.contract_id, Result.PENDING, detail["transferInstructionCid"], decision
        )
    result = Result.COMPLETED if output == standard.COMPLETED else Result.FAILED
    return Consumed(event.contract_id, result, decision=decision)
