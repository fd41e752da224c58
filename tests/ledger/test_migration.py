"""The contracts of the reference token's version 0.1.0, before and after `token migrate`."""

import pytest

from tests.support.gate import funds, give_verdict
from tests.support.reference_token import ABORT, ASSERTION, refusal, templates, use_released_factory
from tests.support.trade import Trade
from validator.ledger.reference_token import MIGRATE_TRANSFER
from validator.ledger.standard import v1, v2
from validator.ledger.token_migration import _replace_factory, migrate


@pytest.mark.parametrize("is_migrated", [True, False], ids=["migrated", "left"])
async def test_payments_under_way_go_on_and_count_once(world, is_migrated):
    await use_released_factory(world)
    trade, direct = await Trade.between(world), await world.shop()
    agent, shop, leg = trade.agent, trade.shop, await trade.leg(200)
    async with world.certifier():
        offer, allocation = await agent.pay(shop, 100), await trade.pay_legs([leg])
        assert [await each.verdict() for each in (offer, allocation)] == ["certified"] * 2
    waiting, over = await agent.pay(direct, 400), await agent.pay(direct, 5001)
    pending, receipt = await trade.allocate_v1(await trade.leg(800)), await trade.receipt(leg)
    released = {"TokenTransfer", "TokenAllocationInstruction", "TokenAllocation", "TokenReceipt"}
    assert await templates(world) == {"TokenFactory", *released}

    if is_migrated:
        results = [await migrate(world.ledger, world.token.instrument) for _ in range(2)]
        assert [(each.moved, each.left) for each in results] == [(6, {}), (0, {})]
        payments = {"PendingTransfer", "PendingAllocation", "SimpleAllocation", "BatchAllocation"}
        assert await templates(world) == {"TokenRules", "LockedHolding", *payments}
    assert await funds(world, agent.party) == pytest.approx((34.99, 65.01))
    for each in offer, allocation, receipt:
        await each.refresh()
    async with world.certifier():
        assert [await each.verdict() for each in (waiting, over, pending)] == [
            "settled",
            "rejected",
            "certified",
        ]
        await shop.wallet.accept(offer.contract_id)
        await trade.settle(leg, allocation, receipt)
        await world.exercise(trade.everyone, v1.EXECUTE_ALLOCATION, pending.contract_id)
        assert await agent.buy(direct, 1600) == "settled"
        await world.recorded(offer, allocation, waiting, pending)
    assert sum(agent.spending()) == 3100
    assert [await each.wallet.balance() for each in (agent, shop, direct)] == [6900, 1100, 2000]
    assert await templates(world) == {"TokenRules" if is_migrated else "TokenFactory"}


async def test_a_batch_settles_allocations_that_were_not_moved(world):
    await use_released_factory(world)
    trade = await Trade.between(world)
    first, second = await trade.leg(100), await trade.leg(200, id="more")
    async with world.certifier():
        old, old_receipt = await trade.pay_legs([first]), await trade.receipt(second)
        await old.verdict()
        await _replace_factory(world.ledger, world.token.instrument)
        new, new_receipt = await trade.pay_legs([second]), await trade.receipt(first)
        await new.verdict()
        await trade.settle([first, second], old, old_receipt, new, new_receipt)
        await world.recorded(old, new)
    assert (await old.outcome(), trade.agent.spending()) == ("settled", (0, 300))
    assert [await funds(world, each.party) for each in (trade.agent, trade.shop)] == [
        (97, 0),
        (3, 0),
    ]


async def test_moving_a_payment_is_no_verdict_and_only_the_admin_can(world):
    await use_released_factory(world)
    trade = await Trade.between(world)
    agent, payment = trade.agent, await trade.agent.wallet.pay(trade.shop.party, 100)
    moving = world.ledger.transact(agent.party, [MIGRATE_TRANSFER.command(payment.id)])
    assert await refusal(moving) == "DAML_AUTHORIZATION_ERROR"
    await _replace_factory(world.ledger, world.token.instrument)
    side = v2.side_of(await trade.leg(100), v2.PAYS)
    assert await refusal(trade.allocate(agent.wallet, [side], inputs=[payment.id])) == ABORT
    await migrate(world.ledger, world.token.instrument)
    assert await payment.refresh() == "submitted"
    assert await refusal(trade.shop.wallet.accept(payment.contract_id)) == ASSERTION
    await give_verdict(world, payment, certify=False)
    assert await funds(world, agent.party) == (100, 0)
