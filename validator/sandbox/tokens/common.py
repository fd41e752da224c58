"""What the token standard makes both tokens do alike."""

from collections.abc import Callable, Iterable
from typing import Any

from validator.ledger.standard import v1, v2
from validator.ledger.values import Choice, Name
from validator.mandates import Malformed
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.sandbox.engine import Body, Handler, Payload, Scope
from validator.sandbox.errors import Failure, require

NO_META: Payload = {"values": {}}

Views = dict[Name, Callable[[Payload], Payload]]


def units(amount: str) -> int:
    """A Daml `Decimal`, as a whole number."""
    try:
        number = to_units(amount.removeprefix("-"), LEDGER_DECIMALS)
    except Malformed as error:
        raise Failure("COMMAND_PREPROCESSING_FAILED", str(error)) from None
    if number >= 10**38:
        raise Failure("COMMAND_PREPROCESSING_FAILED", f"{amount} has more than 38 digits")
    return -number if amount.startswith("-") else number


def decimal(number: int) -> str:
    return from_units(number, LEDGER_DECIMALS)


def positive(terms: Payload) -> Payload:
    """With its amount checked, and written as the ledger writes it."""
    require(units(terms["amount"]) > 0, "the amount must be positive")
    return terms | {"amount": decimal(units(terms["amount"]))}


def by_actors(choice: Choice, body: Body) -> Handler:
    """A CIP-0112 choice: whoever it names controls it, and its body archives and checks them."""
    return Handler(
        choice, lambda _, argument: argument["actors"], body, consuming=False, observed=True
    )


def require_actors(argument: Payload, expected: Iterable[str]) -> None:
    require(set(argument["actors"]) == set(expected), "these actors may not do that")


def with_owners(terms: Payload) -> Payload:
    """A CIP-0112 transfer or leg, as CIP-0056 has it."""
    return terms | {
        role: terms[role]["owner"] or terms["instrumentId"]["admin"]
        for role in ("sender", "receiver")
    }


def holding_views(view: Callable[[Payload], Payload]) -> Views:
    """Both versions, from one with an account."""
    return {
        v2.HOLDING: view,
        v1.HOLDING: lambda this: view(this) | {"owner": view(this)["account"]["owner"]},
    }


def holding(
    account: Payload, terms: Payload, locked_until: int | None = None, purpose: str = ""
) -> Payload:
    holders = [terms["instrumentId"]["admin"]]
    lock = {"holders": holders, "expiresAt": locked_until, "expiresAfter": None, "context": purpose}
    return {
        "account": account,
        "instrumentId": terms["instrumentId"],
        "amount": terms["amount"],
        "lock": lock if purpose else None,
        "meta": NO_META,
    }


def actions(
    prefix: str, **groups: list[list[str]]
) -> list[tuple[tuple[str, Any], list[list[str]]]]:
    return [((f"{prefix}_{verb}", None), parties) for verb, parties in groups.items() if parties]


def transfer_result(ending: str, change: list[str], **detail: object) -> Payload:
    output = f"TransferInstructionResult_{ending}", detail
    return {"output": output, "senderChangeCids": change, "meta": NO_META}


def instruction_result(
    ending: str, instrument: str, change: list[str], **detail: object
) -> Payload:
    """For either version, each of which reads its own fields."""
    return {
        "output": (f"AllocationInstructionResult_{ending}", detail),
        "senderChangeCids": change,
        "authorizerChangeCids": {instrument: change},
        "meta": NO_META,
    }


def allocation_result(
    ending: str, allocation: Payload, paid_out: list[str], **detail: object
) -> Payload:
    """For either version, each of which reads its own fields."""
    instrument = next((side["instrumentId"] for side in allocation["transferLegSides"]), "")
    return {
        "output": (f"AllocationResult_{ending}", {"nextIterationAllocationCid": None} | detail),
        "authorizerHoldingCids": {instrument: paid_out},
        "senderHoldingCids": [] if ending == "Settled" else paid_out,
        "receiverHoldingCids": paid_out,
        "meta": NO_META,
    }


def allocation_from_v1(argument: Payload, account: Callable[[Payload, str], Payload]) -> Payload:
    """The arguments of CIP-0056's `Allocate`, as CIP-0112's, with `allocateBefore` besides."""
    info, leg = argument["allocation"]["settlement"], argument["allocation"]["transferLeg"]
    own_keys = {key: value for key, value in leg["meta"]["values"].items() if "cip-112/" not in key}
    side = {
        "transferLegId": argument["allocation"]["transferLegId"],
        "side": v2.PAYS,
        "otherside": account(leg, "receiver"),
        "amount": leg["amount"],
        "instrumentId": leg["instrumentId"]["id"],
        "meta": {"values": own_keys},
    }
    return argument | {
        "settlement": {
            "executors": [info["executor"]],
            **info["settlementRef"],
            "meta": info["meta"],
        },
        "allocation": {
            "admin": leg["instrumentId"]["admin"],
            "authorizer": account(leg, "sender"),
            "transferLegSides": [side],
            "settlementDeadline": info["settleBefore"],
            "nextIterationFunding": None,
            "committed": False,
            "meta": NO_META,
        },
        "allocateBefore": info["allocateBefore"],
        "actors": [leg["sender"]],
    }


def paying_leg(this: Payload) -> Payload:
    """That of an allocation with one side, with accounts."""
    allocation = this["allocation"]
    [side] = allocation["transferLegSides"]
    instrument = {"admin": allocation["admin"], "id": side["instrumentId"]}
    return dict(
        side, sender=allocation["authorizer"], receiver=side["otherside"], instrumentId=instrument
    )


def allocation_v1(this: Payload) -> Payload:
    """What the CIP-0056 views of an allocation and of its instruction share."""
    settlement, leg = this["settlement"], with_owners(paying_leg(this))
    info = {
        "executor": settlement["executors"][0],
        "settlementRef": settlement,
        "requestedAt": this["requestedAt"],
        "allocateBefore": this["allocateBefore"],
        "settleBefore": this["allocation"]["settlementDeadline"],
        "meta": settlement["meta"],
    }
    specification = {"settlement": info, "transferLegId": leg["transferLegId"], "transferLeg": leg}
    return allocation_v2(this) | {"allocation": specification}


def allocation_v2(this: Payload) -> Payload:
    """What the CIP-0112 views of an allocation and of its instruction share."""
    return this | {
        "originalInstructionCid": None,
        "originalAllocationCid": None,
        "inputHoldingCids": this.get("holdings", []),
        "holdingCids": this.get("holdings", []),
        "createdAt": this["requestedAt"],
        "numIterations": 0,
        "meta": NO_META,
    }


def v1_controllers(this: Payload, _: Payload) -> list[str]:
    leg = with_owners(paying_leg(this))
    return [this["settlement"]["executors"][0], leg["sender"], leg["receiver"]]


def check_batch(admin: str, argument: Payload, allocations: list[Payload]) -> None:
    """Require allocations that are, between them, exactly both sides of every leg."""
    settlement = argument["settlement"]
    require_actors(argument, settlement["executors"])
    require(argument["transferLegs"], "a settlement needs a leg")
    require(
        all(each["allocation"]["admin"] == admin for each in allocations),
        "an allocation is not this admin's",
    )
    require(
        all(each["settlement"] == settlement for each in allocations),
        "an allocation is for another settlement",
    )
    given = [
        (each["allocation"]["authorizer"], side)
        for each in allocations
        for side in each["allocation"]["transferLegSides"]
    ]
    needed = [
        (leg[role], v2.side_of(positive(leg), side))
        for leg in argument["transferLegs"]
        for role, side in (("sender", v2.PAYS), ("receiver", v2.RECEIVES))
    ]
    ids = {leg["transferLegId"] for leg in argument["transferLegs"]}
    matches = len(given) == len(needed) == 2 * len(ids) and all(each in given for each in needed)
    require(matches, "the allocations do not match the legs")


def settle_batch(
    scope: Scope, admin: str, argument: Payload, allocations: list[Payload]
) -> Payload:
    check_batch(admin, argument, allocations)
    actors = [admin, *argument["settlement"]["executors"]]
    settling = {"actors": actors, "extraArgs": argument["extraArgs"]}
    results = [
        scope.exercise(
            each["allocationCid"], v2.ALLOCATION, v2.SETTLE_ALLOCATION.name, each | settling
        )
        for each in argument["allocations"]
    ]
    return {"allocationSettleResults": results, "meta": NO_META}


def factory_views(admin: Callable[[Payload], str]) -> Views:
    factories = (
        v1.TRANSFER_FACTORY,
        v1.ALLOCATION_FACTORY,
        v2.TRANSFER_FACTORY,
        v2.ALLOCATION_FACTORY,
    )
    return dict.fromkeys(
        (*factories, v2.SETTLEMENT_FACTORY), lambda this: {"admin": admin(this), "meta": NO_META}
    )


def factory_handlers(transfer: Body, allocate: Body, settle: Body) -> tuple[Handler, ...]:
    """Each body serves both versions, and tells CIP-0112 by its `actors`."""
    return (
        Handler(
            v1.START_TRANSFER, lambda _, arg: [arg["transfer"]["sender"]], transfer, consuming=False
        ),
        Handler(
            v1.ALLOCATE,
            lambda _, arg: [arg["allocation"]["transferLeg"]["sender"]],
            allocate,
            consuming=False,
        ),
        by_actors(v2.START_TRANSFER, transfer),
        by_actors(v2.ALLOCATE, allocate),
        by_actors(v2.SETTLE_BATCH, settle),
    )
