from contextlib import AsyncExitStack

import pytest

from tests.support.two_participants import TwoParticipants
from validator.sandbox import Simulator


@pytest.fixture
def validator_on():
    return 1


@pytest.fixture
async def network(request, validator_on, dars, tmp_path, host):
    option = request.config.getoption
    async with AsyncExitStack() as stack:
        simulator = None
        addresses = [
            (1, option("--ledger"), option("--ledger-admin")),
            (2, option("--second-ledger"), option("--second-ledger-admin")),
        ]
        if not option("--ledger"):
            simulator = await stack.enter_async_context(Simulator())
            addresses = [(number, simulator.address, None) for number in (1, 2)]
        elif not all(map(all, addresses)):
            pytest.skip("it needs the Ledger API and the Admin API of two participants")
        addresses.sort(key=lambda each: each[0] != validator_on)
        opening = TwoParticipants.open(
            addresses, simulator, option("--ledger-control"), tmp_path, host, dars
        )
        yield await stack.enter_async_context(opening)
