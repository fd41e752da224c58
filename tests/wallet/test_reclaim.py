"""An external party's wallet takes expired offers back when it is told to."""

from datetime import timedelta

from tests.support.coin_world import CC


async def test_reclaim_withdraws_only_the_offers_that_have_expired(coins):
    agent, shop = await coins.agent(), await coins.person(preapproved=False)
    async with coins.serving():
        await agent.connect()
        lasting = await agent.pay(shop, 10)
        expiring = await agent.pay(shop, 7, expires_in=timedelta(seconds=12))
        assert [await each.verdict() for each in (lasting, expiring)] == ["certified"] * 2
        await coins.pass_time(13)
        assert await agent.wallet.reclaim() == 7 * CC
        assert (await expiring.outcome(), await lasting.refresh()) == ("returned", "certified")
