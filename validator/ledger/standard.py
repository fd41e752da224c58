"""The CIP-0056 interfaces that we use, with the ids of their official packages."""

from collections.abc import Mapping
from typing import Any

from validator.ledger.values import (
    BOOL,
    CONTRACT_ID,
    DATE,
    DECIMAL,
    INT,
    PARTY,
    TEXT,
    TIME,
    UNIT,
    List,
    Map,
    Name,
    Nested,
    Optional,
    Record,
    TextMap,
    Variant,
    choice,
)

REASON = "splice.lfdecentralizedtrust.org/reason"

_metadata = Name(
    "splice-api-token-metadata-v1",
    "4ded6b668cb3b64f7a88a30874cd41c75829f5e064b3fbbadf41ec7e8363354f",
    "Splice.Api.Token.MetadataV1",
    "Metadata",
).sibling
HOLDING = Name(
    "splice-api-token-holding-v1",
    "718a0f77e505a8de22f188bd4c87fe74101274e9d4cb1bfac7d09aec7158d35b",
    "Splice.Api.Token.HoldingV1",
    "Holding",
)
INSTRUCTION = Name(
    "splice-api-token-transfer-instruction-v1",
    "55ba4deb0ad4662c4168b39859738a0e91388d252286480c7331b3f71a517281",
    "Splice.Api.Token.TransferInstructionV1",
    "TransferInstruction",
)
FACTORY = INSTRUCTION.sibling("TransferFactory")

METADATA = Record(_metadata("Metadata"), values=TextMap(TEXT))
_RELATIVE_TIME = Record(
    Name(
        "daml-stdlib-DA-Time-Types",
        "b70db8369e1c461d5c70f1c86f526a29e9776c655e6ffc2560f95b05ccb8b946",
        "DA.Time.Types",
        "RelTime",
    ),
    microseconds=INT,
)
ANY_VALUE: Variant = Variant(
    _metadata("AnyValue"),
    AV_Text=TEXT,
    AV_Int=INT,
    AV_Decimal=DECIMAL,
    AV_Bool=BOOL,
    AV_Date=DATE,
    AV_Time=TIME,
    AV_RelTime=_RELATIVE_TIME,
    AV_Party=PARTY,
    AV_ContractId=CONTRACT_ID,
    AV_List=Nested(lambda: List(ANY_VALUE)),
    AV_Map=Nested(lambda: TextMap(ANY_VALUE)),
)
CONTEXT = Record(_metadata("ChoiceContext"), values=TextMap(ANY_VALUE))
EXTRA_ARGS = Record(_metadata("ExtraArgs"), context=CONTEXT, meta=METADATA)

INSTRUMENT = Record(HOLDING.sibling("InstrumentId"), admin=PARTY, id=TEXT)
LOCK = Record(
    HOLDING.sibling("Lock"),
    holders=List(PARTY),
    expiresAt=Optional(TIME),
    expiresAfter=Optional(_RELATIVE_TIME),
    context=Optional(TEXT),
)
HOLDING_VIEW = Record(
    HOLDING.sibling("HoldingView"),
    owner=PARTY,
    instrumentId=INSTRUMENT,
    amount=DECIMAL,
    lock=Optional(LOCK),
    meta=METADATA,
)

TRANSFER = Record(
    INSTRUCTION.sibling("Transfer"),
    sender=PARTY,
    receiver=PARTY,
    amount=DECIMAL,
    instrumentId=INSTRUMENT,
    requestedAt=TIME,
    executeBefore=TIME,
    inputHoldingCids=List(CONTRACT_ID),
    meta=METADATA,
)
AWAITS_RECEIVER = "TransferPendingReceiverAcceptance"
AWAITS_WORKFLOW = "TransferPendingInternalWorkflow"
INSTRUCTION_VIEW = Record(
    INSTRUCTION.sibling("TransferInstructionView"),
    originalInstructionCid=Optional(CONTRACT_ID),
    transfer=TRANSFER,
    status=Variant(
        INSTRUCTION.sibling("TransferInstructionStatus"),
        TransferPendingReceiverAcceptance=UNIT,
        TransferPendingInternalWorkflow=Record(
            INSTRUCTION.sibling(f"TransferInstructionStatus.{AWAITS_WORKFLOW}"),
            pendingActions=Map(PARTY, TEXT),
        ),
    ),
    meta=METADATA,
)
FACTORY_VIEW = Record(INSTRUCTION.sibling("TransferFactoryView"), admin=PARTY, meta=METADATA)

PENDING = "TransferInstructionResult_Pending"
COMPLETED = "TransferInstructionResult_Completed"
FAILED = "TransferInstructionResult_Failed"
_OUTPUT = "TransferInstructionResult_Output"
RESULT = Record(
    INSTRUCTION.sibling("TransferInstructionResult"),
    output=Variant(
        INSTRUCTION.sibling(_OUTPUT),
        TransferInstructionResult_Pending=Record(
            INSTRUCTION.sibling(f"{_OUTPUT}.{PENDING}"), transferInstructionCid=CONTRACT_ID
        ),
        TransferInstructionResult_Completed=Record(
            INSTRUCTION.sibling(f"{_OUTPUT}.{COMPLETED}"), receiverHoldingCids=List(CONTRACT_ID)
        ),
        TransferInstructionResult_Failed=UNIT,
    ),
    senderChangeCids=List(CONTRACT_ID),
    meta=METADATA,
)

START = choice(
    FACTORY,
    "TransferFactory_Transfer",
    RESULT,
    expectedAdmin=PARTY,
    transfer=TRANSFER,
    extraArgs=EXTRA_ARGS,
)
ACCEPT = choice(INSTRUCTION, "TransferInstruction_Accept", RESULT, extraArgs=EXTRA_ARGS)
REJECT = choice(INSTRUCTION, "TransferInstruction_Reject", RESULT, extraArgs=EXTRA_ARGS)
WITHDRAW = choice(INSTRUCTION, "TransferInstruction_Withdraw", RESULT, extraArgs=EXTRA_ARGS)
UPDATE = choice(
    INSTRUCTION, "TransferInstruction_Update", RESULT, extraActors=List(PARTY), extraArgs=EXTRA_ARGS
)


def extra_args(
    context: Mapping[str, tuple[str, Any]] | None = None, meta: Mapping[str, str] | None = None
) -> dict[str, Any]:
    return {"context": {"values": context or {}}, "meta": {"values": meta or {}}}
