"""The admin's factory for one instrument."""

from validator.ledger import reference_token as types
from validator.ledger.standard import METADATA, extra_args, v1, v2
from validator.ledger.standard.shapes import HOLDINGS
from validator.ledger.values import PARTY, List, Record, choice
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import require
from validator.sandbox.tokens.common import (
    NO_META,
    check_batch,
    factory_views,
    instruction_result,
    positive,
    require_actors,
)
from validator.sandbox.tokens.reference import allocations, events
from validator.sandbox.tokens.reference.allocations import Holdings, sides_of
from validator.sandbox.tokens.reference.factories import standard_handlers
from validator.sandbox.tokens.reference.holdings import (
    admin_of,
    credit,
    fetch_input,
    fund,
    locked_funds,
    owner_of,
)
from validator.sandbox.tokens.reference.transfers import start_transfer

_FUND = choice(
    types.RULES.name,
    "TokenRules_Fund",
    Record(types.LOCK.name.sibling("Funded"), locks=HOLDINGS, change=HOLDINGS, meta=METADATA),
    owner=PARTY,
    instrument=v1.INSTRUMENT,
    inputs=HOLDINGS,
    wanted=List(types.LOCK),
)
_MIGRATIONS = {each.owner: each for each in (types.MIGRATE_ALLOCATION, types.MIGRATE_RECEIPT)}


def _mint(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    terms, instrument = positive(argument | rules.payload), rules.payload["instrumentId"]
    minted = credit(scope, terms["owner"], terms)
    side = {
        "transferLegId": argument["legId"] or "mint",
        "side": v2.RECEIVES,
        "otherside": events.MINT_ACCOUNT,
        "amount": terms["amount"],
        "instrumentId": instrument["id"],
        "meta": NO_META,
    }
    event = events.holdings_change(instrument["admin"], terms["owner"], [], [side], [minted])
    events.log_on(scope, rules.id, event)
    return {"holding": minted, "meta": events.tx_kind("mint")}


def _checked_terms(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    allocation, owner = argument["allocation"], owner_of(argument["allocation"]["authorizer"])
    sides, deadline = allocation["transferLegSides"], allocation["settlementDeadline"]
    require_actors(argument, [owner])
    require([allocation["admin"]] == admin_of(rules.payload), "the factory has another admin")
    require(argument["settlement"]["executors"], "a settlement needs an executor")
    require(allocation["nextIterationFunding"] is None, "there are no later iterations")
    require(sides, "an allocation needs a leg")
    distinct = {(side["transferLegId"], side["side"]) for side in sides}
    require(len(distinct) == len(sides), "a leg's id is repeated")
    for side in sides:
        owner_of(side["otherside"])
    terms = {
        "owner": owner,
        "settlement": argument["settlement"],
        "allocation": allocation | {"transferLegSides": [positive(side) for side in sides]},
        "requestedAt": argument["requestedAt"],
        "allocateBefore": argument.get("allocateBefore", deadline),
    }
    pays = sides_of(terms, v2.PAYS)
    require(deadline is not None or not pays, "an allocation that pays needs a deadline")
    scope.require_reached("requestedAt", terms["requestedAt"])
    if deadline is not None:
        require(terms["allocateBefore"] <= deadline, "allocateBefore is after settleBefore")
        scope.require_before("allocateBefore", terms["allocateBefore"])
    return terms


def _lock_sides(
    scope: Scope, rules: Contract, terms: Payload, inputs: list[str]
) -> tuple[list[str], Holdings]:
    """The locks of the paying sides, in their order, and the change."""
    owner, allocation, paying = terms["owner"], terms["allocation"], sides_of(terms, v2.PAYS)
    held = allocations.by_instrument(
        (fetch_input(scope, owner, each)["instrumentId"]["id"], each) for each in inputs
    )
    locks: dict[str, str] = {}
    change: Holdings = []
    for id in dict.fromkeys([*(side["instrumentId"] for side in paying), *held]):
        instrument = {"admin": allocation["admin"], "id": id}
        wanted = {
            side["transferLegId"]: locked_funds(
                owner,
                side | {"instrumentId": instrument},
                allocation["settlementDeadline"],
                "allocation",
            )
            for side in paying
            if side["instrumentId"] == id
        }
        request = {
            "owner": owner,
            "instrument": instrument,
            "inputs": held.get(id, []),
            "wanted": list(wanted.values()),
        }
        funded = scope.exercise(rules.id, _FUND.owner, _FUND.name, request)
        locks.update(zip(wanted, funded["locks"], strict=True))
        change += [(id, each) for each in funded["change"]]
    return [locks[side["transferLegId"]] for side in paying], change


def _allocate(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    terms = _checked_terms(scope, rules, argument)
    terms["locks"], change = _lock_sides(scope, rules, terms, argument["inputHoldingCids"])
    ids = [id for _, id in change]
    if terms["locks"]:
        pending = allocations.create_with(scope, allocations.INSTRUCTION, terms)
        result = instruction_result("Pending", "", ids, allocationInstructionCid=pending)
    else:
        receipt = allocations.create_allocation(scope, terms)
        result = instruction_result("Completed", "", ids, allocationCid=receipt)
    return result | {"authorizerChangeCids": allocations.by_instrument(change)}


def _fetch_allocation(scope: Scope, id: str) -> Contract:
    """One of version 0.1.0 is migrated first."""
    found = scope.draft.contract(id)
    if migrate := _MIGRATIONS.get(found.template.record.name):
        return scope.draft.contract(scope.exercise(id, migrate.owner, migrate.name, {}))
    ours = allocations.SIMPLE_ALLOCATION, allocations.BATCH_ALLOCATION
    require(found.template in ours, "an allocation is not this admin's")
    return found


def _settle(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    found = [_fetch_allocation(scope, each["allocationCid"]) for each in argument["allocations"]]
    [admin], results = admin_of(rules.payload), []
    check_batch(admin, argument, [each.payload for each in found])
    paid = {
        side["transferLegId"]: ("AV_ContractId", allocations.pay_leg(scope, side, lock)["holding"])
        for each in found
        for side, lock in zip(sides_of(each.payload, v2.PAYS), each.payload["locks"], strict=True)
    }
    for each, finalized in zip(found, argument["allocations"], strict=True):
        received = [paid[side["transferLegId"]] for side in sides_of(each.payload, v2.RECEIVES)]
        context = {allocations.RECEIVED_KEY: ("AV_List", received)}
        settling = finalized | {
            "actors": [admin, *argument["settlement"]["executors"]],
            "extraArgs": extra_args(context, argument["extraArgs"]["meta"]["values"]),
        }
        results.append(scope.exercise(each.id, v2.ALLOCATION, v2.SETTLE_ALLOCATION.name, settling))
    return {"allocationSettleResults": results, "meta": NO_META}


RULES = Template(
    record=types.RULES,
    signatories=admin_of,
    views=factory_views(lambda this: admin_of(this)[0])
    | {v2.EVENT_LOG: lambda this: {"admin": admin_of(this)[0], "meta": NO_META}},
    handlers=(
        Handler(
            types.MINT,
            admin_of,
            _mint,
            consuming=False,
            observers=lambda argument: [argument["owner"]],
        ),
        Handler(
            _FUND,
            lambda this, request: [*admin_of(this), request["owner"]],
            lambda scope, rules, request: fund(scope, rules.id, request),
            consuming=False,
        ),
        events.ACCEPT_EVENT,
        *standard_handlers(start_transfer, _allocate, _settle),
    ),
)
