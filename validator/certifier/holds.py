"""Ending the hold after a restore, and releasing reservations whose certification cannot land."""

from dataclasses import replace

from validator.certifier.lifecycle import Event, advance
from validator.runtime.actors import local_user
from validator.store import Instruction, Transaction
from validator.store.position import Hold


def confirm_records(tx: Transaction) -> bool:
    """The operator vouches for the enrolments and revocations. Returns whether anything waited."""
    if held := bool(tx.position.hold):
        tx.position.hold = Hold.DRAINING
        tx.changes.add(local_user(), "confirmed the records of a restored store")
    return held


def lift_hold(hold_id: str | None, tx: Transaction) -> bool:
    """Certify again. Nothing is in flight, so what has not landed is judged on the true totals."""
    if (tx.position.hold, tx.position.hold_id) != (Hold.DRAINING, hold_id):
        return False
    while page := tx.instructions.unlanded():
        _give_up(tx, page)
    tx.position.hold, tx.position.restored_at = None, tx.position.record_time
    return True


def superseded(tx: Transaction, drain: int) -> list[Instruction]:
    """Find the instructions that we have refused but cannot end, and whose certification can no
    longer land.

    A provider's refusal does not end an instruction, so its amount would otherwise stay reserved
    for ever.
    """
    waiting, by = tx.instructions.superseded(), tx.position.record_time - drain
    tx.verdicts.want([each.rejection for each in waiting])
    rejections = ((each, tx.verdicts.summary(each.rejection)) for each in waiting)
    return [each for each, verdict in rejections if verdict and verdict.judged_at <= by]


def release_superseded(drain: int, tx: Transaction) -> None:
    _give_up(tx, superseded(tx, drain))


def abandon(rejected: Instruction, void_at: int, tx: Transaction) -> bool:
    """Stop sending an expired payment's rejection. False if its amount cannot be released yet."""
    if not tx.instructions.is_unchanged(rejected):
        return True  # Whatever changed the instruction also queues it for another look.
    if tx.totals.pending(rejected.id) and tx.position.record_time < void_at:
        return False
    tx.totals.release(rejected.id)
    instruction = replace(rejected, refusal=None)
    if not instruction.certified:
        advance(instruction, Event.CERTIFICATION_GIVEN_UP)
    tx.instructions.save(instruction)
    return True


def _give_up(tx: Transaction, instructions: list[Instruction]) -> None:
    tx.totals.want_reservations(each.id for each in instructions)
    for instruction in instructions:
        tx.totals.release(instruction.id)
        advance(instruction, Event.CERTIFICATION_GIVEN_UP)
        tx.instructions.save(instruction)
