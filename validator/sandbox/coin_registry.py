"""The registry of the simulator's coin, with a faucet."""

from __future__ import annotations

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self

from validator.ledger import Ledger, LedgerSettings
from validator.ledger.client import event_format
from validator.ledger.contract_index import ContractIndex
from validator.ledger.registry import Context, Disclosure, Factory
from validator.ledger.values import Choice, create
from validator.mandates import Instrument
from validator.mandates.amounts import from_units
from validator.sandbox.hosting import hosted
from validator.sandbox.tokens import coin
from validator.wallet import Wallet

if TYPE_CHECKING:
    from validator.ledger.protos import api


class CoinRegistry:
    decimals = 10

    def __init__(self, ledger: Ledger, dso: str, rules: api.ActiveContract) -> None:
        self.instrument = Instrument(dso, coin.ID)
        self._ledger, self._rules = ledger, Disclosure.of(rules)
        preapproval, lock = coin.PREAPPROVAL.record, coin.LOCKED.record
        self._preapprovals = ContractIndex(
            ledger,
            dso,
            preapproval.name,
            lambda e: preapproval.read_fields(e.create_arguments)["receiver"],
        )
        self._locks = ContractIndex(ledger, dso, lock.name, lambda event: event.contract_id)
        self._offers = ContractIndex(ledger, dso, coin.OFFER.record.name, lambda e: e.contract_id)

    @classmethod
    async def open(cls, ledger: Ledger, dso: str | None = None) -> Self:
        """It sets the coin up on first use."""
        dso = dso or await ledger.allocate_party("DSO")
        events = event_format([dso], templates=[coin.RULES.record.name], blobs=True)
        while not (found := await ledger.contracts(events)):
            await ledger.transact(dso, [create(coin.RULES.record, dso=dso)])
        return cls(ledger, dso, found[0])

    async def tap(self, party: str, amount: str) -> None:
        """Give an ordinary party new coin."""
        await self._use_rules(party, coin.TAP, amount=amount)

    async def top_up(self, party: str, units: int) -> None:
        """Send an external party coin, as a person's own wallet would."""
        faucet = await self._ledger.allocate_party("faucet")
        await self.tap(faucet, from_units(units, self.decimals))
        await Wallet(self._ledger, faucet, self).pay(party, units, expires_in=timedelta(days=999))

    async def preapprove(self, party: str) -> None:
        await self._use_rules(party, coin.APPROVE)

    async def factory(self, choice: Choice, arguments: Mapping[str, Any]) -> Factory:
        transfer, rules = arguments["transfer"], self._rules
        if transfer["receiver"] == transfer["sender"]:
            return Factory(rules.contract_id, Context({}, [rules]), "self")
        if not (found := await self._preapprovals.find(transfer["receiver"])):
            return Factory(rules.contract_id, Context({}, [rules]), "offer")
        values = {coin.PREAPPROVAL_KEY: ("AV_ContractId", found.created_event.contract_id)}
        return Factory(rules.contract_id, Context(values, [rules, Disclosure.of(found)]), "direct")

    async def context(self, choice: Choice, contract_id: str) -> Context:
        if not (offer := await self._offers.find(contract_id)):
            return Context()
        id = coin.OFFER.record.read_fields(offer.created_event.create_arguments)["lockedAmulet"]
        return Context({}, [Disclosure.of(lock)] if (lock := await self._locks.find(id)) else [])

    async def _use_rules(self, party: str, choice: Choice, **arguments: str) -> None:
        command = choice.command(self._rules.contract_id, receiver=party, **arguments)
        await self._ledger.transact(party, [command], disclosed=[self._rules.message])


@asynccontextmanager
async def serve_coin(address: str, port: int = 0) -> AsyncIterator[tuple[CoinRegistry, str]]:
    """The coin of the simulator at `address`, and the URL of its registry API."""
    from validator.web.app import registry_app

    async with Ledger(LedgerSettings(address=address)) as ledger:
        registry = await CoinRegistry.open(ledger)
        async with hosted(registry_app([registry], requests_per_second=10_000), port) as url:
            yield registry, url
