"""`reclaim` and `token migrate`, as a holder and an admin run them."""

import asyncio
from datetime import timedelta

from tests.support.command import canton_mandate
from tests.support.gate import funds, give_verdict
from tests.support.reference_token import templates, use_released_factory
from validator.wallet.key_files import save_key


async def test_reclaim_takes_back_what_an_expired_payment_left_locked(simulated, tmp_path):
    world = simulated
    agent, shop, lasting = await world.agent(), await world.shop(), timedelta(seconds=1)
    payment = await agent.wallet.pay(shop.party, 3000, expires_in=lasting)
    await asyncio.sleep(lasting.total_seconds())  # The command has the machine's clock.
    await give_verdict(world, payment, certify=False)
    save_key(agent.key, key := tmp_path / "agent.key")
    where = "--key", key, "--validator", world.url, "--ledger", world.address
    async with world.serving():
        outputs = [(await canton_mandate("reclaim", *where)).output for _ in range(2)]
    assert outputs == [f"Took back {n} USDX. You have 100.00 USDX\n" for n in ("30.00", "0.00")]
    assert await funds(world, agent.party) == (100, 0)


async def test_migrate_names_what_it_cannot_move_and_can_be_run_again(simulated):
    await use_released_factory(world := simulated)
    agent, shop, behind = await world.agent(), await world.shop(), await world.shop()
    _, stuck = [await agent.wallet.pay(each.party, 100) for each in (shop, behind)]
    world.simulator.network.unvetted.add(behind.party)
    first = await canton_mandate("token", "migrate", "--config", world.config)
    assert (first.exit_code, first.stdout) == (
        1,
        "USDX uses the new templates. Payments moved: 1\n",
    )
    assert first.stderr.startswith(f"Could not move {stuck.id}: UNRESOLVED_PACKAGE_NAME")
    world.simulator.network.unvetted.clear()
    second = await canton_mandate("token", "migrate", "--config", world.config)
    assert (second.exit_code, second.output) == (0, first.stdout)
    assert await templates(world) == {"TokenRules", "PendingTransfer", "LockedHolding"}
