"""What the tests of the reference token share: its errors, views and released factory."""

import pytest

from validator.ledger import LedgerError
from validator.ledger.client import event_format
from validator.ledger.reference_token import FACTORY
from validator.ledger.values import create
from validator.ledger.views import read_views

ASSERTION = "UNHANDLED_EXCEPTION/DA.Exception.AssertionFailed:AssertionFailed"
ABORT = "UNHANDLED_EXCEPTION/DA.Exception.GeneralError:GeneralError"
DEADLINE = "stdlib.daml.com/deadline-exceeded"
TOO_EARLY = "stdlib.daml.com/deadline-not-exceeded"


async def refusal(awaitable):
    with pytest.raises(LedgerError) as caught:
        await awaitable
    return caught.value.metadata.get("error_id", caught.value.error_id)


async def views(world, party, interface):
    contracts = await world.ledger.contracts(event_format([party], interfaces=[interface]))
    return {c.created_event.contract_id: read_views(c.created_event)[interface] for c in contracts}


async def use_released_factory(world, id="USDX"):
    await world.ledger.transact(
        world.admin, [create(FACTORY, instrumentId={"admin": world.admin, "id": id})]
    )


async def templates(world):
    contracts = await world.ledger.contracts(event_format([world.admin]))
    names = {each.created_event.template_id.entity_name for each in contracts}
    return names - {"TokenHolding", "TokenPreapproval", "Ping"}
