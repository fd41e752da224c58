"""One payment, as its sender sees it on the ledger."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from enum import StrEnum

from resolvers.flights import first
from validator.ledger import Ledger, LedgerError
from validator.ledger.client import event_format
from validator.ledger.updates import Consumed, Result, Update, read_update
from validator.ledger.views import INTERFACES, Created
from validator.rules import Transfer

_RECONNECT_SECONDS = 0.5


class PaymentState(StrEnum):
    SUBMITTED = "submitted"
    """It has no verdict."""
    CERTIFIED = "certified"
    """It waits for the receiver to accept it, or for its executors to settle it."""
    SETTLED = "settled"
    REJECTED = "rejected"
    RETURNED = "returned"
    """It was withdrawn, declined or cancelled."""
    UNKNOWN = "unknown"
    """It ended in a way that the token standard does not describe."""


class Payment:
    """A transfer or an allocation. It changes only while `verdict` or `outcome` is awaited."""

    def __init__(
        self,
        ledger: Ledger,
        sender: str,
        contract_id: str,
        offset: int,
        watch: Callable[["Payment"], Awaitable[None]] | None = None,
    ) -> None:
        """`watch` runs beside each wait, for refusals that leave no trace on the ledger."""
        self.id = contract_id
        """Its first contract id, by which the validator knows it."""
        self.contract_id = contract_id
        self.state = PaymentState.SUBMITTED
        self.reason: str | None = None
        """For a rejection: the code, a colon and a sentence."""
        self.update_id: str | None = None
        """The transaction that brought it to its state."""
        self._ledger = ledger
        self._sender = sender
        self._offset = offset - 1
        self._watch = watch
        self._terms: Transfer | None = None

    @property
    def reason_code(self) -> str | None:
        return self.reason and self.reason.partition(":")[0]

    async def verdict(self) -> PaymentState:
        """Wait until it is certified, or has ended. Limit the wait with `asyncio.timeout`."""
        return await self._wait(PaymentState.SUBMITTED)

    async def outcome(self) -> PaymentState:
        """Wait until it has ended."""
        return await self._wait(PaymentState.SUBMITTED, PaymentState.CERTIFIED)

    async def _wait(self, *states: PaymentState) -> PaymentState:
        await first(self._follow(states), *([self._watch(self)] if self._watch else []))
        return self.state

    async def _follow(self, states: tuple[PaymentState, ...]) -> None:
        while self.state in states:
            try:
                interfaces = await self._ledger.uploaded(INTERFACES)
                events = event_format([self._sender], interfaces=interfaces)
                async with aclosing(self._ledger.updates(events, self._offset)) as responses:
                    async for response in responses:
                        if update := read_update(response):
                            self._apply(update)
                        if self.state not in states:
                            return
            except LedgerError as error:
                if not error.transient:
                    raise
            await asyncio.sleep(_RECONNECT_SECONDS)

    def _apply(self, update: Update) -> None:
        self._offset = update.offset
        for event in update.events:
            if event.contract_id != self.contract_id:
                continue
            if isinstance(event, Created):
                self._terms = event.transfer
                # It may never have needed a verdict, as from an account with no provider.
                if event.awaits_receiver:
                    self.state = PaymentState.CERTIFIED
            elif self._terms:
                self._step(event, self._terms)
                self.update_id = update.id

    def _step(self, step: Consumed, terms: Transfer) -> None:
        # The two parties to it could write anything where the certifier's decision goes.
        by_certifier = step.verb == "Update" or not step.actors & {terms.sender, terms.receiver}
        decision = step.decision if by_certifier else None
        if successor := step.successor(terms):
            self.contract_id = successor.contract_id
            if decision and decision.certify:
                self.state = PaymentState.CERTIFIED
        elif step.result is Result.UNPAID:
            self.reason = decision.reason if decision else self.reason
            self.state = PaymentState.REJECTED if decision or self.reason else PaymentState.RETURNED
        else:
            self.state = (
                PaymentState.SETTLED if step.result is Result.PAID else PaymentState.UNKNOWN
            )
        if self.state is PaymentState.SETTLED:
            self.reason = None
