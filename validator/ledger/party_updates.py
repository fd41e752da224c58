"""What an update did to the holdings and transfers of the parties that we follow."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from validator.ledger.reference_token import LOCK, is_template
from validator.ledger.standard import v1
from validator.ledger.update_details import traffic_cost
from validator.ledger.updates import Update, read_update
from validator.ledger.values import Unreadable
from validator.ledger.views import read_created, read_views
from validator.mandates import Instrument, Malformed
from validator.mandates.amounts import LEDGER_DECIMALS, to_units
from validator.rules import Transfer

if TYPE_CHECKING:
    from validator.ledger.protos import api

INTERFACES = v1.HOLDING, v1.TRANSFER_FACTORY, v1.TRANSFER_INSTRUCTION


class NewHolding(NamedTuple):
    id: str
    owner: str
    instrument: Instrument
    amount: int
    """The amount in units of the ledger's ten decimal places."""
    is_locked: bool
    lock_expires_at: int | None


class Start(NamedTuple):
    """A use of a transfer factory by the transfer's sender alone."""

    transfer: Transfer
    """The transfer, with its whole meta."""
    extra_meta: dict[str, str]
    is_paid: bool
    offer: str | None


class PartyUpdate(NamedTuple):
    update: Update
    """The update, with only the events that concern offers."""
    synchronizer_times: dict[str, int]
    holdings: tuple[NewHolding, ...] = ()
    """The holdings that the update leaves behind."""
    consumed: tuple[str, ...] = ()
    starts: tuple[Start, ...] = ()
    signed_hash: str = ""
    """The hash that an external party signed for this update."""
    stream_id: str = ""
    """The update's id, which `update` lacks for a reassignment."""
    traffic_bytes: int = 0


def read_party_update(response: api.GetUpdatesResponse) -> PartyUpdate | None:
    if not (update := read_update(response)):
        return None
    if not response.HasField("transaction"):
        times = response.offset_checkpoint.synchronizer_times
        shown = {each.synchronizer_id: each.record_time.ToMicroseconds() for each in times}
        return PartyUpdate(Update(update.offset, update.record_time), shown, stream_id=update.id)
    transaction = response.transaction
    exercises = [each.exercised for each in transaction.events if each.HasField("exercised")]
    consumed = {each.contract_id: None for each in exercises if each.consuming}
    created = (each.created for each in transaction.events if each.HasField("created"))
    holdings = (_holding(each) for each in created if each.contract_id not in consumed)
    return PartyUpdate(
        update,
        {transaction.synchronizer_id: update.record_time or 0},
        tuple(filter(None, holdings)),
        tuple(consumed),
        tuple(filter(None, map(_start, exercises))),
        transaction.external_transaction_hash.hex(),
        update.id,
        traffic_cost(transaction),
    )


def read_snapshot(contracts: list[api.ActiveContract], offset: int) -> PartyUpdate:
    events = [each.created_event for each in contracts]
    update = Update(offset, None, "", tuple(filter(None, map(read_created, events))))
    return PartyUpdate(update, {}, tuple(filter(None, map(_holding, events))))


def _holding(event: api.CreatedEvent) -> NewHolding | None:
    with suppress(Unreadable, Malformed):
        if view := read_views(event).get(v1.HOLDING):
            instrument = Instrument(**view["instrumentId"])
            # Anyone can show us a holding of any size, so only the admin's signature counts.
            if instrument.admin in event.signatories:
                amount = to_units(view["amount"], LEDGER_DECIMALS)
                # Other factories may refuse an expired lock, and would then refuse every payment.
                is_spendable = view["lock"] and is_template(event, LOCK.name)
                lock = bool(view["lock"]), view["lock"]["expiresAt"] if is_spendable else None
                return NewHolding(event.contract_id, view["owner"], instrument, amount, *lock)
    return None


def _start(exercise: api.ExercisedEvent) -> Start | None:
    choice = v1.START_TRANSFER
    if exercise.choice != choice.name or not choice.owner.matches(exercise.interface_id):
        return None
    try:
        argument = choice.argument.read(exercise.choice_argument)
        output, detail = choice.result.read(exercise.exercise_result)["output"]
    except Unreadable:
        return None
    if [*exercise.acting_parties] != [(terms := argument["transfer"])["sender"]]:
        return None
    transfer = Transfer(
        sender=terms["sender"],
        receiver=terms["receiver"],
        amount=terms["amount"],
        instrument=Instrument(**terms["instrumentId"]),
        execute_before=terms["executeBefore"],
        meta=terms["meta"]["values"],
    )
    is_paid, offer = output.endswith("Completed"), (detail or {}).get("transferInstructionCid")
    return Start(transfer, argument["extraArgs"]["meta"]["values"], is_paid, offer)
