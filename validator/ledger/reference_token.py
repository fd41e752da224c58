"""The reference token of `daml/token`, as its admin runs it."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from validator.ledger.client import Ledger, event_format
from validator.ledger.contract_index import ContractIndex
from validator.ledger.registry import Context, Disclosure, Factory
from validator.ledger.standard import v1, v2
from validator.ledger.values import (
    CONTRACT_ID,
    DECIMAL,
    PARTY,
    Choice,
    Name,
    Record,
    choice,
    create,
)
from validator.mandates import Instrument

if TYPE_CHECKING:
    from validator.ledger.protos import api

PREAPPROVAL_KEY = "canton-mandate/preapproval"

_PACKAGE = "canton-mandate-token"
# The real id depends on the compiler, so we go by name. Only the simulator shows this one.
_PACKAGE_ID = sha256(_PACKAGE.encode()).hexdigest()


def token_name(module: str, entity: str) -> Name:
    return Name(_PACKAGE, _PACKAGE_ID, f"CantonMandate.Token{module}", entity)


FACTORY = Record(token_name("", "TokenFactory"), instrumentId=v1.INSTRUMENT)
PREAPPROVAL = Record(
    token_name(".Transfer", "TokenPreapproval"), receiver=PARTY, instrumentId=v1.INSTRUMENT
)
MINT = choice(FACTORY.name, "TokenFactory_Mint", CONTRACT_ID, owner=PARTY, amount=DECIMAL)


class ReferenceToken:
    """One instrument of the reference token, and its `Registry` for wallets.

    The connection must be able to act as the admin, except for `preapprove`.
    """

    def __init__(self, ledger: Ledger, instrument: Instrument, decimals: int = 10) -> None:
        self.instrument = instrument
        self.decimals = decimals
        self._ledger = ledger
        self._id = {"admin": instrument.admin, "id": instrument.id}
        self._factory: api.ActiveContract | None = None
        self._finding_factory = asyncio.Lock()
        self._preapprovals = ContractIndex(
            ledger, instrument.admin, PREAPPROVAL.name, self._preapproving_receiver
        )

    async def mint(self, owner: str, *amounts: str) -> None:
        """Give `owner` one holding for each amount."""
        factory = (await self._find_factory()).created_event.contract_id
        commands = [MINT.command(factory, owner=owner, amount=amount) for amount in amounts]
        await self._ledger.transact(self.instrument.admin, commands)

    async def preapprove(self, receiver: str) -> None:
        """As `receiver`, accept all transfers in advance."""
        if not await self._find(PREAPPROVAL, receiver, receiver=receiver):
            command = create(PREAPPROVAL, receiver=receiver, instrumentId=self._id)
            await self._ledger.transact(receiver, [command])

    async def factory(self, choice: Choice, arguments: Mapping[str, Any]) -> Factory:
        factory = await self._find_factory()
        values, disclosures, kind = {}, [Disclosure.of(factory)], "offer"
        if not (transfer := arguments.get("transfer")):
            return Factory(factory.created_event.contract_id, Context({}, disclosures))
        receiver = (
            transfer["receiver"]["owner"] if choice is v2.START_TRANSFER else transfer["receiver"]
        )
        if transfer["receiver"] == transfer["sender"]:
            kind = "self"
        elif found := await self._preapprovals.find(receiver):
            values[PREAPPROVAL_KEY] = "AV_ContractId", found.created_event.contract_id
            disclosures.append(Disclosure.of(found))
            kind = "direct"
        return Factory(factory.created_event.contract_id, Context(values, disclosures), kind)

    async def context(self, choice: Choice, contract_id: str) -> Context:
        """Instructions and allocations hold their own funds, so their choices need nothing."""
        return Context()

    def _preapproving_receiver(self, created: api.CreatedEvent) -> str | None:
        fields = PREAPPROVAL.read_fields(created.create_arguments)
        return str(fields["receiver"]) if fields["instrumentId"] == self._id else None

    async def _find_factory(self) -> api.ActiveContract:
        """The instrument's factory, created on first use."""
        admin = self.instrument.admin
        async with self._finding_factory:
            while not self._factory:
                self._factory = await self._find(FACTORY, admin)
                if not self._factory:
                    await self._ledger.transact(admin, [create(FACTORY, instrumentId=self._id)])
            return self._factory

    async def _find(
        self, template: Record, reader: str, **fields: str
    ) -> api.ActiveContract | None:
        wanted = fields | {"instrumentId": self._id}
        events = event_format([reader], templates=[template.name], blobs=True)
        for contract in await self._ledger.contracts(events):
            if template.read_fields(contract.created_event.create_arguments) == wanted:
                return contract
        return None
