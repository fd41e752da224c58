"""The types that both versions declare alike, each in its own package."""

from validator.ledger.standard.metadata import METADATA, RELATIVE_TIME
from validator.ledger.values import (
    CONTRACT_ID,
    DECIMAL,
    PARTY,
    TEXT,
    TIME,
    UNIT,
    List,
    Name,
    Optional,
    Record,
    Type,
    Variant,
)

HOLDINGS = List(CONTRACT_ID)


def interface(package: str, package_id: str, entity: str) -> Name:
    return Name(
        f"splice-api-token-{package}",
        package_id,
        f"Splice.Api.Token.{entity}V{package[-1]}",
        entity,
    )


def instrument(holding: Name) -> Record:
    return Record(holding.sibling("InstrumentId"), admin=PARTY, id=TEXT)


def holding_view(holding: Name, /, **holder: Type) -> Record:
    lock = Record(
        holding.sibling("Lock"),
        holders=List(PARTY),
        expiresAt=Optional(TIME),
        expiresAfter=Optional(RELATIVE_TIME),
        context=Optional(TEXT),
    )
    return Record(
        holding.sibling("HoldingView"),
        **holder,
        instrumentId=instrument(holding),
        amount=DECIMAL,
        lock=Optional(lock),
        meta=METADATA,
    )


def transfer(instruction: Name, holding: Name, holder: Type) -> Record:
    return Record(
        instruction.sibling("Transfer"),
        sender=holder,
        receiver=holder,
        amount=DECIMAL,
        instrumentId=instrument(holding),
        requestedAt=TIME,
        executeBefore=TIME,
        inputHoldingCids=HOLDINGS,
        meta=METADATA,
    )


def transfer_result(instruction: Name) -> Record:
    output = Variant(
        instruction.sibling("TransferInstructionResult_Output"),
        TransferInstructionResult_Pending={"transferInstructionCid": CONTRACT_ID},
        TransferInstructionResult_Completed={"receiverHoldingCids": HOLDINGS},
        TransferInstructionResult_Failed=UNIT,
    )
    name = instruction.sibling("TransferInstructionResult")
    return Record(name, output=output, senderChangeCids=HOLDINGS, meta=METADATA)


def allocation_instruction_result(instruction: Name, /, **change: Type) -> Record:
    output = Variant(
        instruction.sibling("AllocationInstructionResult_Output"),
        AllocationInstructionResult_Pending={"allocationInstructionCid": CONTRACT_ID},
        AllocationInstructionResult_Completed={"allocationCid": CONTRACT_ID},
        AllocationInstructionResult_Failed=UNIT,
    )
    name = instruction.sibling("AllocationInstructionResult")
    return Record(name, output=output, **change, meta=METADATA)


def factory_view(factory: Name) -> Record:
    return Record(factory.sibling(f"{factory.entity}View"), admin=PARTY, meta=METADATA)
