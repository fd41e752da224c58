"""An allocation that pays one leg and is its own locked holding, or that only receives."""

from validator.ledger import reference_token as types
from validator.ledger.standard import v1, v2
from validator.ledger.values import TIME, Choice, Record
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import abort, require
from validator.sandbox.tokens.common import (
    allocation_result,
    by_actors,
    holding,
    holding_views,
    instruction_result,
    paying_leg,
    positive,
    require_actors,
    v1_controllers,
)
from validator.sandbox.tokens.reference import allocations
from validator.sandbox.tokens.reference.allocations import admin_in, owner_in
from validator.sandbox.tokens.reference.gate import decide
from validator.sandbox.tokens.reference.holdings import (
    credit,
    lock_migrated,
    locked_funds,
    owner_of,
)
from validator.sandbox.tokens.released.transfers import spend


def allocate(scope: Scope, factory: Contract, argument: Payload) -> Payload:
    instrument = factory.payload["instrumentId"]
    allocation, owner = argument["allocation"], owner_of(argument["allocation"]["authorizer"])
    require_actors(argument, [owner])
    require(allocation["admin"] == instrument["admin"], "the factory has another admin")
    require(argument["settlement"]["executors"], "a settlement needs an executor")
    require(allocation["nextIterationFunding"] is None, "there are no later iterations")
    sides = [positive(side) for side in allocation["transferLegSides"]]
    require(
        all(s["instrumentId"] == instrument["id"] for s in sides),
        "the factory is for another instrument",
    )
    deadline, ways = allocation["settlementDeadline"], [side["side"] for side in sides]
    this = {
        "settlement": argument["settlement"],
        "allocation": allocation | {"transferLegSides": sides},
        "requestedAt": argument["requestedAt"],
    }
    if set(ways) == {v2.RECEIVES}:
        receipt = scope.create(RECEIPT, **this)
        return instruction_result("Completed", instrument["id"], [], allocationCid=receipt)
    if ways != [v2.PAYS] or deadline is None:
        raise abort("an allocation pays through one leg by a deadline, or only receives")
    owner_of(sides[0]["otherside"])
    this["allocateBefore"] = argument.get("allocateBefore", deadline)
    require(this["allocateBefore"] <= deadline, "allocateBefore is after settleBefore")
    scope.require_reached("requestedAt", this["requestedAt"])
    scope.require_before("allocateBefore", this["allocateBefore"])
    change = spend(scope, owner, paying_leg(this), argument["inputHoldingCids"])
    instruction = scope.create(INSTRUCTION, **this)
    return instruction_result(
        "Pending", instrument["id"], change, allocationInstructionCid=instruction
    )


def _pay_out(scope: Scope, this: Payload, way: str, owner: str | None = None) -> list[str]:
    """Credit each side that goes this way, to `owner` or else the authorizer."""
    return [
        credit(
            scope,
            owner or owner_in(this)[0],
            side | {"instrumentId": {"admin": admin_in(this)[0], "id": side["instrumentId"]}},
        )
        for side in this["allocation"]["transferLegSides"]
        if side["side"] == way
    ]


def _abandon(scope: Scope, contract: Contract, _: Payload) -> Payload:
    instrument = paying_leg(contract.payload)["instrumentId"]["id"]
    return instruction_result("Failed", instrument, _pay_out(scope, contract.payload, v2.PAYS))


def _update(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    def certify() -> Payload:
        scope.require_before("allocateBefore", contract.payload["allocateBefore"])
        return instruction_result(
            "Completed", "", [], allocationCid=scope.create(ALLOCATION, **contract.payload)
        )

    return decide(scope, argument, certify, lambda: _abandon(scope, contract, argument))


def _end(
    scope: Scope, contract: Contract, ending: str, argument: Payload, payee: str | None = None
) -> Payload:
    this = contract.payload
    if "actors" in argument:
        scope.archive(contract.id, v2.ALLOCATION)
    way = v2.RECEIVES if ending == "Settled" and not payee else v2.PAYS
    return allocation_result(ending, this["allocation"], _pay_out(scope, this, way, payee))


def _require_sole_executor(this: Payload) -> None:
    require(len(this["settlement"]["executors"]) == 1, "several executors must use CIP-0112")


def _settle(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    this, payee = contract.payload, None
    if "actors" not in argument:
        _require_sole_executor(this)
        payee = paying_leg(this)["receiver"]["owner"]
    allocations.check_settle(scope, this, argument)
    return _end(scope, contract, "Settled", argument, payee)


def _cancel(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    if "actors" not in argument:
        _require_sole_executor(contract.payload)
    allocations.check_cancel(scope, contract.payload, argument)
    return _end(scope, contract, "Cancelled", argument)


def _withdraw(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    allocations.check_withdraw(scope, contract.payload, argument)
    return _end(scope, contract, "Withdrawn", argument)


def _migrate(scope: Scope, contract: Contract, _: Payload) -> str:
    this, [owner] = contract.payload, owner_in(contract.payload)
    terms: Payload = {"allocateBefore": None, "locks": [], "owner": owner, **this}
    if contract.template is not RECEIPT:
        deadline = this["allocation"]["settlementDeadline"]
        funds = locked_funds(owner, paying_leg(this), deadline, "allocation")
        terms["locks"] = [lock_migrated(scope, contract.id, funds)]
    if contract.template is INSTRUCTION:
        return allocations.create_with(scope, allocations.INSTRUCTION, terms)
    return allocations.create_allocation(scope, terms)


def _locked(this: Payload) -> Payload:
    leg = paying_leg(this)
    return holding(leg["sender"], leg, this["allocation"]["settlementDeadline"], "allocation")


def _record(migrate: Choice) -> Record:
    return Record(
        migrate.owner, settlement=v2.SETTLEMENT, allocation=v2.SPECIFICATION, requestedAt=TIME
    )


_ENDINGS = (
    by_actors(v2.SETTLE_ALLOCATION, _settle),
    by_actors(v2.CANCEL_ALLOCATION, _cancel),
    by_actors(v2.WITHDRAW_ALLOCATION, _withdraw),
)

INSTRUCTION = Template(
    record=_record(types.MIGRATE_INSTRUCTION),
    signatories=allocations.INSTRUCTION.signatories,
    views=holding_views(_locked) | allocations.INSTRUCTION_VIEWS,
    handlers=(
        *allocations.instruction_handlers(_update, _abandon),
        Handler(types.MIGRATE_INSTRUCTION, admin_in, _migrate),
    ),
)
ALLOCATION = Template(
    record=_record(types.MIGRATE_ALLOCATION),
    signatories=INSTRUCTION.signatories,
    observers=allocations.SIMPLE_ALLOCATION.observers,
    views=holding_views(_locked) | dict(allocations.SIMPLE_ALLOCATION.views),
    handlers=(
        *_ENDINGS,
        Handler(v1.EXECUTE_ALLOCATION, v1_controllers, _settle),
        Handler(v1.CANCEL_ALLOCATION, v1_controllers, _cancel),
        Handler(v1.WITHDRAW_ALLOCATION, owner_in, _withdraw),
        Handler(types.MIGRATE_ALLOCATION, admin_in, _migrate),
    ),
)
RECEIPT = Template(
    record=_record(types.MIGRATE_RECEIPT),
    signatories=INSTRUCTION.signatories,
    observers=allocations.BATCH_ALLOCATION.observers,
    views=allocations.BATCH_ALLOCATION.views,
    handlers=(*_ENDINGS, Handler(types.MIGRATE_RECEIPT, admin_in, _migrate)),
)
