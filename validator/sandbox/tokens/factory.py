"""The reference token's factory, as in `daml/token`."""

from validator.ledger import reference_token as types
from validator.ledger.standard import v2
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import require
from validator.sandbox.tokens.allocations import ALLOCATION, RECEIPT, allocate
from validator.sandbox.tokens.common import (
    allocation_from_v1,
    factory_handlers,
    factory_views,
    positive,
    require_actors,
    settle_batch,
)
from validator.sandbox.tokens.transfers import admin_of, credit, owner_of, start_transfer


def _mint(scope: Scope, factory: Contract, argument: Payload) -> str:
    return credit(scope, argument["owner"], positive(argument | factory.payload))


def _require_admin(factory: Contract, argument: Payload) -> None:
    require(
        [argument["expectedAdmin"]] == admin_of(factory.payload), "the factory has another admin"
    )


def _transfer(scope: Scope, factory: Contract, argument: Payload) -> Payload:
    transfer = argument["transfer"]
    if "actors" in argument:
        transfer = transfer | {role: owner_of(transfer[role]) for role in ("sender", "receiver")}
        require_actors(argument, [transfer["sender"]])
    else:
        _require_admin(factory, argument)
    return start_transfer(scope, factory.payload["instrumentId"], transfer, argument["extraArgs"])


def _allocate(scope: Scope, factory: Contract, argument: Payload) -> Payload:
    if "actors" not in argument:
        _require_admin(factory, argument)
        argument = allocation_from_v1(argument, lambda leg, role: v2.account(leg[role]))
    return allocate(scope, factory.payload["instrumentId"], argument)


def _settle(scope: Scope, factory: Contract, argument: Payload) -> Payload:
    contracts = [scope.draft.contract(each["allocationCid"]) for each in argument["allocations"]]
    require(
        all(each.template in (ALLOCATION, RECEIPT) for each in contracts),
        "an allocation is not this admin's",
    )
    [admin] = admin_of(factory.payload)
    return settle_batch(scope, admin, argument, [each.payload for each in contracts])


FACTORY = Template(
    record=types.FACTORY,
    signatories=admin_of,
    views=factory_views(lambda this: admin_of(this)[0]),
    handlers=(
        Handler(types.MINT, lambda this, _: admin_of(this), _mint, consuming=False),
        *factory_handlers(_transfer, _allocate, _settle),
    ),
)
