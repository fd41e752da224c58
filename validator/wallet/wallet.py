"""Paying and being paid, for one party and one instrument."""

from __future__ import annotations

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Mapping
from contextlib import aclosing
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

from validator.ledger import Ledger, LedgerError, standard
from validator.ledger.client import event_format
from validator.ledger.instructions import Created, read_created
from validator.ledger.registry import Registry
from validator.ledger.values import Choice
from validator.mandates import Timestamp
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.wallet.errors import OutcomeUnknown, WalletError
from validator.wallet.holdings import Holdings
from validator.wallet.mandate import Mandate
from validator.wallet.payment import Payment

if TYPE_CHECKING:
    from validator.ledger.protos import api

Publish = Callable[[bytes], Awaitable[str]]
"""Puts a bundle where the validator can fetch it, and returns its URI."""

_ATTEMPTS = 5
# The token wants `requestedAt` in the past, by a clock that is not ours.
_CLOCK_MARGIN = timedelta(minutes=5)


class Wallet:
    def __init__(
        self,
        ledger: Ledger,
        party: str,
        registry: Registry,
        *,
        publish: Publish | None = None,
        now: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        self.party = party
        self._ledger = ledger
        self.registry = registry
        self._publish = publish
        self._now = now
        self._holdings = Holdings(ledger, party, registry.instrument)

    async def balance(self) -> int:
        """What it can spend, in units. Funds in payments under way are not included."""
        total = sum((await self._holdings.unlocked()).values())
        return int(total * 10**self.registry.decimals // 10**LEDGER_DECIMALS)

    async def pay(
        self,
        receiver: str,
        amount: int,
        mandate: Mandate | None = None,
        *,
        expires_in: timedelta = timedelta(minutes=10),
        meta: Mapping[str, str] | None = None,
    ) -> Payment:
        """Lock `amount` for the party `receiver`, and ask the registry to certify the transfer."""
        if type(amount) is not int or amount <= 0:
            raise WalletError(f"nothing was sent: {amount!r} is not a positive number of units")
        decimal = from_units(amount, self.registry.decimals)
        keys = mandate.meta(await self._uri_of(mandate)) if mandate else {}
        instrument = self.registry.instrument
        async with self._holdings.covering(to_units(decimal, LEDGER_DECIMALS)) as inputs:
            transfer = {
                "sender": self.party,
                "receiver": receiver,
                "amount": decimal,
                "instrumentId": {"admin": instrument.admin, "id": instrument.id},
                "requestedAt": Timestamp.at(self._now() - _CLOCK_MARGIN).instant,
                "executeBefore": Timestamp.at(self._now() + expires_in).instant,
                "inputHoldingCids": inputs,
                "meta": {"values": keys | dict(meta or {})},
            }
            transaction = await self._start(transfer)
        output, detail = standard.RESULT.read(transaction.events[0].exercised.exercise_result)[
            "output"
        ]
        if output != standard.PENDING:
            raise WalletError(f"the token has no gate: the transfer ended at once as {output}")
        return Payment(
            self._ledger, self.party, detail["transferInstructionCid"], transaction.offset
        )

    async def under_way(self) -> list[Created]:
        """The payments to or from this party that have not ended."""
        events = event_format([self.party], interfaces=[standard.INSTRUCTION])
        found = (read_created(each.created_event) for each in await self._ledger.contracts(events))
        return [
            each for each in found if each and each.transfer.instrument == self.registry.instrument
        ]

    async def accept(self, contract_id: str) -> None:
        """As the receiver, take a certified payment."""
        await self._exercise(standard.ACCEPT, contract_id)

    async def decline(self, contract_id: str) -> None:
        await self._exercise(standard.REJECT, contract_id)

    async def withdraw(self, contract_id: str) -> None:
        """As the sender, take back a payment that has not settled. Its cart stays spent."""
        await self._exercise(standard.WITHDRAW, contract_id)

    async def _exercise(self, choice: Choice, contract_id: str) -> None:
        context = await self.registry.context(choice, contract_id)
        command = choice.command(contract_id, extraArgs=standard.extra_args(context.values))
        await self._ledger.transact(self.party, [command], disclosed=context.disclosed)

    async def _uri_of(self, mandate: Mandate) -> str | None:
        if not (bundle := mandate.bundle()):
            return None
        if not self._publish:
            raise WalletError("nothing was sent: the wallet has no `publish` for the bundle")
        return await self._publish(bundle)

    async def _start(self, transfer: dict[str, Any]) -> api.Transaction:
        """Repeating the command cannot pay twice, since it consumes the same holdings."""
        arguments = {
            "expectedAdmin": self.registry.instrument.admin,
            "transfer": transfer,
            "extraArgs": standard.extra_args(),
        }
        factory = await self.registry.factory(standard.START, arguments)
        arguments["extraArgs"] = standard.extra_args(factory.context.values)
        command = standard.START.command(factory.contract_id, **arguments)
        command_id, before = uuid.uuid4().hex, await self._ledger.end()
        for attempt in range(_ATTEMPTS):
            try:
                return await self._ledger.transact(
                    self.party,
                    [command],
                    disclosed=factory.context.disclosed,
                    command_id=command_id,
                )
            except LedgerError as error:
                if attempt == 0 and not error.transient:
                    raise
                failure = error
            await asyncio.sleep(0.2 * 2**attempt)
            if transaction := await self._find(command_id, before):
                return transaction
        raise OutcomeUnknown(f"the payment may yet be made; look before you pay again: {failure}")

    async def _find(self, command_id: str, after: int) -> api.Transaction | None:
        """Our transaction, if it was committed and only its answer was lost."""
        try:
            updates = self._ledger.updates(
                event_format([self.party]), after, await self._ledger.end()
            )
            async with aclosing(updates) as responses:
                async for response in responses:
                    if response.transaction.command_id == command_id:
                        return response.transaction
        except LedgerError:
            pass  # The next attempt asks again.
        return None
