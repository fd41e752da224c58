"""CIP-0112."""

from typing import Any

from validator.ledger.standard import shapes
from validator.ledger.standard.metadata import EXTRA_ARGS, METADATA
from validator.ledger.standard.shapes import HOLDINGS
from validator.ledger.values import (
    BOOL,
    CONTRACT_ID,
    DECIMAL,
    INT,
    PARTY,
    TEXT,
    TIME,
    UNIT,
    Choice,
    Enum,
    List,
    Map,
    Name,
    Optional,
    Record,
    TextMap,
    Type,
    Variant,
    choice,
)

HOLDING = shapes.interface(
    "holding-v2", "4b7ecfc366d79ccc5ed07c80f26fe489cf2dfd43ce2856c06a78e6a048db7032", "Holding"
)
TRANSFER_INSTRUCTION = shapes.interface(
    "transfer-instruction-v2",
    "29317e3b7b165d2bbf16721bcca0ec4869e53eddb2738bddf790d61af28e0099",
    "TransferInstruction",
)
ALLOCATION_INSTRUCTION = shapes.interface(
    "allocation-instruction-v2",
    "9818a0b5b827109de03a04c8f6151cde9d1e7fe5123dbb2dfeb0e52d7271287c",
    "AllocationInstruction",
)
ALLOCATION = shapes.interface(
    "allocation-v2",
    "051a3b0563a6fa4df4cb34448081e48b061e555aa1a265abf6ae8f3f4cafe439",
    "Allocation",
)
TRANSFER_FACTORY = TRANSFER_INSTRUCTION.sibling("TransferFactory")
ALLOCATION_FACTORY = ALLOCATION_INSTRUCTION.sibling("AllocationFactory")
SETTLEMENT_FACTORY = ALLOCATION.sibling("SettlementFactory")
EVENT_LOG = shapes.interface(
    "transfer-events-v2",
    "5c1097a9bad0af4bcfe6d3fb0fe55112d3d11f18eae57ddfb14c20836fee226c",
    "TransferEvents",
).sibling("EventLog")

INSTRUMENT = shapes.instrument(HOLDING)
ACCOUNT = Record(
    HOLDING.sibling("Account"), owner=Optional(PARTY), provider=Optional(PARTY), id=TEXT
)
TRANSFER = shapes.transfer(TRANSFER_INSTRUCTION, HOLDING, ACCOUNT)
SETTLEMENT = Record(
    ALLOCATION.sibling("SettlementInfo"),
    executors=List(PARTY),
    id=TEXT,
    cid=Optional(CONTRACT_ID),
    meta=METADATA,
)
LEG = Record(
    ALLOCATION.sibling("TransferLeg"),
    transferLegId=TEXT,
    sender=ACCOUNT,
    receiver=ACCOUNT,
    amount=DECIMAL,
    instrumentId=TEXT,
    meta=METADATA,
)
PAYS, RECEIVES = "SenderSide", "ReceiverSide"


def _sides(owner: Name) -> List:
    """Declare the sides of a leg.

    Allocations and events declare them alike, each in its own package.
    """
    side = Record(
        owner.sibling("TransferLegSide"),
        transferLegId=TEXT,
        side=Enum(owner.sibling("TransferSide")),
        otherside=ACCOUNT,
        amount=DECIMAL,
        instrumentId=TEXT,
        meta=METADATA,
    )
    return List(side)


_SIDES = _sides(ALLOCATION)
_FUNDING = Optional(TextMap(DECIMAL))
SPECIFICATION = Record(
    ALLOCATION.sibling("AllocationSpecification"),
    admin=PARTY,
    authorizer=ACCOUNT,
    transferLegSides=_SIDES,
    settlementDeadline=Optional(TIME),
    nextIterationFunding=_FUNDING,
    committed=BOOL,
    meta=METADATA,
)


def _actions(owner: Name, prefix: str, *verbs: str) -> Map:
    """Who may do what: any one of an action's groups, acting together."""
    cases: dict[str, Any] = {f"{prefix}_{verb}": UNIT for verb in verbs}
    cases[f"{prefix}_Custom"] = {"id": TEXT}
    return Map(Variant(owner.sibling(f"{owner.entity}Action"), **cases), List(List(PARTY)))


VIEWS = {
    HOLDING: shapes.holding_view(HOLDING, account=ACCOUNT),
    TRANSFER_INSTRUCTION: Record(
        TRANSFER_INSTRUCTION.sibling("TransferInstructionView"),
        originalInstructionCid=Optional(CONTRACT_ID),
        transfer=TRANSFER,
        expiresAt=Optional(TIME),
        availableActions=_actions(TRANSFER_INSTRUCTION, "TIA", "Accept", "Reject", "Withdraw"),
        meta=METADATA,
    ),
    ALLOCATION_INSTRUCTION: Record(
        ALLOCATION_INSTRUCTION.sibling("AllocationInstructionView"),
        originalInstructionCid=Optional(CONTRACT_ID),
        settlement=SETTLEMENT,
        allocation=SPECIFICATION,
        requestedAt=TIME,
        inputHoldingCids=HOLDINGS,
        expiresAt=Optional(TIME),
        availableActions=_actions(ALLOCATION_INSTRUCTION, "AIA", "Withdraw", "Accept"),
        meta=METADATA,
    ),
    ALLOCATION: Record(
        ALLOCATION.sibling("AllocationView"),
        originalAllocationCid=Optional(CONTRACT_ID),
        settlement=SETTLEMENT,
        allocation=SPECIFICATION,
        holdingCids=HOLDINGS,
        createdAt=TIME,
        numIterations=INT,
        expiresAt=Optional(TIME),
        availableActions=_actions(ALLOCATION, "AA", "Settle", "Cancel", "Withdraw"),
        meta=METADATA,
    ),
    TRANSFER_FACTORY: shapes.factory_view(TRANSFER_FACTORY),
    ALLOCATION_FACTORY: shapes.factory_view(ALLOCATION_FACTORY),
    SETTLEMENT_FACTORY: shapes.factory_view(SETTLEMENT_FACTORY),
    EVENT_LOG: shapes.factory_view(EVENT_LOG),
}

TRANSFER_RESULT = shapes.transfer_result(TRANSFER_INSTRUCTION)
INSTRUCTION_RESULT = shapes.allocation_instruction_result(
    ALLOCATION_INSTRUCTION, authorizerChangeCids=TextMap(HOLDINGS)
)
ALLOCATION_RESULT = Record(
    ALLOCATION.sibling("AllocationResult"),
    output=Variant(
        ALLOCATION.sibling("AllocationResult_Output"),
        AllocationResult_Pending={"allocationCid": CONTRACT_ID},
        AllocationResult_Settled={"nextIterationAllocationCid": Optional(CONTRACT_ID)},
        AllocationResult_Cancelled=UNIT,
        AllocationResult_Withdrawn=UNIT,
    ),
    authorizerHoldingCids=TextMap(HOLDINGS),
    meta=METADATA,
)

START_TRANSFER = choice(
    TRANSFER_FACTORY,
    "TransferFactory_Transfer",
    TRANSFER_RESULT,
    transfer=TRANSFER,
    actors=List(PARTY),
    extraArgs=EXTRA_ARGS,
)
ALLOCATE = choice(
    ALLOCATION_FACTORY,
    "AllocationFactory_Allocate",
    INSTRUCTION_RESULT,
    settlement=SETTLEMENT,
    allocation=SPECIFICATION,
    requestedAt=TIME,
    inputHoldingCids=HOLDINGS,
    extraArgs=EXTRA_ARGS,
    actors=List(PARTY),
)
SETTLE_BATCH = choice(
    SETTLEMENT_FACTORY,
    "SettlementFactory_SettleBatch",
    Record(
        ALLOCATION.sibling("SettlementFactory_SettleBatchResult"),
        allocationSettleResults=List(ALLOCATION_RESULT),
        meta=METADATA,
    ),
    settlement=SETTLEMENT,
    transferLegs=List(LEG),
    allocations=List(
        Record(
            ALLOCATION.sibling("FinalizedAllocation"),
            allocationCid=CONTRACT_ID,
            extraTransferLegSides=_SIDES,
            nextIterationFunding=_FUNDING,
        )
    ),
    actors=List(PARTY),
    extraArgs=EXTRA_ARGS,
)
HOLDINGS_CHANGE = choice(
    EVENT_LOG,
    "EventLog_HoldingsChange",
    Record(EVENT_LOG.sibling("EventLog_HoldingsChangeResult")),
    admin=PARTY,
    account=ACCOUNT,
    inputHoldingCids=HOLDINGS,
    transferLegSides=_sides(EVENT_LOG),
    outputHoldingCids=HOLDINGS,
    observers=List(PARTY),
    extraArgs=EXTRA_ARGS,
)


def _step(owner: Name, verb: str, result: Type, /, **more: Type) -> Choice:
    name = f"{owner.entity}_{verb}"
    return choice(owner, name, result, actors=List(PARTY), **more, extraArgs=EXTRA_ARGS)


ACCEPT_TRANSFER = _step(TRANSFER_INSTRUCTION, "Accept", TRANSFER_RESULT)
REJECT_TRANSFER = _step(TRANSFER_INSTRUCTION, "Reject", TRANSFER_RESULT)
WITHDRAW_TRANSFER = _step(TRANSFER_INSTRUCTION, "Withdraw", TRANSFER_RESULT)
ACCEPT_INSTRUCTION = _step(ALLOCATION_INSTRUCTION, "Accept", INSTRUCTION_RESULT)
WITHDRAW_INSTRUCTION = _step(ALLOCATION_INSTRUCTION, "Withdraw", INSTRUCTION_RESULT)
SETTLE_ALLOCATION = _step(
    ALLOCATION,
    "Settle",
    ALLOCATION_RESULT,
    extraTransferLegSides=_SIDES,
    nextIterationFunding=_FUNDING,
)
CANCEL_ALLOCATION = _step(ALLOCATION, "Cancel", ALLOCATION_RESULT)
WITHDRAW_ALLOCATION = _step(ALLOCATION, "Withdraw", ALLOCATION_RESULT)

STEPS = (
    ACCEPT_TRANSFER,
    REJECT_TRANSFER,
    WITHDRAW_TRANSFER,
    ACCEPT_INSTRUCTION,
    WITHDRAW_INSTRUCTION,
    SETTLE_ALLOCATION,
    CANCEL_ALLOCATION,
    WITHDRAW_ALLOCATION,
)
"""Every choice on an instruction or an allocation.

None is declared as consuming, because each archives the contract in its body.
"""


def account(owner: str, provider: str | None = None, id: str = "") -> dict[str, Any]:
    return {"owner": owner, "provider": provider, "id": id}


def side_of(leg: dict[str, Any], side: str) -> dict[str, Any]:
    """What the leg's sender or its receiver allocates."""
    shared = {name: leg[name] for name in ("transferLegId", "amount", "instrumentId", "meta")}
    return shared | {"side": side, "otherside": leg["receiver" if side == PAYS else "sender"]}
