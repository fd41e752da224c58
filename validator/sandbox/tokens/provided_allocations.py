"""The provider-style token's allocations, each in one instrument and with one iteration.

`allocateBefore` is set on those that were made through CIP-0056, which show both views.
"""

from validator.ledger.standard import v1, v2
from validator.ledger.values import TIME, Name, Record
from validator.sandbox import official_token as types
from validator.sandbox.engine import Body, Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import require
from validator.sandbox.tokens.common import (
    Views,
    actions,
    allocation_result,
    allocation_v1,
    allocation_v2,
    by_actors,
    instruction_result,
    paying_leg,
    units,
    v1_controllers,
)
from validator.sandbox.tokens.provider import (
    Groups,
    check_step,
    collect,
    issue,
    next_actors,
    parties,
    use_rules,
)


def _account(this: Payload) -> Payload:
    account: Payload = this["allocation"]["authorizer"]
    return account


def _instrument(this: Payload) -> Payload:
    allocation = this["allocation"]
    ids = {side["instrumentId"] for side in allocation["transferLegSides"]}
    ids.update(allocation["nextIterationFunding"] or ())
    require(len(ids) == 1, "the simulator has only allocations in one instrument")
    return {"admin": allocation["admin"], "id": ids.pop()}


def _net_income(this: Payload) -> int:
    sides = this["allocation"]["transferLegSides"]
    return sum(units(side["amount"]) * (-1 if side["side"] == v2.PAYS else 1) for side in sides)


def _instruction_actions(this: Payload) -> dict[str, Groups]:
    agreed = this["Accept"]
    return {"Accept": next_actors(_account(this), agreed), "Withdraw": [agreed] if agreed else []}


def advance(scope: Scope, this: Payload, verb: str, argument: Payload) -> Payload:
    account, instrument = _account(this), _instrument(this)
    check_step(scope, argument, _instruction_actions(this)[verb], account)
    if verb == "Withdraw":
        return instruction_result("Failed", instrument["id"], this["holdings"])
    this = this | {"Accept": this["Accept"] + argument["actors"]}
    instruction, allocation = TEMPLATES[2:] if "allocateBefore" in this else TEMPLATES[:2]
    if next_actors(account, this["Accept"]):
        pending = scope.create(instruction, **this)
        return instruction_result("Pending", instrument["id"], [], allocationInstructionCid=pending)
    use_rules(scope, argument)
    if (deadline := this["allocation"]["settlementDeadline"]) is not None:
        scope.require_before("allocation.settlementDeadline", deadline)
    later = sum(map(units, (this["allocation"]["nextIterationFunding"] or {}).values()))
    needed = max(0, -_net_income(this)) + later
    rest = collect(scope, this["holdings"], account, instrument, locked=False) - needed
    require(rest >= 0, "Not enough funds for allocation")
    this["holdings"] = issue(scope, account, instrument, needed, "allocation")
    change, made = issue(scope, account, instrument, rest), scope.create(allocation, **this)
    return instruction_result("Completed", instrument["id"], change, allocationCid=made)


def _instruction_step(verb: str) -> Body:
    def body(scope: Scope, contract: Contract, argument: Payload) -> Payload:
        if "actors" in argument:
            scope.archive(contract.id, v2.ALLOCATION_INSTRUCTION)
        return advance(
            scope, contract.payload, verb, {"actors": _owner(contract.payload)} | argument
        )

    return body


def _ending(ending: str) -> Body:
    def body(scope: Scope, contract: Contract, argument: Payload) -> Payload:
        this, is_v2 = contract.payload, "actors" in argument
        account, instrument, executors = (
            _account(this),
            _instrument(this),
            this["settlement"]["executors"],
        )
        groups = {
            "Settled": [[instrument["admin"], *executors]],
            "Cancelled": [executors],
            "Withdrawn": next_actors(account, this["Withdraw"]),
        }[ending]
        if is_v2:
            scope.archive(contract.id, v2.ALLOCATION)
        argument = {"actors": _owner(this) if ending == "Withdrawn" else groups[0]} | argument
        check_step(scope, argument, groups, account)
        if ending == "Withdrawn" and next_actors(
            account, agreed := this["Withdraw"] + argument["actors"]
        ):
            pending = scope.create(contract.template, **this | {"Withdraw": agreed})
            return allocation_result("Pending", this["allocation"], [], allocationCid=pending)
        use_rules(scope, argument)
        funds = collect(scope, this["holdings"], account, instrument, locked=True)
        if ending == "Settled" and is_v2:
            funds += _net_income(this)
        elif ending == "Settled":
            account = paying_leg(this)["receiver"]
        return allocation_result(
            ending, this["allocation"], issue(scope, account, instrument, funds)
        )

    return body


def _owner(this: Payload, _: object = None) -> list[str]:
    return [_account(this)["owner"]]


def _instruction_view(this: Payload) -> Payload:
    available = actions("AIA", **_instruction_actions(this))
    deadline = this["allocation"]["settlementDeadline"]
    return allocation_v2(this) | {"expiresAt": deadline, "availableActions": available}


def _allocation_view(this: Payload) -> Payload:
    """As in the official token, this never lists the provider."""
    executors = this["settlement"]["executors"]
    available = actions(
        "AA",
        Settle=[[this["allocation"]["admin"], *executors]],
        Cancel=[executors],
        Withdraw=[_owner(this)],
    )
    return allocation_v2(this) | {"expiresAt": None, "availableActions": available}


def _templates(version: str) -> tuple[Template, Template]:
    def record(entity: str) -> Record:
        name = types.name(".Allocation", entity + version)
        return Record(name, settlement=v2.SETTLEMENT, allocation=v2.SPECIFICATION, requestedAt=TIME)

    def also_v1(interface: Name) -> Views:
        return (
            {interface: lambda this: allocation_v1(this) | {"pendingActions": []}}
            if version == "V1"
            else {}
        )

    instruction = Template(
        record=record("TokenAllocationInstruction"),
        signatories=lambda this: [*this["Accept"], this["allocation"]["admin"]],
        observers=lambda this: parties(_account(this)),
        views={v2.ALLOCATION_INSTRUCTION: _instruction_view} | also_v1(v1.ALLOCATION_INSTRUCTION),
        handlers=(
            by_actors(v2.ACCEPT_INSTRUCTION, _instruction_step("Accept")),
            by_actors(v2.WITHDRAW_INSTRUCTION, _instruction_step("Withdraw")),
            Handler(v1.WITHDRAW_INSTRUCTION, _owner, _instruction_step("Withdraw")),
        ),
    )
    allocation = Template(
        record=record("TokenAllocation"),
        signatories=lambda this: [*parties(_account(this)), this["allocation"]["admin"]],
        observers=lambda this: this["settlement"]["executors"],
        views={v2.ALLOCATION: _allocation_view} | also_v1(v1.ALLOCATION),
        handlers=(
            by_actors(v2.SETTLE_ALLOCATION, _ending("Settled")),
            by_actors(v2.CANCEL_ALLOCATION, _ending("Cancelled")),
            by_actors(v2.WITHDRAW_ALLOCATION, _ending("Withdrawn")),
            Handler(v1.EXECUTE_ALLOCATION, v1_controllers, _ending("Settled")),
            Handler(v1.CANCEL_ALLOCATION, v1_controllers, _ending("Cancelled")),
            Handler(v1.WITHDRAW_ALLOCATION, _owner, _ending("Withdrawn")),
        ),
    )
    return instruction, allocation


TEMPLATES = (*_templates("V2"), *_templates("V1"))
