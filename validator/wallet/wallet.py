"""Paying and being paid, for one account and one instrument."""

import asyncio
import random
import uuid
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from validator.ledger import Ledger, LedgerError, standard
from validator.ledger.registry import CONTEXT_ROUTES, Context, Registry
from validator.ledger.standard import v1, v2
from validator.ledger.values import Choice
from validator.ledger.views import Created
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.mandates.idempotency import key_hash, parse_idempotency_key
from validator.mandates.meta import IDEMPOTENCY_KEY, REQUEST
from validator.rules.inputs import Terms
from validator.wallet import factory_calls
from validator.wallet.coin_selection import SelfTransfer
from validator.wallet.errors import IdempotencyConflict, OutcomeUnknown, ValidatorError, WalletError
from validator.wallet.first_payments import AskKey, FirstPayments
from validator.wallet.history import Start, starts_in, transfer_in
from validator.wallet.holdings import Account, Holdings
from validator.wallet.input_queue import InputQueue
from validator.wallet.mandate import Mandate
from validator.wallet.payment import Payment, PaymentState
from validator.wallet.sending import send_once

Publish = Callable[[bytes], Awaitable[str]]
"""Puts a bundle where the validator can fetch it, and returns its URI."""
AskRefusal = Callable[[str], Awaitable[str | None]]
"""From an instruction's id to the validator's reason for refusing it, if it has one."""

FactoryCall = Callable[[list[str]], tuple[Choice, dict[str, Any]]]
"""From the input holdings to a factory's choice and its arguments."""

_COLLISIONS = 8
_ASK_SECONDS = 0.3
_SELF_TRANSFER_LASTS = timedelta(minutes=2)
_SELF_TRANSFER_WAIT_SECONDS = 60


class Wallet:
    """Pays from one account, and takes payments into it. Get one from `ValidatorClient.wallet`."""

    def __init__(
        self,
        ledger: Ledger,
        account: Account | str,
        registry: Registry,
        *,
        publish: Publish | None = None,
        ask_refusal: AskRefusal | None = None,
        now: Callable[[], datetime] = lambda: datetime.now(UTC),
        ask_key: AskKey | None = None,
    ) -> None:
        self.account = _as_account(account)
        self.party = self.account.owner
        self.registry = registry
        self._ledger = ledger
        self._publish = publish
        self._ask_refusal = ask_refusal
        self.now = now
        self._holdings = Holdings(ledger, self.account, registry.instrument, now)
        unit = 10 ** max(0, LEDGER_DECIMALS - registry.decimals)
        self._inputs = InputQueue(self._holdings, self.party, unit, self._send_to_self)
        self._first_payments = FirstPayments(ledger, self.party, ask_key, self._follow)

    async def balance(self) -> int:
        """What it can spend.

        This includes funds that expired payments have left locked, since the next payment takes
        them back.
        """
        funds = await self._holdings.survey()
        return self._units((funds.unlocked | funds.expired).values())

    async def reclaim(self) -> int:
        """Take back the funds that expired payments have left locked. Returns them, in units."""
        collisions = 0
        while True:
            expired = (await self._holdings.survey()).expired
            try:
                await self._holdings.reclaim(expired)
                return self._units(expired.values())
            except LedgerError as error:
                # The certifier may have returned one of them first.
                collisions += 1
                if error.contracts.isdisjoint(expired) or collisions > _COLLISIONS:
                    raise
            await asyncio.sleep(random.uniform(0, 0.2 * collisions))

    async def under_way(self) -> list[Created]:
        """List the payments to or from its party that have not ended."""
        return (await self._holdings.survey()).under_way

    async def pay(
        self,
        receiver: Account | str,
        amount: int,
        mandate: Mandate | None = None,
        *,
        expires_in: timedelta = timedelta(minutes=10),
        meta: Mapping[str, str] | None = None,
        idempotency_key: str | None = None,
        expires_at: datetime | None = None,
    ) -> Payment:
        """Start a transfer to a party or an account, for the validator to certify.

        If `idempotency_key` has been used, this pays nothing and returns the first payment, or
        raises `IdempotencyConflict` if that payment has other terms. If `expires_at` is given,
        `expires_in` is ignored.
        """

        def arguments(leg: dict[str, Any], inputs: list[str]) -> tuple[Choice, dict[str, Any]]:
            deadline = expires_at or self.now() + expires_in
            return factory_calls.transfer(
                self.registry.instrument, leg, inputs, self.now(), deadline
            )

        leg = self._leg(receiver, amount, meta)
        return await self._pay_once("transfer", leg, mandate, idempotency_key, arguments)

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
        idempotency_key: str | None = None,
    ) -> Payment:
        """Set funds aside for one leg of a CIP-0112 settlement, which its executors then settle."""

        def arguments(leg: dict[str, Any], inputs: list[str]) -> tuple[Choice, dict[str, Any]]:
            return factory_calls.allocation(
                self.registry.instrument,
                leg | {"transferLegId": leg_id},
                inputs,
                self.now(),
                self.now() + expires_in,
                executors=executors,
                settlement_id=settlement_id,
            )

        leg = self._leg(receiver, amount, meta)
        return await self._pay_once("allocation", leg, mandate, idempotency_key, arguments)

    async def find_payment(
        self,
        idempotency_key: str,
        receiver: Account | str,
        amount: int | None,
        *,
        request: str | None = None,
    ) -> Payment | None:
        """Find the transfer that the validator knows under this key, in its current state.

        Call this before signing a cart or a grant for a retry. It raises `IdempotencyConflict` as
        `pay` does. An `amount` of `None` matches any amount.
        """
        key = parse_idempotency_key(idempotency_key)
        leg = self._leg(receiver, amount or 1, {REQUEST: request} if request else None)
        first = await self._first_payments.find(key, search_ledger=not amount)
        if first and first.transfer and amount is None:
            leg["amount"] = first.transfer.amount
        return matching(first, key, self._terms("transfer", leg))

    async def first_payment(self, idempotency_key: str) -> Payment | None:
        """Find the first payment with this key, whatever its terms. This may search the ledger."""
        key = parse_idempotency_key(idempotency_key)
        return await self._first_payments.find(key, search_ledger=True)

    async def accept(self, contract_id: str) -> None:
        """As the receiver, take a certified payment."""
        await self._exercise("Accept", contract_id)

    async def decline(self, contract_id: str) -> None:
        """As the receiver, refuse a payment."""
        await self._exercise("Reject", contract_id)

    async def withdraw(self, contract_id: str) -> None:
        """As the sender, take back a payment that has not settled.

        Its cart cannot be used again.
        """
        await self._exercise("Withdraw", contract_id)

    def _units(self, amounts: Iterable[int]) -> int:
        return int(sum(amounts) * 10**self.registry.decimals // 10**LEDGER_DECIMALS)

    def _leg(
        self, receiver: Account | str, amount: int, meta: Mapping[str, str] | None
    ) -> dict[str, Any]:
        if type(amount) is not int or amount <= 0:
            raise WalletError(f"nothing was sent: {amount!r} is not a positive number of units")
        decimal = from_units(amount, self.registry.decimals)
        return factory_calls.leg(self.account, _as_account(receiver), decimal, meta or {})

    def _terms(self, operation: str, leg: dict[str, Any]) -> Terms:
        receiver, request = leg["receiver"]["owner"], leg["meta"]["values"].get(REQUEST)
        return Terms.of(operation, receiver, leg["amount"], self.registry.instrument, request)

    async def _pay_once(
        self,
        operation: str,
        leg: dict[str, Any],
        mandate: Mandate | None,
        given_key: str | None,
        arguments: Callable[[dict[str, Any], list[str]], tuple[Choice, dict[str, Any]]],
    ) -> Payment:
        key = str(uuid.uuid4()) if given_key is None else parse_idempotency_key(given_key)
        hash, terms = key_hash(self.party, key), self._terms(operation, leg)

        async def find_first(*, search_ledger: bool = True) -> Payment | None:
            first = await self._first_payments.find(key, search_ledger=search_ledger)
            return matching(first, key, terms)

        if given_key and (first := await find_first(search_ledger=False)):
            return first
        try:
            meta = await self._meta_of(mandate) | leg["meta"]["values"] | {IDEMPOTENCY_KEY: hash}
            # With the key as its command id, Canton drops most repeats before they cost traffic.
            start, is_own = await self._start(
                partial(arguments, leg | {"meta": {"values": meta}}), leg["amount"], hash
            )
        except (WalletError, ValidatorError, LedgerError) as error:
            # The first payment may be the very cause, as when it has spent the funds.
            with suppress(*([LedgerError] if isinstance(error, OutcomeUnknown) else [])):
                if given_key and (first := await find_first()):
                    return first
            if isinstance(error, OutcomeUnknown):
                error.idempotency_key = key
                error.add_note(f"Retry with the idempotency key {key!r}.")
            raise
        payment = self._follow(start)
        payment.idempotency_key, payment.is_repeat, payment.find_first = key, not is_own, find_first
        matching(payment, key, terms)
        return payment

    async def _meta_of(self, mandate: Mandate | None) -> dict[str, str]:
        if not mandate:
            return {}
        if not (bundle := mandate.bundle()):
            return mandate.meta(None)
        if not self._publish:
            raise WalletError("nothing was sent: the wallet has no `publish` for the bundle")
        return mandate.meta(await self._publish(bundle))

    async def _start(self, call: FactoryCall, amount: str, command_id: str) -> tuple[Start, bool]:
        collisions = 0
        while True:
            async with self._inputs.covering(to_units(amount, LEDGER_DECIMALS)) as inputs:
                try:
                    return await self._send(*call(inputs), command_id)
                except LedgerError as error:
                    # Another process with the same party may have spent them first.
                    collisions += 1
                    if error.contracts.isdisjoint(inputs) or collisions > _COLLISIONS:
                        raise
            await asyncio.sleep(random.uniform(0, 0.2 * collisions))

    async def _send(
        self, choice: Choice, arguments: dict[str, Any], command_id: str
    ) -> tuple[Start, bool]:
        """Also returns whether it is ours, and not another process's with the same command id."""
        arguments |= {"actors": [self.party], "extraArgs": standard.extra_args()}
        factory = await self.registry.factory(choice, arguments)
        arguments["extraArgs"] = standard.extra_args(factory.context.values)
        command = choice.command(factory.contract_id, **arguments)
        done = await send_once(
            self._ledger, self.party, command, factory.context.disclosed, command_id
        )
        if not (starts := starts_in(done, self.party)) or not (sent := transfer_in(arguments)):
            raise OutcomeUnknown(f"the transaction {done.update_id} has a result we cannot read")
        return starts[0], starts[0].transfer.execute_before == sent.execute_before

    def _follow(self, start: Start) -> Payment:
        watch = self._withdraw_if_refused if self._ask_refusal and self.account.provider else None
        payment = Payment(self._ledger, self.party, start.contract_id, start.offset, watch)
        payment.state, payment.transfer = start.state, start.transfer
        if start.state is not PaymentState.SUBMITTED:
            payment.update_id = start.update_id
        return payment

    async def _send_to_self(self, transfer: SelfTransfer, on_sent: Callable[[], None]) -> None:
        """It needs no mandate, and counts toward no limit."""
        amount, now = from_units(transfer.amount, LEDGER_DECIMALS), self.now()
        leg = factory_calls.leg(self.account, self.account, amount, {})
        call = factory_calls.transfer(
            self.registry.instrument, leg, transfer.inputs, now, now + _SELF_TRANSFER_LASTS
        )
        payment = self._follow((await self._send(*call, uuid.uuid4().hex))[0])
        on_sent()
        try:
            state = await asyncio.wait_for(payment.verdict(), _SELF_TRANSFER_WAIT_SECONDS)
        except TimeoutError:
            await self.withdraw(payment.contract_id)
            raise WalletError("the validator gave no verdict in time") from None
        if state is PaymentState.CERTIFIED:
            await self.accept(payment.contract_id)
        elif state is not PaymentState.SETTLED:
            raise WalletError(f"a transfer to itself was {state}: {payment.reason}")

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


def matching(first: Payment | None, key: str, asked: Terms) -> Payment | None:
    if first and first.transfer and first.transfer.terms != asked:
        raise IdempotencyConflict(key, first.transfer.terms, asked)
    return first


def _as_account(holder: Account | str) -> Account:
    return holder if isinstance(holder, Account) else Account(holder)
