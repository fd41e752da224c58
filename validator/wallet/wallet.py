"""Paying and being paid, for one account and one instrument."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import Any

from validator.ledger import Ledger, LedgerError, standard
from validator.ledger.registry import CONTEXT_ROUTES, Context, Registry
from validator.ledger.standard import v1, v2
from validator.ledger.values import Choice
from validator.ledger.views import Created
from validator.mandates import Timestamp
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.wallet.errors import ValidatorError, WalletError
from validator.wallet.holdings import Account, Holdings
from validator.wallet.mandate import Mandate
from validator.wallet.payment import Payment, PaymentState
from validator.wallet.sending import send_once

Publish = Callable[[bytes], Awaitable[str]]
"""Puts a bundle where the validator can fetch it, and returns its URI."""
AskRefusal = Callable[[str], Awaitable[str | None]]
"""From an instruction's id to the validator's reason for refusing it, if it has one."""

# What a token's factory may do where no certifier has a say.
_AT_ONCE = {
    "TransferInstructionResult_Completed": PaymentState.SETTLED,
    "TransferInstructionResult_Failed": PaymentState.RETURNED,
    "AllocationInstructionResult_Completed": PaymentState.CERTIFIED,
    "AllocationInstructionResult_Failed": PaymentState.RETURNED,
}
_COLLISIONS = 8
_ASK_SECONDS = 0.3
# The token wants `requestedAt` in the past, by a clock that is not ours.
_CLOCK_MARGIN = timedelta(minutes=5)


class Wallet:
    """It spends from `account` alone, and its change goes back there."""

    def __init__(
        self,
        ledger: Ledger,
        account: Account | str,
        registry: Registry,
        *,
        publish: Publish | None = None,
        ask_refusal: AskRefusal | None = None,
        now: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        self.account = _as_account(account)
        self.party = self.account.owner
        self.registry = registry
        self._ledger = ledger
        self._publish = publish
        self._ask_refusal = ask_refusal
        self.now = now
        self._holdings = Holdings(ledger, self.account, registry.instrument)

    async def balance(self) -> int:
        """Its funds that are not locked, in units."""
        total = sum((await self._holdings.read())[0].values())
        return int(total * 10**self.registry.decimals // 10**LEDGER_DECIMALS)

    async def under_way(self) -> list[Created]:
        """The payments to or from its owner that have not ended."""
        return (await self._holdings.read())[1]

    async def pay(
        self,
        receiver: Account | str,
        amount: int,
        mandate: Mandate | None = None,
        *,
        expires_in: timedelta = timedelta(minutes=10),
        meta: Mapping[str, str] | None = None,
    ) -> Payment:
        """Start a transfer to a party or an account, for the registry to certify."""
        leg, instrument = await self._leg(receiver, amount, mandate, meta), self.registry.instrument
        terms = leg | {
            "instrumentId": asdict(instrument),
            "requestedAt": self._instant(-_CLOCK_MARGIN),
            "executeBefore": self._instant(expires_in),
        }
        choice = v2.START_TRANSFER
        if self.account.is_plain and _as_account(receiver).is_plain:  # Every token has this one.
            choice = v1.START_TRANSFER
            terms |= {role: leg[role]["owner"] for role in ("sender", "receiver")}
        return await self._start(
            choice,
            leg["amount"],
            lambda inputs: {
                "expectedAdmin": instrument.admin,
                "transfer": terms | {"inputHoldingCids": inputs},
            },
        )

    async def allocate(
        self,
        receiver: Account | str,
        amount: int,
        mandate: Mandate | None = None,
        *,
        executors: Sequence[str],
        settlement_id: str,
        leg_id: str,
        expires_in: timedelta = timedelta(hours=1),
        meta: Mapping[str, str] | None = None,
    ) -> Payment:
        """Set funds aside for one leg of a CIP-0112 settlement, which its executors then settle."""
        instrument = self.registry.instrument
        leg = await self._leg(receiver, amount, mandate, meta)
        side = v2.side_of(leg | {"transferLegId": leg_id, "instrumentId": instrument.id}, v2.PAYS)
        no_meta: dict[str, Any] = {"values": {}}
        arguments = {
            "settlement": {
                "executors": executors,
                "id": settlement_id,
                "cid": None,
                "meta": no_meta,
            },
            "allocation": {
                "admin": instrument.admin,
                "authorizer": leg["sender"],
                "transferLegSides": [side],
                "settlementDeadline": self._instant(expires_in),
                "nextIterationFunding": None,
                "committed": False,
                "meta": no_meta,
            },
            "requestedAt": self._instant(-_CLOCK_MARGIN),
        }
        return await self._start(
            v2.ALLOCATE, leg["amount"], lambda inputs: arguments | {"inputHoldingCids": inputs}
        )

    async def accept(self, contract_id: str) -> None:
        """As the receiver, take a certified payment."""
        await self._exercise("Accept", contract_id)

    async def decline(self, contract_id: str) -> None:
        await self._exercise("Reject", contract_id)

    async def withdraw(self, contract_id: str) -> None:
        """As the sender, take back a payment that has not settled. Its cart stays spent."""
        await self._exercise("Withdraw", contract_id)

    def _instant(self, from_now: timedelta) -> int:
        return Timestamp.at(self.now() + from_now).instant

    async def _leg(
        self,
        receiver: Account | str,
        amount: int,
        mandate: Mandate | None,
        meta: Mapping[str, str] | None,
    ) -> dict[str, Any]:
        if type(amount) is not int or amount <= 0:
            raise WalletError(f"nothing was sent: {amount!r} is not a positive number of units")
        uri = None
        if bundle := mandate and mandate.bundle():
            if not self._publish:
                raise WalletError("nothing was sent: the wallet has no `publish` for the bundle")
            uri = await self._publish(bundle)
        return {
            "sender": asdict(self.account),
            "receiver": asdict(_as_account(receiver)),
            "amount": from_units(amount, self.registry.decimals),
            "meta": {"values": (mandate.meta(uri) if mandate else {}) | dict(meta or {})},
        }

    async def _start(
        self, choice: Choice, amount: str, spending: Callable[[list[str]], dict[str, Any]]
    ) -> Payment:
        collisions = 0
        while True:
            async with self._holdings.covering(to_units(amount, LEDGER_DECIMALS)) as inputs:
                arguments = spending(inputs) | {
                    "actors": [self.party],
                    "extraArgs": standard.extra_args(),
                }
                factory = await self.registry.factory(choice, arguments)
                arguments["extraArgs"] = standard.extra_args(factory.context.values)
                command = choice.command(factory.contract_id, **arguments)
                try:
                    done = await send_once(
                        self._ledger, self.party, command, factory.context.disclosed
                    )
                    break
                except LedgerError as error:
                    # Another process with the same party may have spent them first.
                    if (
                        error.contracts.isdisjoint(inputs)
                        or (collisions := collisions + 1) > _COLLISIONS
                    ):
                        raise
            await asyncio.sleep(random.uniform(0, 0.2 * collisions))

        output, detail = choice.result.read(done.events[0].exercised.exercise_result)["output"]
        id = next((value for value in (detail or {}).values() if isinstance(value, str)), "")
        watch = self._withdraw_if_refused if self._ask_refusal and self.account.provider else None
        payment = Payment(self._ledger, self.party, id, done.offset, watch)
        payment.state = _AT_ONCE.get(output, PaymentState.SUBMITTED)
        return payment

    async def _withdraw_if_refused(self, payment: Payment) -> None:
        """A provider refuses by not acting. Withdrawing makes that final, and frees the funds."""
        while True:
            await asyncio.sleep(_ASK_SECONDS)
            if self._ask_refusal and payment.state is PaymentState.SUBMITTED:
                with suppress(ValidatorError, WalletError, LedgerError):
                    if reason := await self._ask_refusal(payment.id):
                        payment.reason = reason
                        await self.withdraw(payment.contract_id)

    async def _exercise(self, verb: str, contract_id: str) -> None:
        shown = next(
            (each for each in await self.under_way() if each.contract_id == contract_id), None
        )
        steps = (step for step in (*v1.STEPS, *v2.STEPS) if shown and step.owner == shown.interface)
        if not (choice := next((step for step in steps if step.name.endswith(f"_{verb}")), None)):
            raise WalletError(f"there is no payment under way with that id to {verb.lower()}")
        context = (
            await self.registry.context(choice, contract_id)
            if choice in CONTEXT_ROUTES
            else Context()
        )
        command = choice.command(
            contract_id, actors=[self.party], extraArgs=standard.extra_args(context.values)
        )
        await self._ledger.transact(self.party, [command], disclosed=context.disclosed)


def _as_account(holder: Account | str) -> Account:
    return holder if isinstance(holder, Account) else Account(holder)
