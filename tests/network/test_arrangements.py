"""The agent, the receiver and the validator, each on either of two participants."""

import pytest

from tests.support.world import eventually


async def holds(wallet, amount):
    async def is_there():
        return await wallet.balance() == amount

    await eventually(is_there)


@pytest.mark.parametrize("validator_on", [1, 2])
@pytest.mark.parametrize("agent_is", ["here", "there"])
@pytest.mark.parametrize("receiver_is", ["here", "there"])
async def test_payments_end_alike_in_every_arrangement(network, agent_is, receiver_is):
    world, receivers = network.world, getattr(network, receiver_is)
    agent = await network.agent(getattr(network, agent_is), daily=300)
    shop, slow = await network.shop(receivers), await network.shop(receivers, preapproved=False)
    async with world.certifier():
        assert await agent.buy(shop, 100) == "settled"
        offers = [await agent.pay(slow, 100) for _ in range(2)]
        assert [await each.verdict() for each in offers] == ["certified"] * 2
        assert await agent.buy(shop, 1) == "daily_limit_exceeded"

        async def both_wait():
            return sum(not each.at_gate for each in await slow.wallet.under_way()) == 2

        await eventually(both_wait)
        await slow.wallet.accept(offers[0].contract_id)
        await slow.wallet.decline(offers[1].contract_id)
        await world.recorded(*offers)
    assert agent.spending() == (0, 200)
    for wallet, amount in (shop.wallet, 100), (slow.wallet, 100), (agent.wallet, 9800):
        await holds(wallet, amount)
