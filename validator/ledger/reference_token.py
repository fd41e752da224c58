"""The reference token of `daml/token`, as its admin runs it."""

from __future__ import annotations

import asyncio
import uuid
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from validator.ledger.client import Ledger, event_format
from validator.ledger.contract_index import ContractIndex
from validator.ledger.errors import LedgerError
from validator.ledger.registry import Context, Disclosure, Factory
from validator.ledger.standard import METADATA, v1, v2
from validator.ledger.values import (
    BOOL,
    CONTRACT_ID,
    DECIMAL,
    PARTY,
    TEXT,
    TIME,
    Choice,
    List,
    Name,
    Optional,
    Record,
    choice,
    create,
)
from validator.mandates import Instrument

if TYPE_CHECKING:
    from validator.ledger.protos import api

PREAPPROVAL_KEY = "canton-mandate/preapproval"
ACTIVE_LOCKS_KEY = "canton-mandate/active-locks"

_PACKAGE = "canton-mandate-token"
# The real id depends on the compiler, so we go by name. Only the simulator shows this one.
_PACKAGE_ID = sha256(_PACKAGE.encode()).hexdigest()


def token_name(module: str, entity: str) -> Name:
    return Name(_PACKAGE, _PACKAGE_ID, f"CantonMandate.Token{module}", entity)


RULES = Record(token_name(".Rules", "TokenRules"), instrumentId=v1.INSTRUMENT)
PREAPPROVAL = Record(
    token_name(".Transfer", "TokenPreapproval"), receiver=PARTY, instrumentId=v1.INSTRUMENT
)
LOCK = Record(
    token_name(".Lock", "LockedHolding"),
    owner=PARTY,
    instrumentId=v1.INSTRUMENT,
    amount=DECIMAL,
    expiresAt=TIME,
    purpose=TEXT,
)
PENDING_TRANSFER = Record(
    token_name(".PendingTransfer", "PendingTransfer"),
    lock=CONTRACT_ID,
    transfer=v1.TRANSFER,
    preapproved=BOOL,
    certified=BOOL,
    original=Optional(CONTRACT_ID),
    verdict=Optional(TEXT),
)
_ALLOCATED = Record(
    token_name(".Settlement", "Allocated"),
    locks=List(CONTRACT_ID),
    owner=PARTY,
    settlement=v2.SETTLEMENT,
    allocation=v2.SPECIFICATION,
    requestedAt=TIME,
    allocateBefore=Optional(TIME),
)
PENDING_ALLOCATION = Record(token_name(".Settlement", "PendingAllocation"), terms=_ALLOCATED)
SIMPLE_ALLOCATION = Record(token_name(".Settlement", "SimpleAllocation"), terms=_ALLOCATED)
BATCH_ALLOCATION = Record(token_name(".Settlement", "BatchAllocation"), terms=_ALLOCATED)
CREDITED = Record(LOCK.name.sibling("Credited"), holding=CONTRACT_ID, meta=METADATA)
MINT = choice(
    RULES.name, "TokenRules_Mint", CREDITED, owner=PARTY, amount=DECIMAL, legId=Optional(TEXT)
)
RECLAIM = choice(LOCK.name, "LockedHolding_Reclaim", CREDITED)


def _migration(module: str, entity: str) -> Choice:
    return choice(token_name(module, entity), f"{entity}_Migrate", CONTRACT_ID)


# These are the templates of version 0.1.0, which every later version has too.
FACTORY = Record(token_name("", "TokenFactory"), instrumentId=v1.INSTRUMENT)
FACTORY_MINT = choice(FACTORY.name, "TokenFactory_Mint", CONTRACT_ID, owner=PARTY, amount=DECIMAL)
MIGRATE_TRANSFER = _migration(".Transfer", "TokenTransfer")
MIGRATE_INSTRUCTION = _migration(".Allocation", "TokenAllocationInstruction")
MIGRATE_ALLOCATION = _migration(".Allocation", "TokenAllocation")
MIGRATE_RECEIPT = _migration(".Allocation", "TokenReceipt")
MIGRATIONS = MIGRATE_TRANSFER, MIGRATE_INSTRUCTION, MIGRATE_ALLOCATION, MIGRATE_RECEIPT

_ALLOCATIONS = PENDING_ALLOCATION, SIMPLE_ALLOCATION, BATCH_ALLOCATION
_UNKNOWN_TEMPLATE = "NO_TEMPLATES_FOR_PACKAGE_NAME_AND_QUALIFIED_NAME"
_MIN_CONTRACT_ID_LENGTH = 66
_LAG_SECONDS = 0.1, 0.2, 0.4, 0.8


def is_template(event: api.CreatedEvent, template: Name) -> bool:
    """Whether the contract is of this template, in any version of the package."""
    named = event.package_name, event.template_id.module_name, event.template_id.entity_name
    return named == (template.package, template.module, template.entity)


def lacks_new_templates(error: LedgerError) -> bool:
    """Whether a read failed because the participant has only version 0.1.0."""
    return error.error_id == _UNKNOWN_TEMPLATE


class ReferenceToken:
    """One instrument of the reference token, and its `Registry` for wallets.

    The connection must be able to act as the admin, except for `preapprove`. An instrument that
    has a factory of version 0.1.0 goes on using that, until it is migrated.
    """

    def __init__(self, ledger: Ledger, instrument: Instrument, decimals: int = 10) -> None:
        self.instrument = instrument
        self.decimals = decimals
        self._ledger = ledger
        self._id = {"admin": instrument.admin, "id": instrument.id}
        self._rules: api.ActiveContract | None = None
        self._finding_factory = asyncio.Lock()
        self._preapprovals = ContractIndex(
            ledger, instrument.admin, PREAPPROVAL.name, self._preapproving_receiver
        )
        payments = [each.name for each in (PENDING_TRANSFER, *_ALLOCATIONS)]
        self._under_way = ContractIndex(
            ledger,
            instrument.admin,
            [LOCK.name, *payments, *(each.owner for each in MIGRATIONS)],
            lambda created: (
                created.contract_id if instrument.admin in created.signatories else None
            ),
        )

    async def mint(self, owner: str, *amounts: str) -> None:
        """Give `owner` one holding for each amount."""
        factory = (await self._find_factory()).created_event
        mint = MINT if is_template(factory, RULES.name) else FACTORY_MINT
        commands = [
            mint.command(factory.contract_id, owner=owner, amount=amount, legId=uuid.uuid4().hex)
            for amount in amounts
        ]
        await self._ledger.transact(self.instrument.admin, commands)

    async def preapprove(self, receiver: str) -> None:
        """As `receiver`, accept all transfers in advance."""
        if not await self.find(PREAPPROVAL, receiver, receiver=receiver):
            command = create(PREAPPROVAL, receiver=receiver, instrumentId=self._id)
            await self._ledger.transact(receiver, [command])

    async def factory(self, choice: Choice, arguments: Mapping[str, Any]) -> Factory:
        factory = await self._find_factory()
        values, disclosures, kind = {}, [Disclosure.of(factory)], "offer"
        if choice is v2.SETTLE_BATCH:
            allocations = [each["allocationCid"] for each in arguments.get("allocations", ())]
            disclosures += await self._active_locks(allocations)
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
        """Discloses a payment's locks, and tells the token which of them are still active."""
        if not (locks := await self._active_locks([contract_id])):
            return Context()
        active = [("AV_ContractId", each.contract_id) for each in locks]
        return Context({ACTIVE_LOCKS_KEY: ("AV_List", active)}, locks)

    async def _active_locks(self, payments: Sequence[str]) -> list[Disclosure]:
        wanted = {each for each in payments if len(each) >= _MIN_CONTRACT_ID_LENGTH}
        try:
            found = await self._under_way.find_all(wanted)
            # The caller's participant may have committed a payment a moment before ours has.
            for seconds in _LAG_SECONDS:
                if len(found) < len(wanted):
                    await asyncio.sleep(seconds)
                    found = await self._under_way.find_all(wanted)
            locks = [lock for each in found for lock in _locks_of(each.created_event)]
            return [Disclosure.of(each) for each in await self._under_way.find_all(locks)]
        except LedgerError as error:
            if lacks_new_templates(error):
                return []
            raise

    def _preapproving_receiver(self, created: api.CreatedEvent) -> str | None:
        fields = PREAPPROVAL.read_fields(created.create_arguments)
        return str(fields["receiver"]) if fields["instrumentId"] == self._id else None

    async def _find_factory(self) -> api.ActiveContract:
        """The instrument's factory, created on first use."""
        async with self._finding_factory:
            while not self._rules:
                template = RULES
                try:
                    self._rules = next(iter(await self.find(RULES)), None)
                except LedgerError as error:
                    if not lacks_new_templates(error):
                        raise
                    template = FACTORY
                if self._rules:
                    break
                # It is not remembered, since a migration may archive it at any time.
                if released := await self.find(FACTORY):
                    return released[0]
                command = create(template, instrumentId=self._id)
                await self._ledger.transact(self.instrument.admin, [command])
            return self._rules

    async def find(
        self, template: Record, reader: str | None = None, **fields: str
    ) -> list[api.ActiveContract]:
        """The instrument's contracts with these other fields. `reader` is the admin by default."""
        wanted = fields | {"instrumentId": self._id}
        events = event_format(
            [reader or self.instrument.admin], templates=[template.name], blobs=True
        )
        return [
            each
            for each in await self._ledger.contracts(events)
            if template.read_fields(each.created_event.create_arguments) == wanted
        ]


def _locks_of(payment: api.CreatedEvent) -> list[str]:
    if is_template(payment, PENDING_TRANSFER.name):
        return [PENDING_TRANSFER.read_fields(payment.create_arguments, only="lock")["lock"]]
    for template in _ALLOCATIONS:
        if is_template(payment, template.name):
            return list(template.read_fields(payment.create_arguments)["terms"]["locks"])
    return []
