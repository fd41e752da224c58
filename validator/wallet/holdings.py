"""An account's spendable holdings, shared out so that payments made at once do not collide."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from validator.ledger import Ledger
from validator.ledger.client import event_format
from validator.ledger.standard import v1, v2
from validator.ledger.values import Unreadable
from validator.ledger.views import INTERFACES, Created, View, read_created, read_views
from validator.mandates import Instrument
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.wallet.errors import WalletError

_CHANGE_SECONDS = 30
_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class Account:
    """Where a party keeps funds. In CIP-0056 there is only the plain one, with no provider."""

    owner: str
    provider: str | None = None
    id: str = ""

    @property
    def is_plain(self) -> bool:
        return self == Account(self.owner)


class Holdings:
    """Amounts here have the ledger's ten decimals, whatever the instrument's are."""

    def __init__(self, ledger: Ledger, account: Account, instrument: Instrument) -> None:
        self._ledger = ledger
        self._account = account
        self._instrument = instrument
        self._in_use: set[str] = set()
        self._changed = asyncio.Condition()

    async def read(self) -> tuple[dict[str, int], list[Created]]:
        """The unlocked holdings, and the payments under way to or from the account's owner."""
        interfaces = await self._ledger.uploaded([v1.HOLDING, v2.HOLDING, *INTERFACES])
        unlocked, under_way = {}, []
        for contract in await self._ledger.contracts(
            event_format([self._account.owner], interfaces=interfaces)
        ):
            event = contract.created_event
            # Anyone can show us a holding of any size, so only the admin's signature counts.
            if self._instrument.admin not in event.signatories:
                continue
            if (payment := read_created(event)) and payment.transfer.instrument == self._instrument:
                under_way.append(payment)
            with suppress(Unreadable):
                views = read_views(event)
                view = views.get(v2.HOLDING) or views.get(v1.HOLDING)
                if view and self._is_spendable(view):
                    unlocked[event.contract_id] = to_units(view["amount"], LEDGER_DECIMALS)
        return unlocked, under_way

    def _is_spendable(self, view: View) -> bool:
        account = Account(**view["account"]) if "account" in view else Account(view["owner"])
        place = account, Instrument(**view["instrumentId"])
        return place == (self._account, self._instrument) and not view["lock"]

    @asynccontextmanager
    async def covering(self, amount: int) -> AsyncIterator[list[str]]:
        """Holdings worth at least `amount`, waiting for other payments' change if need be."""
        async with self._changed:
            chosen = await self._take(amount)
        try:
            yield chosen
        finally:
            # Under the lock, so that no one chooses from a reading older than this payment.
            async with self._changed:
                self._in_use.difference_update(chosen)
                self._changed.notify_all()

    async def _take(self, amount: int) -> list[str]:
        deadline = time.monotonic() + _CHANGE_SECONDS
        while True:
            unlocked, under_way = await self.read()
            # A provider's token locks nothing until the provider agrees.
            promised = {
                id
                for each in under_way
                if each.transfer.sender == self._account.owner
                for id in each.inputs
            }
            free = {id: size for id, size in unlocked.items() if id not in promised | self._in_use}
            if chosen := _choose(free, amount):
                self._in_use.update(chosen)
                return chosen
            if self._in_use:
                await self._changed.wait()
            elif (total := sum(unlocked.values())) < amount:
                has = from_units(total, LEDGER_DECIMALS).rstrip("0").rstrip(".")
                raise WalletError(f"nothing was sent: the wallet has only {has}")
            elif time.monotonic() < deadline:
                await asyncio.sleep(_POLL_SECONDS)
            else:
                raise WalletError(
                    "nothing was sent: payments under way name the funds; withdraw one"
                )


def _choose(free: dict[str, int], amount: int) -> list[str] | None:
    """The smallest holding that is enough, or else the largest ones."""
    by_size = sorted(free, key=free.__getitem__)
    if enough := next((id for id in by_size if free[id] >= amount), None):
        return [enough]
    chosen = []
    while by_size and amount > 0:
        chosen.append(by_size.pop())
        amount -= free[chosen[-1]]
    return chosen if amount <= 0 else None
