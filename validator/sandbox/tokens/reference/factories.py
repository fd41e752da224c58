"""How the factories of both package versions read the arguments of both standards."""

from collections.abc import Callable

from validator.ledger.standard import v2
from validator.sandbox.engine import Body, Contract, Handler, Payload, Scope
from validator.sandbox.errors import require
from validator.sandbox.tokens.common import allocation_from_v1, factory_handlers, require_actors
from validator.sandbox.tokens.reference.holdings import admin_of, owner_of

StartTransfer = Callable[[Scope, Contract, Payload, Payload], Payload]


def standard_handlers(start: StartTransfer, allocate: Body, settle: Body) -> tuple[Handler, ...]:
    """`start` gets a CIP-0056 transfer, and `allocate` gets CIP-0112's arguments."""

    def on_transfer(scope: Scope, factory: Contract, argument: Payload) -> Payload:
        transfer = argument["transfer"]
        if "actors" in argument:
            transfer = transfer | {
                role: owner_of(transfer[role]) for role in ("sender", "receiver")
            }
            require_actors(argument, [transfer["sender"]])
        else:
            _require_admin(factory, argument)
        return start(scope, factory, transfer, argument["extraArgs"])

    def on_allocate(scope: Scope, factory: Contract, argument: Payload) -> object:
        if "actors" not in argument:
            _require_admin(factory, argument)
            argument = argument | {
                "requestedAt": argument["allocation"]["settlement"]["requestedAt"]
            }
            argument = allocation_from_v1(argument, lambda leg, role: v2.account(leg[role]))
        return allocate(scope, factory, argument)

    return factory_handlers(on_transfer, on_allocate, settle)


def _require_admin(factory: Contract, argument: Payload) -> None:
    require(
        [argument["expectedAdmin"]] == admin_of(factory.payload), "the factory has another admin"
    )
