"""What each of the two ways in asks of us at a contract, and which steps on the ledger are ours."""

from validator.ledger.decisions import Decision
from validator.ledger.standard import v2
from validator.ledger.updates import Consumed
from validator.ledger.views import Created
from validator.runtime.settings import InstrumentSettings
from validator.store import Duty, Instruction


def duty_at(contract: Created, ours: InstrumentSettings, after: Consumed | None) -> Duty | None:
    """`after` is the step that led to this contract."""
    if not ours.provider:
        return Duty.JUDGE if contract.at_gate else None
    us, transfer = ours.party, contract.transfer
    if after and us not in after.actors:
        # The official token's view of an allocation never lists its provider.
        is_allocation = contract.interface is v2.ALLOCATION
        for verb, provider, owner, duty in (
            ("Withdraw", contract.sender_provider, transfer.sender, Duty.SECOND_WITHDRAWAL),
            ("Reject", contract.receiver_provider, transfer.receiver, Duty.SECOND_REJECTION),
        ):
            begun = after.verb == verb and owner in after.actors
            if begun and provider == us and (is_allocation or contract.is_open_to(us, verb)):
                return duty
    if not contract.is_open_to(us, "Accept"):
        return None
    if contract.sender_provider == us:
        return Duty.JUDGE
    return Duty.APPROVE if contract.receiver_provider == us else None


def refusal_at(contract: Created, ours: InstrumentSettings) -> str | None:
    """The verb of the choice by which we could end it."""
    if not ours.provider:
        if contract.interface.entity != v2.ALLOCATION.entity:
            return "Update"
        return "Cancel" if contract.is_open_to(ours.party, "Cancel") else None
    return next((v for v in ("Reject", "Withdraw") if contract.is_open_to(ours.party, v)), None)


def our_decision(
    step: Consumed, instruction: Instruction, ours: InstrumentSettings
) -> Decision | None:
    """The verdict that a step carried, if it was ours. Others can write the same keys."""
    decision = step.decision_of(ours.party)
    if decision and step.verb == "Accept":
        return decision if ours.provider and instruction.duty is Duty.JUDGE else None
    return decision
