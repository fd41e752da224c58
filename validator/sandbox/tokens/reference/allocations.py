"""Allocations and their settlement. Each paying leg has a lock of its own."""

from collections.abc import Iterable

from validator.ledger import decisions
from validator.ledger import reference_token as types
from validator.ledger.standard import v1, v2
from validator.ledger.views import PAYING_LEGS
from validator.sandbox.engine import Body, Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import abort, require
from validator.sandbox.tokens.common import (
    NO_META,
    Views,
    actions,
    allocation_result,
    allocation_v1,
    allocation_v2,
    by_actors,
    instruction_result,
    paying_leg,
    require_actors,
    v1_controllers,
)
from validator.sandbox.tokens.reference.gate import at_gate, decide
from validator.sandbox.tokens.reference.holdings import LOCK, owner_of, pay_out, release_locks

RECEIVED_KEY = "canton-mandate/received"

Holdings = list[tuple[str, str]]
"""Each with its instrument's id first."""


def sides_of(this: Payload, way: str) -> list[Payload]:
    return [side for side in this["allocation"]["transferLegSides"] if side["side"] == way]


def by_instrument(holdings: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    grouped: dict[str, list[str]] = {}
    for instrument, id in holdings:
        grouped.setdefault(instrument, []).append(id)
    return grouped


def create_with(scope: Scope, template: Template, terms: Payload) -> str:
    """The record shows `terms`, and the views read its fields."""
    return scope.create(template, **terms | {"terms": terms, "holdings": terms["locks"]})


def create_allocation(scope: Scope, terms: Payload) -> str:
    counted = (
        terms["locks"],
        terms["allocation"]["transferLegSides"],
        terms["settlement"]["executors"],
    )
    is_simple = all(len(each) == 1 for each in counted)
    return create_with(scope, SIMPLE_ALLOCATION if is_simple else BATCH_ALLOCATION, terms)


def pay_leg(scope: Scope, side: Payload, lock: str) -> Payload:
    return pay_out(scope, lock, owner_of(side["otherside"]), side["transferLegId"], side["meta"])


def admin_in(this: Payload, _: object = None) -> list[str]:
    return [this["allocation"]["admin"]]


def owner_in(this: Payload, _: object = None) -> list[str]:
    return [this["allocation"]["authorizer"]["owner"]]


def check_settle(scope: Scope, this: Payload, argument: Payload) -> None:
    """These three checks serve both versions, and tell CIP-0112 by its `actors`."""
    if "actors" in argument:
        require_actors(argument, admin_in(this) + this["settlement"]["executors"])
        iterates = argument["extraTransferLegSides"] or argument["nextIterationFunding"] is not None
        require(not iterates, "there are no later iterations")
    if (deadline := this["allocation"]["settlementDeadline"]) is not None:
        scope.require_before("settleBefore", deadline)


def check_cancel(scope: Scope, this: Payload, argument: Payload) -> None:
    deadline, executors = this["allocation"]["settlementDeadline"], this["settlement"]["executors"]
    if deadline is not None and argument.get("actors") == admin_in(this) != executors:
        scope.require_reached("settleBefore", deadline)
    elif "actors" in argument:
        require_actors(argument, executors)


def check_withdraw(scope: Scope, this: Payload, argument: Payload) -> None:
    allocation = this["allocation"]
    if "actors" in argument:
        require_actors(argument, owner_in(this))
    if allocation["committed"]:
        if allocation["settlementDeadline"] is None:
            raise abort("the allocation is committed")
        scope.require_reached("settleBefore", allocation["settlementDeadline"])


def _give_back(scope: Scope, this: Payload, argument: Payload) -> Holdings:
    released = release_locks(
        scope, this["allocation"]["settlementDeadline"], argument, this["locks"]
    )
    sides = dict(zip(this["locks"], sides_of(this, v2.PAYS), strict=True))
    return [(sides[lock]["instrumentId"], id) for lock, id in released.items()]


def _abandon(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    returned = _give_back(scope, contract.payload, argument)
    result = instruction_result("Failed", "", [id for _, id in returned])
    return result | {"authorizerChangeCids": by_instrument(returned)}


def _update(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    terms = contract.payload["terms"]

    def certify() -> Payload:
        scope.require_before("allocateBefore", terms["allocateBefore"])
        for lock in terms["locks"]:
            scope.fetch(lock, LOCK)
        return instruction_result(
            "Completed", "", [], allocationCid=create_allocation(scope, terms)
        )

    require(not argument["extraActors"], "these actors may not do that")
    return decide(scope, argument, certify, lambda: _abandon(scope, contract, argument))


def _end(
    scope: Scope, contract: Contract, ending: str, argument: Payload, holdings: Holdings
) -> Payload:
    if "actors" in argument:
        scope.archive(contract.id, v2.ALLOCATION)
    result = allocation_result(ending, contract.payload["allocation"], [id for _, id in holdings])
    return result | {"authorizerHoldingCids": by_instrument(holdings)}


def _execute(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    check_settle(scope, this := contract.payload, argument)
    paid = pay_leg(scope, sides_of(this, v2.PAYS)[0], this["locks"][0])
    return {"senderHoldingCids": [], "receiverHoldingCids": [paid["holding"]], "meta": paid["meta"]}


def _settle(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    check_settle(scope, contract.payload, argument)
    kind, values = argument["extraArgs"]["context"]["values"].get(RECEIVED_KEY, ("", None))
    if kind != "AV_List" or not isinstance(values, list):
        raise abort("only SettlementFactory_SettleBatch settles an allocation")
    sides = sides_of(contract.payload, v2.RECEIVES)
    received = [(side["instrumentId"], id) for side, (_, id) in zip(sides, values, strict=True)]
    return _end(scope, contract, "Settled", argument, received)


def _cancel(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    check_cancel(scope, this := contract.payload, argument)
    return _end(scope, contract, "Cancelled", argument, _give_back(scope, this, argument))


def _withdraw(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    check_withdraw(scope, this := contract.payload, argument)
    return _end(scope, contract, "Withdrawn", argument, _give_back(scope, this, argument))


def instruction_handlers(update: Body, abandon: Body) -> tuple[Handler, ...]:
    def accept(*_: object) -> Payload:
        raise abort("only the gate passes an allocation")

    def withdraw(scope: Scope, contract: Contract, argument: Payload) -> object:
        require_actors(argument, owner_in(contract.payload))
        scope.archive(contract.id, v2.ALLOCATION_INSTRUCTION)
        return abandon(scope, contract, argument)

    return (
        Handler(
            v1.UPDATE_INSTRUCTION, lambda this, arg: admin_in(this) + arg["extraActors"], update
        ),
        Handler(v1.WITHDRAW_INSTRUCTION, owner_in, abandon),
        by_actors(v2.ACCEPT_INSTRUCTION, accept),
        by_actors(v2.WITHDRAW_INSTRUCTION, withdraw),
    )


def _instruction_view_v1(this: Payload) -> Payload:
    first, *others = sides_of(this, v2.PAYS)
    shown = allocation_v1(this | {"allocation": this["allocation"] | {"transferLegSides": [first]}})
    return shown | {
        "pendingActions": [(*admin_in(this), decisions.CERTIFY_ACTION)],
        "meta": {"values": {PAYING_LEGS: str(1 + len(others))}} if others else NO_META,
    }


def _instruction_view(this: Payload) -> Payload:
    available = actions("AIA", Withdraw=[owner_in(this)]) + at_gate("AIA", admin_in(this))
    return allocation_v2(this) | {
        "expiresAt": this["allocateBefore"],
        "availableActions": available,
    }


def allocation_view(this: Payload) -> Payload:
    executors = this["settlement"]["executors"]
    available = actions(
        "AA",
        Settle=[admin_in(this) + executors],
        Cancel=[executors, admin_in(this)],
        Withdraw=[owner_in(this)],
    )
    deadline = this["allocation"]["settlementDeadline"]
    return allocation_v2(this) | {"expiresAt": deadline, "availableActions": available}


def _signatories(this: Payload) -> list[str]:
    return admin_in(this) + owner_in(this)


_ENDINGS = (
    by_actors(v2.SETTLE_ALLOCATION, _settle),
    by_actors(v2.CANCEL_ALLOCATION, _cancel),
    by_actors(v2.WITHDRAW_ALLOCATION, _withdraw),
)

INSTRUCTION_VIEWS: Views = {
    v2.ALLOCATION_INSTRUCTION: _instruction_view,
    v1.ALLOCATION_INSTRUCTION: _instruction_view_v1,
}
INSTRUCTION = Template(
    record=types.PENDING_ALLOCATION,
    signatories=_signatories,
    views=INSTRUCTION_VIEWS,
    handlers=instruction_handlers(_update, _abandon),
)
SIMPLE_ALLOCATION = Template(
    record=types.SIMPLE_ALLOCATION,
    signatories=_signatories,
    observers=lambda this: [
        *this["settlement"]["executors"],
        paying_leg(this)["receiver"]["owner"],
    ],
    views={v2.ALLOCATION: allocation_view, v1.ALLOCATION: allocation_v1},
    handlers=(
        *_ENDINGS,
        Handler(v1.EXECUTE_ALLOCATION, v1_controllers, _execute),
        Handler(v1.CANCEL_ALLOCATION, v1_controllers, _cancel),
        Handler(v1.WITHDRAW_ALLOCATION, owner_in, _withdraw),
    ),
)
BATCH_ALLOCATION = Template(
    record=types.BATCH_ALLOCATION,
    signatories=_signatories,
    observers=lambda this: this["settlement"]["executors"],
    views={v2.ALLOCATION: allocation_view},
    handlers=_ENDINGS,
)
