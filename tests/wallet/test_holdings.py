"""The wallet merges and splits its holdings as its payments need."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.world import eventually
from validator.wallet import WalletError, coin_selection
from validator.wallet.coin_selection import MAX_INPUTS, plan


@given(
    st.lists(st.integers(1, 500), max_size=12),
    st.integers(0, 300),
    st.lists(st.integers(1, 600), min_size=1, max_size=40),
    st.sampled_from([1, 10]),
)
def test_a_plan_covers_each_amount_and_uses_no_holding_twice(large, small, wanted, unit):
    free = {str(number): size * unit for number, size in enumerate(large + [1] * small)}
    wanted = [each * unit for each in wanted]
    chosen = plan(free, wanted, expected=0, unit=unit, may_split=True, may_merge=True)
    spends = [(inputs, wanted[place]) for place, inputs in chosen.inputs.items()]
    spends += chosen.self_transfers
    used = [id for inputs, _ in spends for id in inputs]
    assert len(used) == len(set(used))
    for inputs, amount in spends:
        assert len(inputs) <= MAX_INPUTS and amount % unit == 0
        assert 0 < amount <= sum(free[id] for id in inputs)
    assert bool(spends) == (min(wanted) <= sum(free.values()))


def test_thirty_payments_from_one_holding_take_a_third_as_many_rounds():
    """Change comes back after one round, and what a self-transfer has locked after two."""
    free, arriving, waiting, rounds = [10_000], [[], []], 30, 0
    while waiting:
        held, expected = dict(zip(map(str, range(99)), free, strict=False)), len(arriving[0])
        chosen = plan(
            held, [1] * waiting, expected=expected, unit=1, may_split=True, may_merge=True
        )
        arriving[0] += [held.pop(id) - 1 for [id] in chosen.inputs.values()]
        for [id], amount in chosen.self_transfers:
            arriving[0].append(held.pop(id) - amount)
            arriving[1].append(amount)
        free, arriving = [*held.values(), *arriving[0]], [arriving[1], []]
        waiting, rounds = waiting - len(chosen.inputs), rounds + 1
    assert rounds <= 9


def test_the_first_payment_of_a_burst_leaves_the_only_holding_to_be_split():
    options = {"expected": 0, "unit": 1, "may_split": True, "may_merge": True}
    assert plan({"only": 100}, [1], **options).inputs == {0: ["only"]}
    chosen = plan({"only": 100}, [1], upcoming=[1] * 9, **options)
    assert (chosen.inputs, chosen.self_transfers) == ({}, [(["only"], 50)])


async def test_a_burst_splits_one_holding_and_counts_only_the_payments(either):
    agent, shop = await either.agent(), await either.shop(preapproved=False)
    async with either.certifier():
        assert await asyncio.gather(*(agent.buy(shop, 1) for _ in range(8))) == ["certified"] * 8

        async def has_all_change():
            return await agent.wallet.balance() == 9992

        await eventually(has_all_change)
    assert (len((await agent.wallet._holdings.read())[0]) > 1, agent.spending()) == (True, (8, 0))


async def test_more_holdings_than_a_transaction_takes_are_merged_first(either, monkeypatch):
    monkeypatch.setattr(coin_selection, "MAX_INPUTS", 2)
    agent, shop = await either.agent(funds=["1"] * 5), await either.shop(preapproved=False)
    async with either.certifier():
        assert await agent.buy(shop, 500) == "certified"
    assert (await agent.wallet.balance(), agent.spending()) == (0, (500, 0))


async def test_a_shop_spends_hundreds_of_small_holdings(world):
    shop, bank = await world.shop(), await world.shop()
    await world.enroll(shop.key.did)
    await world.token.mint(shop.party, *["0.01"] * 250)
    async with world.certifier():
        assert await (await shop.wallet.pay(bank.party, 1)).verdict() == "settled"
        assert len((await shop.wallet._holdings.read())[0]) < 240
        assert await (await shop.wallet.pay(bank.party, 249)).verdict() == "settled"


async def test_a_busy_wallet_refuses_too_much_at_once_and_starves_no_large_payment(world):
    agent, shop = await world.agent(funds=["10", "10"]), await world.shop()

    async def keep_paying():
        while True:
            await agent.pay(shop, 1)

    async with world.certifier():
        others = [asyncio.create_task(keep_paying()) for _ in range(2)]
        with pytest.raises(WalletError, match="has only"):
            await agent.pay(shop, 2001)
        assert await agent.buy(shop, 1500) == "settled"
        assert [each.cancel() for each in others] == [True, True]
        await asyncio.wait(others)
