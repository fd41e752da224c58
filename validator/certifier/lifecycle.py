"""An instruction's life as a state machine: what each event does, and what to do in each state."""

from enum import Enum, auto
from typing import NamedTuple

from validator.ledger.standard import v2
from validator.store import Duty, Instruction, Outcome
from validator.store.instruction import State


class Event(Enum):
    CERTIFICATION_STORED = auto()
    REJECTION_STORED = auto()
    CERTIFICATION_GIVEN_UP = auto()
    """The certification can no longer land, or was made in shadow mode, which has ended."""
    CERTIFICATION_LANDED = auto()
    REJECTION_LANDED = auto()
    ENDED = auto()


_OPEN = State.NEW, State.RESERVED, State.CERTIFIED, State.REJECTED
TRANSITIONS: dict[Event, dict[State, State]] = {
    # A provider may be asked again for a payment whose certification a lost store made.
    Event.CERTIFICATION_STORED: {State.NEW: State.RESERVED, State.CERTIFIED: State.CERTIFIED},
    Event.REJECTION_STORED: dict.fromkeys(_OPEN[:3], State.REJECTED),
    Event.CERTIFICATION_GIVEN_UP: {State.RESERVED: State.NEW, State.REJECTED: State.REJECTED},
    # The ledger's events apply in every state. A certification that lands in time voids the
    # rejection that superseded it, and the payment is then reviewed as a certified one.
    Event.CERTIFICATION_LANDED: dict.fromkeys(_OPEN, State.CERTIFIED),
    Event.REJECTION_LANDED: dict.fromkeys(_OPEN, State.REJECTED),
    Event.ENDED: dict.fromkeys(_OPEN, State.ENDED),
}


def advance(instruction: Instruction, event: Event, detail: str | None = None) -> None:
    """Apply an event, which is the only way in which a state changes.

    `detail` is a verdict's hash, or the outcome.
    """
    if not (expected := TRANSITIONS[event].get(instruction.state)):
        raise RuntimeError(
            f"{event.name} cannot happen to an instruction that is {instruction.state}"
        )
    match event:
        case Event.CERTIFICATION_STORED | Event.CERTIFICATION_GIVEN_UP:
            instruction.certification = detail
        case Event.REJECTION_STORED | Event.REJECTION_LANDED:
            instruction.rejection = detail
        case Event.CERTIFICATION_LANDED:
            instruction.certified, instruction.certification = True, detail
            instruction.rejection = None
        case Event.ENDED:
            instruction.outcome, instruction.duty = Outcome(detail or ""), None
    if instruction.state is not expected:
        raise RuntimeError(f"{event.name} left an instruction {instruction.state}, not {expected}")


class Action(Enum):
    NOTHING = auto()
    JUDGE = auto()
    """Apply every rule, and store the verdict."""
    REVIEW = auto()
    """Check whether time or a revocation has undone the instruction's certification."""
    SEND_CERTIFICATION = auto()
    SEND_REJECTION = auto()
    SEND_STEP = auto()
    """Send a provider's approval, or its consent to an owner's step. Neither needs a verdict."""


class Inputs(NamedTuple):
    """What decides the next action, besides the instruction."""

    is_expired: bool
    is_shadow_mode: bool
    is_on_hold: bool
    has_shadow_certification: bool = False


def next_action(instruction: Instruction, inputs: Inputs) -> Action:
    state, duty = instruction.state, instruction.duty
    # The ledger would refuse an expired payment, so shadow mode does not let one through.
    lets_through = inputs.is_shadow_mode and not inputs.is_expired
    if not instruction.needs_us or (duty is Duty.APPROVE and inputs.is_expired):
        return Action.NOTHING
    if duty not in (None, Duty.JUDGE):
        return Action.SEND_STEP
    if state is State.REJECTED:
        return Action.SEND_REJECTION
    if not duty:
        # The payment is certified and waits for other parties. An allocation is promised to them
        # until it expires.
        is_kept = inputs.is_shadow_mode or instruction.interface == v2.ALLOCATION.entity
        return Action.NOTHING if is_kept and not inputs.is_expired else Action.REVIEW
    if inputs.is_on_hold and not lets_through and not inputs.is_expired:
        return Action.NOTHING  # Enrolments may be lost, so even a rejection could be wrong.
    if state is State.NEW:
        return Action.JUDGE
    if lets_through:
        return Action.SEND_CERTIFICATION
    is_void = state is State.RESERVED and inputs.has_shadow_certification
    return Action.JUDGE if is_void else Action.REVIEW
