"""The factory that starts these templates' payments."""

from validator.ledger import reference_token as types
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import require
from validator.sandbox.tokens.common import factory_views, positive, settle_batch
from validator.sandbox.tokens.reference.factories import standard_handlers
from validator.sandbox.tokens.reference.holdings import admin_of, credit
from validator.sandbox.tokens.released.allocations import ALLOCATION, RECEIPT, allocate
from validator.sandbox.tokens.released.transfers import start_transfer


def _mint(scope: Scope, factory: Contract, argument: Payload) -> str:
    return credit(scope, argument["owner"], positive(argument | factory.payload))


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
        Handler(types.FACTORY_MINT, admin_of, _mint, consuming=False),
        *standard_handlers(start_transfer, allocate, _settle),
    ),
)
