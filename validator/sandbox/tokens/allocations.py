"""The reference token's allocations, as in `daml/token`."""

from validator.ledger import decisions
from validator.ledger.reference_token import token_name
from validator.ledger.standard import v1, v2
from validator.ledger.values import TIME, Record
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import abort, require
from validator.sandbox.tokens.common import (
    actions,
    allocation_result,
    allocation_v1,
    allocation_v2,
    by_actors,
    holding,
    holding_views,
    instruction_result,
    paying_leg,
    positive,
    require_actors,
    v1_controllers,
)
from validator.sandbox.tokens.transfers import at_gate, credit, decide, owner_of, spend


def allocate(scope: Scope, instrument: Payload, argument: Payload) -> Payload:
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


def _admin(this: Payload) -> list[str]:
    return [this["allocation"]["admin"]]


def _owner(this: Payload, _: object = None) -> list[str]:
    return [this["allocation"]["authorizer"]["owner"]]


def _pay_out(scope: Scope, this: Payload, way: str, owner: str | None = None) -> list[str]:
    """Credit each side that goes this way, to `owner` or else the authorizer."""
    return [
        credit(
            scope,
            owner or _owner(this)[0],
            side | {"instrumentId": {"admin": _admin(this)[0], "id": side["instrumentId"]}},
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


def _accept(*_: object) -> Payload:
    raise abort("only the gate passes an allocation")


def _withdraw_instruction(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    require_actors(argument, _owner(contract.payload))
    scope.archive(contract.id, v2.ALLOCATION_INSTRUCTION)
    return _abandon(scope, contract, argument)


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
    if "actors" in argument:
        require_actors(argument, _admin(this) + this["settlement"]["executors"])
        iterates = argument["extraTransferLegSides"] or argument["nextIterationFunding"] is not None
        require(not iterates, "there are no later iterations")
    else:
        _require_sole_executor(this)
        payee = paying_leg(this)["receiver"]["owner"]
    if (deadline := this["allocation"]["settlementDeadline"]) is not None:
        scope.require_before("settleBefore", deadline)
    return _end(scope, contract, "Settled", argument, payee)


def _cancel(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    this = contract.payload
    deadline, executors = this["allocation"]["settlementDeadline"], this["settlement"]["executors"]
    if "actors" not in argument:
        _require_sole_executor(this)
    elif deadline is not None and argument["actors"] == _admin(this) != executors:
        scope.require_reached("settleBefore", deadline)
    else:
        require_actors(argument, executors)
    return _end(scope, contract, "Cancelled", argument)


def _withdraw(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    allocation = contract.payload["allocation"]
    if "actors" in argument:
        require_actors(argument, _owner(contract.payload))
    if allocation["committed"]:
        if allocation["settlementDeadline"] is None:
            raise abort("the allocation is committed")
        scope.require_reached("settleBefore", allocation["settlementDeadline"])
    return _end(scope, contract, "Withdrawn", argument)


def _instruction_view(this: Payload) -> Payload:
    available = actions("AIA", Withdraw=[_owner(this)]) + at_gate("AIA", _admin(this))
    return allocation_v2(this) | {
        "expiresAt": this["allocateBefore"],
        "availableActions": available,
    }


def _allocation_view(this: Payload) -> Payload:
    executors = this["settlement"]["executors"]
    available = actions(
        "AA",
        Settle=[_admin(this) + executors],
        Cancel=[executors, _admin(this)],
        Withdraw=[_owner(this)],
    )
    deadline = this["allocation"]["settlementDeadline"]
    return allocation_v2(this) | {"expiresAt": deadline, "availableActions": available}


def _locked(this: Payload) -> Payload:
    leg = paying_leg(this)
    return holding(leg["sender"], leg, this["allocation"]["settlementDeadline"], "allocation")


def _record(entity: str) -> Record:
    name = token_name(".Allocation", entity)
    return Record(name, settlement=v2.SETTLEMENT, allocation=v2.SPECIFICATION, requestedAt=TIME)


def _signatories(this: Payload) -> list[str]:
    return _admin(this) + _owner(this)


_ENDINGS = (
    by_actors(v2.SETTLE_ALLOCATION, _settle),
    by_actors(v2.CANCEL_ALLOCATION, _cancel),
    by_actors(v2.WITHDRAW_ALLOCATION, _withdraw),
)

INSTRUCTION = Template(
    record=_record("TokenAllocationInstruction"),
    signatories=_signatories,
    views=holding_views(_locked)
    | {
        v2.ALLOCATION_INSTRUCTION: _instruction_view,
        v1.ALLOCATION_INSTRUCTION: lambda this: (
            allocation_v1(this) | {"pendingActions": [(*_admin(this), decisions.CERTIFY_ACTION)]}
        ),
    },
    handlers=(
        Handler(
            v1.UPDATE_INSTRUCTION, lambda this, arg: _admin(this) + arg["extraActors"], _update
        ),
        Handler(v1.WITHDRAW_INSTRUCTION, _owner, _abandon),
        by_actors(v2.ACCEPT_INSTRUCTION, _accept),
        by_actors(v2.WITHDRAW_INSTRUCTION, _withdraw_instruction),
    ),
)
ALLOCATION = Template(
    record=_record("TokenAllocation"),
    signatories=_signatories,
    observers=lambda this: [
        *this["settlement"]["executors"],
        paying_leg(this)["receiver"]["owner"],
    ],
    views=holding_views(_locked) | {v2.ALLOCATION: _allocation_view, v1.ALLOCATION: allocation_v1},
    handlers=(
        *_ENDINGS,
        Handler(v1.EXECUTE_ALLOCATION, v1_controllers, _settle),
        Handler(v1.CANCEL_ALLOCATION, v1_controllers, _cancel),
        Handler(v1.WITHDRAW_ALLOCATION, _owner, _withdraw),
    ),
)
RECEIPT = Template(
    record=_record("TokenReceipt"),
    signatories=_signatories,
    observers=lambda this: this["settlement"]["executors"],
    views={v2.ALLOCATION: _allocation_view},
    handlers=_ENDINGS,
)
