"""An instruction, as the store keeps it."""

from dataclasses import dataclass
from enum import StrEnum

from validator.rules import Transfer


class State(StrEnum):
    """Where an instruction's verdict stands. `certifier/lifecycle.py` has the transitions."""

    NEW = "new"
    """It has no verdict, and may never need one."""
    RESERVED = "reserved"
    """Its certification is stored and its amount is reserved, but the ledger has not shown it."""
    CERTIFIED = "certified"
    """Its certification is on the ledger."""
    REJECTED = "rejected"
    """It has a rejection. A reservation stays, since its certification may still land."""
    ENDED = "ended"


class Outcome(StrEnum):
    COMPLETED = "completed"
    FAILED = "failed"
    UNREADABLE = "unreadable"
    """It ended, and we cannot tell how. It counts as settled."""


class Duty(StrEnum):
    """What the ledger waits for us to do."""

    JUDGE = "judge"
    APPROVE = "approve"
    """Approve as the receiver's provider, which needs no verdict."""
    SECOND_WITHDRAWAL = "second withdrawal"
    SECOND_REJECTION = "second rejection"
    """Confirm, as a provider, a rejection that the account's owner has begun."""


class Wait(StrEnum):
    """What an open instruction waits for."""

    VERDICT = "verdict"
    LEDGER = "ledger"
    """It waits for the ledger to take a step that we have decided on."""
    MERCHANT = "merchant"
    """It waits for the merchant to order a held x402 payment settled."""
    COUNTERPARTY = "counterparty"
    """It waits for its receiver, its executor, or its sender's withdrawal."""


@dataclass(slots=True, kw_only=True)
class Instruction:
    """A transfer, or an allocation from its instruction to its settlement."""

    id: str
    """The instruction's first contract id."""
    contract_id: str
    """The instruction's current or last contract id."""
    interface: str
    """The contract's interface: `TransferInstruction`, `AllocationInstruction` or `Allocation`."""
    duty: Duty | None = None
    refusal: str | None = None
    """The verb of the choice by which we could end it, if the token offers us one."""
    certified: bool = False
    """Whether a certification has reached the ledger."""
    certification: str | None = None
    rejection: str | None = None
    """This field and `certification` each hold a verdict's hash.

    A rejection supersedes a certification.
    """
    outcome: Outcome | None = None
    ended_at: int | None = None
    ended_by: str | None = None
    created_at: int
    created_by: str
    """Record times and update ids."""
    transfer: Transfer
    """Once it has ended, its meta keeps only our own keys. Its verdict has the rest."""
    is_held: bool = False
    """Whether it is an x402 payment that its merchant has not yet ordered settled."""
    contract_bytes: int = 0
    """The size of its current contract, which each of our steps pays to send. 0 if unknown."""
    changed_in: int = 0
    changed_by: str = ""
    """The commit in which the ledger or a merchant last moved it, and the daemon that knows."""

    @property
    def state(self) -> State:
        if self.outcome:
            return State.ENDED
        if self.rejection:
            return State.REJECTED
        if self.certified:
            return State.CERTIFIED
        return State.RESERVED if self.certification else State.NEW

    @property
    def wait(self) -> Wait:
        if self.rejection and self.refusal:
            return Wait.LEDGER
        if not self.duty or (self.duty is Duty.JUDGE and self.rejection):
            return Wait.COUNTERPARTY
        if self.duty is Duty.JUDGE and not self.certification:
            return Wait.VERDICT
        return Wait.MERCHANT if self.is_held else Wait.LEDGER

    @property
    def needs_us(self) -> bool:
        """Whether we may have something to store or send for it."""
        if self.outcome or (self.duty is Duty.JUDGE and self.rejection and not self.refusal):
            return False
        return bool(self.duty or (self.certified and self.refusal))
