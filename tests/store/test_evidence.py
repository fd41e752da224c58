"""What a payment makes us store."""

import secrets

from tests.support.stores import on_both
from validator.mandates.meta import PREFIX


def bytes_stored(world):
    with world.store.transaction():
        database = world.store._database
        rows = (
            row for table in database.tables() for row in database.all(f"SELECT * FROM {table}")
        )
        return sum(
            len(each) if isinstance(each, str | bytes) else 8 for row in rows for each in row
        )


@on_both
async def test_rejections_that_cite_one_large_bundle_store_it_once(simulated):
    agent = await simulated.agent(purpose=secrets.token_hex(25_000))
    mandate = agent.mandate(shop := await simulated.shop(), 5001)
    sizes = []
    async with simulated.certifier():
        for _ in range(3):
            await simulated.recorded(await agent.wallet.pay(shop.party, 5001, mandate))
            sizes.append(bytes_stored(simulated))
    assert sizes[0] > 25_000 and sizes[2] - sizes[0] < 2 * 3000


@on_both
async def test_a_strangers_long_and_unstorable_text_costs_little(simulated):
    stranger, shop = await simulated.shop(), await simulated.shop()
    await simulated.fund(stranger.party, ["1"])
    names = "principal_did", "mandate_uri", "mandate_issuer", "unknown"
    meta = {PREFIX + name: "\0\U0001f600" + secrets.token_hex(20_000) for name in names}
    async with simulated.certifier():
        before = bytes_stored(simulated)
        await simulated.recorded(payment := await stranger.wallet.pay(shop.party, 1, meta=meta))
    assert simulated.instruction(payment).rejection and bytes_stored(simulated) - before < 5000


async def test_a_stranger_cannot_take_a_bundle_as_evidence_or_use_it_up(simulated):
    agent, shop = await simulated.agent(), await simulated.shop()
    await simulated.fund(shop.party, ["1"])
    uri = await agent._hand_in((mandate := agent.mandate(shop, 1)).bundle())
    async with simulated.certifier():
        await simulated.recorded(
            theft := await shop.wallet.pay(agent.party, 1, meta=mandate.meta(uri))
        )
    with simulated.store.transaction() as tx:
        assert tx.bundles.count(agent.key.did) == 1
        assert not tx.verdicts.bundle_of(tx.instructions.get(theft.id).rejection)
