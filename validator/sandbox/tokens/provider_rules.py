"""The provider-style token's factory."""

from validator.ledger.standard import v2
from validator.mandates.times import DAY
from validator.sandbox import official_token as types
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import require
from validator.sandbox.tokens import provided_allocations, provider
from validator.sandbox.tokens.common import (
    NO_META,
    allocation_from_v1,
    factory_handlers,
    factory_views,
    positive,
    settle_batch,
)


def _nobody_has_acted() -> Payload:
    return {"Accept": [], "Reject": [], "Withdraw": []}


def _account_in_meta(leg: Payload, role: str) -> Payload:
    """How a CIP-0056 call names an account."""
    meta = leg["meta"]["values"]
    return v2.account(
        leg[role], meta.get(f"cip-112/{role}.provider"), meta.get(f"cip-112/{role}.id", "")
    )


def _offer_mint(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    transfer: Payload = positive(argument) | {
        "sender": {"owner": None, "provider": None, "id": "mint"},
        "requestedAt": argument["offeredAt"],
        "executeBefore": argument["offeredAt"] + 7 * DAY,
        "inputHoldingCids": [],
        "meta": NO_META,
    }
    return {
        "offerCid": scope.create(provider.OFFER, transfer=transfer, **_nobody_has_acted()),
        "meta": NO_META,
    }


def _transfer(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    transfer = positive(argument["transfer"])
    if "actors" not in argument:
        argument = argument | {"actors": [transfer["sender"]]}
        transfer |= {role: _account_in_meta(transfer, role) for role in ("sender", "receiver")}
    require(transfer["instrumentId"]["admin"] == rules.payload["admin"], "another admin")
    require(transfer["sender"]["owner"], "only the admin mints")
    return provider.advance(scope, {"transfer": transfer} | _nobody_has_acted(), "Accept", argument)


def _allocate(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    if "actors" not in argument:
        argument = allocation_from_v1(argument, _account_in_meta)
    allocation = argument["allocation"]
    require(allocation["admin"] == rules.payload["admin"], "another admin")
    kept = ("settlement", "requestedAt", "allocateBefore")
    this = {name: argument[name] for name in kept if name in argument} | _nobody_has_acted()
    this["allocation"] = allocation | {
        "transferLegSides": [*map(positive, allocation["transferLegSides"])]
    }
    this["holdings"] = argument["inputHoldingCids"]
    return provided_allocations.advance(scope, this, "Accept", argument)


def _settle(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    allocations = [
        scope.draft.contract(each["allocationCid"]).payload for each in argument["allocations"]
    ]
    require(all("allocation" in each for each in allocations), "not an allocation")
    return settle_batch(scope, rules.payload["admin"], argument, allocations)


RULES = Template(
    record=types.RULES,
    signatories=lambda this: [this["admin"]],
    views=factory_views(lambda this: this["admin"]),
    handlers=(
        Handler(types.OFFER_MINT, lambda this, _: [this["admin"]], _offer_mint, consuming=False),
        *factory_handlers(_transfer, _allocate, _settle),
    ),
)
