"""One payment, as its sender sees it on the ledger."""

import asyncio
from contextlib import aclosing
from enum import StrEnum

from validator.ledger import Ledger, LedgerError, standard
from validator.ledger.client import event_format
from validator.ledger.instructions import Consumed, Result, Update, read_update

_RECONNECT_SECONDS = 0.5


class PaymentState(StrEnum):
    SUBMITTED = "submitted"
    """Its funds are locked, and it has no verdict."""
    CERTIFIED = "certified"
    """It waits for the receiver to accept it."""
    SETTLED = "settled"
    REJECTED = "rejected"
    RETURNED = "returned"
    """The sender withdrew it, or the receiver declined it."""
    UNKNOWN = "unknown"
    """It ended in a way that the token standard does not describe."""


class Payment:
    """Its attributes change only while `verdict` or `outcome` is awaited."""

    def __init__(self, ledger: Ledger, sender: str, contract_id: str, offset: int) -> None:
        self.id = contract_id
        """The instruction's first contract id, by which the validator knows it."""
        self.contract_id = contract_id
        self.state = PaymentState.SUBMITTED
        self.reason: str | None = None
        """For a rejection: the code, a colon and a sentence."""
        self.update_id: str | None = None
        """The transaction that brought it to its state."""
        self._ledger = ledger
        self._events = event_format([sender], interfaces=[standard.INSTRUCTION])
        self._offset = offset

    @property
    def reason_code(self) -> str | None:
        return self.reason and self.reason.partition(":")[0]

    async def verdict(self) -> PaymentState:
        """Wait until it is certified, or has ended. Limit the wait with `asyncio.timeout`."""
        return await self._leave(PaymentState.SUBMITTED)

    async def outcome(self) -> PaymentState:
        """Wait until it has ended."""
        return await self._leave(PaymentState.SUBMITTED, PaymentState.CERTIFIED)

    async def _leave(self, *states: PaymentState) -> PaymentState:
        while self.state in states:
            try:
                async with aclosing(self._ledger.updates(self._events, self._offset)) as responses:
                    async for response in responses:
                        if update := read_update(response):
                            self._apply(update)
                        if self.state not in states:
                            return self.state
            except LedgerError as error:
                if not error.transient:
                    raise
            await asyncio.sleep(_RECONNECT_SECONDS)
        return self.state

    def _apply(self, update: Update) -> None:
        self._offset = update.offset
        for event in update.events:
            if isinstance(event, Consumed) and event.contract_id == self.contract_id:
                self.state, self.update_id = self._state_after(event), update.id
                self.contract_id = event.successor or self.contract_id
                self.reason = event.decision.reason if event.decision else None

    def _state_after(self, event: Consumed) -> PaymentState:
        match event.result:
            case Result.PENDING:
                return PaymentState.CERTIFIED if event.decision else self.state
            case Result.COMPLETED:
                return PaymentState.SETTLED
            case Result.FAILED:
                return PaymentState.REJECTED if event.decision else PaymentState.RETURNED
            case Result.UNREADABLE:
                return PaymentState.UNKNOWN
