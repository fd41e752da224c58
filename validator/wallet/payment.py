"""One payment, as its sender sees it on the ledger."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from enum import StrEnum

from resolvers.concurrency import first
from validator.ledger import Ledger, LedgerError
from validator.ledger.client import event_format
from validator.ledger.updates import Consumed, Result, Update, read_update
from validator.ledger.views import INTERFACES, Created
from validator.rules import Transfer
from validator.rules.idempotency import REPEATS
from validator.wallet.backward_search import windows_before

_RECONNECT_SECONDS = 0.5


class PaymentState(StrEnum):
    """How far a payment has come."""

    SUBMITTED = "submitted"
    """It has no verdict yet."""
    CERTIFIED = "certified"
    """It waits for the receiver to accept it, or for its executors to settle it."""
    SETTLED = "settled"
    """The receiver has the funds."""
    REJECTED = "rejected"
    """The validator refused it."""
    RETURNED = "returned"
    """It was withdrawn, declined or cancelled."""
    UNKNOWN = "unknown"
    """It ended in a way that the token standard does not describe."""


class Payment:
    """A transfer or an allocation, as a wallet returns it.

    Its attributes change only while one of its methods is awaited. If the validator refuses it as a
    repeat, this object follows the first payment with the same idempotency key instead.
    """

    def __init__(
        self,
        ledger: Ledger,
        sender: str,
        contract_id: str,
        offset: int,
        watch: Callable[["Payment"], Awaitable[None]] | None = None,
    ) -> None:
        """`watch` runs during each wait, to find refusals that leave no trace on the ledger."""
        self._describe(contract_id)
        self._ledger = ledger
        self._sender = sender
        self._offset = offset - 1
        self._furthest = 0
        """The offset from which it last went back."""
        self._outages: int | None = ledger.outages
        """The ledger's count of outages when `_offset` was last known to be right."""
        self._watch = watch
        self._certifier: str | None = None
        self._refused_as_repeat = False

    def _describe(self, id: str) -> None:
        self.id = id
        """The id by which the validator knows it: its first contract id, if it began with one."""
        self.contract_id = id
        self.state = PaymentState.SUBMITTED
        """Its `PaymentState`."""
        self.reason: str | None = None
        """Why it was rejected: the reason's code, a colon and a sentence."""
        self.error: str | None = None
        """Why an external party's payment waits, or why it failed without being rejected."""
        self.update_id: str | None = None
        """The id of the ledger transaction that brought it to its state."""
        self.transfer: Transfer | None = None
        self.idempotency_key: str | None = None
        """The key with which it can be retried safely."""
        self.is_repeat = False
        """Whether an earlier call made it, so that this call paid nothing."""
        self.find_first: Callable[[], Awaitable[Payment | None]] | None = None

    @property
    def reason_code(self) -> str | None:
        """The code of the reason for which it was rejected."""
        return self.reason and self.reason.partition(":")[0]

    async def verdict(self) -> PaymentState:
        """Wait until it is certified, or has ended. Limit the wait with `asyncio.timeout`."""
        return await self._wait(PaymentState.SUBMITTED)

    async def outcome(self) -> PaymentState:
        """Wait until it has settled, been rejected or been returned."""
        return await self._wait(PaymentState.SUBMITTED, PaymentState.CERTIFIED)

    async def refresh(self) -> PaymentState:
        """Read what has happened to it so far, without waiting for more."""
        under_way = PaymentState.SUBMITTED, PaymentState.CERTIFIED
        if self.state in under_way:
            end = await self._ledger.end()
            if end < self._offset or self._outages != self._ledger.outages:
                await self._find_place()
            if end > self._offset:
                await self._read(under_way, end)
        return self.state

    async def _wait(self, *states: PaymentState) -> PaymentState:
        await first(self._follow(states), *([self._watch(self)] if self._watch else []))
        return self.state

    async def _follow(self, states: tuple[PaymentState, ...]) -> None:
        while self.state in states:
            try:
                await self._read(states)
                if self._refused_as_repeat:
                    await self._become_first()
                    continue
            except LedgerError as error:
                if not error.transient:
                    raise
                if not error.has_lapsed:  # Our offset may be what the ledger has refused.
                    self._outages = None
            if self.state in states:
                await asyncio.sleep(_RECONNECT_SECONDS)

    async def _read(self, states: tuple[PaymentState, ...], until: int | None = None) -> None:
        if self.state not in states or self._refused_as_repeat:
            return
        if self._outages != self._ledger.outages:
            await self._find_place()
        if self._offset < self._furthest:  # What it has read once may have been pruned since.
            pruned = await self._ledger.pruned_up_to()
            self._offset = max(self._offset, min(pruned, self._furthest))
        async with aclosing(self._updates(self._offset, until)) as updates:
            async for update in updates:
                self._apply(update)
                if self.state not in states or self._refused_as_repeat:
                    return

    async def _updates(self, after: int, until: int | None) -> AsyncGenerator[Update, None]:
        events = event_format([self._sender], interfaces=await self._ledger.uploaded(INTERFACES))
        async with aclosing(self._ledger.updates(events, after, until)) as responses:
            async for response in responses:
                if update := read_update(response):
                    yield update

    async def _find_place(self) -> None:
        """Go back to where its contract was created, since a restore may change the offsets."""
        outages, created_at = self._ledger.outages, None
        pruned, end = await self._ledger.pruned_up_to(), await self._ledger.end()
        for after, until in windows_before(min(end, self._offset + 1), pruned):
            async for update in self._updates(after, until):
                created = (each.contract_id for each in update.events if isinstance(each, Created))
                created_at = update.offset if self.contract_id in created else created_at
            if created_at:
                break
        self._furthest = max(self._furthest, self._offset)
        self._offset = created_at - 1 if created_at else min(self._offset, pruned)
        self._outages = outages

    async def _become_first(self) -> None:
        earlier = await self.find_first() if self.find_first else None
        if not earlier or earlier.id == self.id:
            self.state = PaymentState.UNKNOWN  # The first is in history that has been pruned.
        else:
            vars(self).update(vars(earlier))

    def _apply(self, update: Update) -> None:
        self._offset = update.offset
        for event in update.events:
            if event.contract_id != self.contract_id:
                continue
            if isinstance(event, Created):
                self.transfer, self._certifier = event.transfer, event.sender_provider
                # It may never have needed a verdict, as from an account with no provider.
                if event.awaits_receiver:
                    self.state = PaymentState.CERTIFIED
            elif self.transfer:
                self._step(event, self.transfer)
                self.update_id = update.id

    def _step(self, step: Consumed, transfer: Transfer) -> None:
        decision = step.decision_of(self._certifier or transfer.instrument.admin)
        if successor := step.successor(transfer):
            self.contract_id = successor.contract_id
            if decision and decision.certify:
                self.state = PaymentState.CERTIFIED
        elif step.result is Result.UNPAID:
            self.reason = decision.reason if decision else self.reason
            if self.reason_code in REPEATS and self.find_first:
                # Not yet a state: a caller that stops waiting must not conclude that nothing paid.
                self._refused_as_repeat = True
            else:
                is_rejected = decision or self.reason
                self.state = PaymentState.REJECTED if is_rejected else PaymentState.RETURNED
        else:
            self.state = (
                PaymentState.SETTLED if step.result is Result.PAID else PaymentState.UNKNOWN
            )
        if self.state is PaymentState.SETTLED:
            self.reason = None
