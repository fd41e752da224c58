"""CIP-0056."""

from validator.ledger.standard import shapes
from validator.ledger.standard.metadata import EXTRA_ARGS, METADATA
from validator.ledger.standard.shapes import HOLDINGS
from validator.ledger.values import (
    CONTRACT_ID,
    DECIMAL,
    PARTY,
    TEXT,
    TIME,
    UNIT,
    Choice,
    List,
    Map,
    Name,
    Optional,
    Record,
    Type,
    Variant,
    choice,
)

HOLDING = shapes.interface(
    "holding-v1", "718a0f77e505a8de22f188bd4c87fe74101274e9d4cb1bfac7d09aec7158d35b", "Holding"
)
TRANSFER_INSTRUCTION = shapes.interface(
    "transfer-instruction-v1",
    "55ba4deb0ad4662c4168b39859738a0e91388d252286480c7331b3f71a517281",
    "TransferInstruction",
)
ALLOCATION_INSTRUCTION = shapes.interface(
    "allocation-instruction-v1",
    "275064aacfe99cea72ee0c80563936129563776f67415ef9f13e4297eecbc520",
    "AllocationInstruction",
)
ALLOCATION = shapes.interface(
    "allocation-v1",
    "93c942ae2b4c2ba674fb152fe38473c507bda4e82b4e4c5da55a552a9d8cce1d",
    "Allocation",
)
TRANSFER_FACTORY = TRANSFER_INSTRUCTION.sibling("TransferFactory")
ALLOCATION_FACTORY = ALLOCATION_INSTRUCTION.sibling("AllocationFactory")

INSTRUMENT = shapes.instrument(HOLDING)
TRANSFER = shapes.transfer(TRANSFER_INSTRUCTION, HOLDING, PARTY)
LEG = Record(
    ALLOCATION.sibling("TransferLeg"),
    sender=PARTY,
    receiver=PARTY,
    amount=DECIMAL,
    instrumentId=INSTRUMENT,
    meta=METADATA,
)
SPECIFICATION = Record(
    ALLOCATION.sibling("AllocationSpecification"),
    settlement=Record(
        ALLOCATION.sibling("SettlementInfo"),
        executor=PARTY,
        settlementRef=Record(ALLOCATION.sibling("Reference"), id=TEXT, cid=Optional(CONTRACT_ID)),
        requestedAt=TIME,
        allocateBefore=TIME,
        settleBefore=TIME,
        meta=METADATA,
    ),
    transferLegId=TEXT,
    transferLeg=LEG,
)

AWAITS_RECEIVER = "TransferPendingReceiverAcceptance"
AWAITS_WORKFLOW = "TransferPendingInternalWorkflow"
VIEWS = {
    HOLDING: shapes.holding_view(HOLDING, owner=PARTY),
    TRANSFER_INSTRUCTION: Record(
        TRANSFER_INSTRUCTION.sibling("TransferInstructionView"),
        originalInstructionCid=Optional(CONTRACT_ID),
        transfer=TRANSFER,
        status=Variant(
            TRANSFER_INSTRUCTION.sibling("TransferInstructionStatus"),
            TransferPendingReceiverAcceptance=UNIT,
            TransferPendingInternalWorkflow={"pendingActions": Map(PARTY, TEXT)},
        ),
        meta=METADATA,
    ),
    ALLOCATION_INSTRUCTION: Record(
        ALLOCATION_INSTRUCTION.sibling("AllocationInstructionView"),
        originalInstructionCid=Optional(CONTRACT_ID),
        allocation=SPECIFICATION,
        pendingActions=Map(PARTY, TEXT),
        requestedAt=TIME,
        inputHoldingCids=HOLDINGS,
        meta=METADATA,
    ),
    ALLOCATION: Record(
        ALLOCATION.sibling("AllocationView"),
        allocation=SPECIFICATION,
        holdingCids=HOLDINGS,
        meta=METADATA,
    ),
    TRANSFER_FACTORY: shapes.factory_view(TRANSFER_FACTORY),
    ALLOCATION_FACTORY: shapes.factory_view(ALLOCATION_FACTORY),
}

TRANSFER_RESULT = shapes.transfer_result(TRANSFER_INSTRUCTION)
INSTRUCTION_RESULT = shapes.allocation_instruction_result(
    ALLOCATION_INSTRUCTION, senderChangeCids=HOLDINGS
)

START_TRANSFER = choice(
    TRANSFER_FACTORY,
    "TransferFactory_Transfer",
    TRANSFER_RESULT,
    expectedAdmin=PARTY,
    transfer=TRANSFER,
    extraArgs=EXTRA_ARGS,
)
ALLOCATE = choice(
    ALLOCATION_FACTORY,
    "AllocationFactory_Allocate",
    INSTRUCTION_RESULT,
    expectedAdmin=PARTY,
    allocation=SPECIFICATION,
    requestedAt=TIME,
    inputHoldingCids=HOLDINGS,
    extraArgs=EXTRA_ARGS,
)


def _step(owner: Name, verb: str, result: Type, /, **more: Type) -> Choice:
    return choice(owner, f"{owner.entity}_{verb}", result, **more, extraArgs=EXTRA_ARGS)


def _ending(verb: str, /, **more: Type) -> Choice:
    name = ALLOCATION.sibling(f"Allocation_{verb}Result")
    return _step(ALLOCATION, verb, Record(name, senderHoldingCids=HOLDINGS, **more, meta=METADATA))


ACCEPT_TRANSFER = _step(TRANSFER_INSTRUCTION, "Accept", TRANSFER_RESULT)
REJECT_TRANSFER = _step(TRANSFER_INSTRUCTION, "Reject", TRANSFER_RESULT)
WITHDRAW_TRANSFER = _step(TRANSFER_INSTRUCTION, "Withdraw", TRANSFER_RESULT)
UPDATE_TRANSFER = _step(TRANSFER_INSTRUCTION, "Update", TRANSFER_RESULT, extraActors=List(PARTY))
WITHDRAW_INSTRUCTION = _step(ALLOCATION_INSTRUCTION, "Withdraw", INSTRUCTION_RESULT)
UPDATE_INSTRUCTION = _step(
    ALLOCATION_INSTRUCTION, "Update", INSTRUCTION_RESULT, extraActors=List(PARTY)
)
EXECUTE_ALLOCATION = _ending("ExecuteTransfer", receiverHoldingCids=HOLDINGS)
CANCEL_ALLOCATION = _ending("Cancel")
WITHDRAW_ALLOCATION = _ending("Withdraw")

STEPS = (
    ACCEPT_TRANSFER,
    REJECT_TRANSFER,
    WITHDRAW_TRANSFER,
    UPDATE_TRANSFER,
    WITHDRAW_INSTRUCTION,
    UPDATE_INSTRUCTION,
    EXECUTE_ALLOCATION,
    CANCEL_ALLOCATION,
    WITHDRAW_ALLOCATION,
)
"""Every choice on an instruction or an allocation. All of them consume it."""
