"""Several validators on one PostgreSQL."""

import asyncio
import random
import signal
from collections import Counter
from contextlib import AsyncExitStack

import pytest

from tests.support.world import eventually


@pytest.fixture
def engine():
    return "postgresql"


async def until_replicas(world, count):
    async def has_formed():
        return len(await world.store.run(lambda tx: tx.replicas.all())) == count

    await eventually(has_formed)


def outcomes(world, payments):
    return Counter(world.instruction(each).outcome for each in payments)


async def test_of_sixty_and_sixty_under_a_hundred_one_is_certified_every_time(world):
    shop, sent = await world.shop(), Counter()
    agents = [await world.agent(funds=[], daily=100) for _ in range(20)]
    async with world.certifier() as first, world.certifier() as second:
        for runtime in first, second:

            def submit(party, commands, *rest, runtime=runtime, submit=runtime.ledger.submit):
                sent[runtime] += len(commands)
                return submit(party, commands, *rest)

            runtime.ledger.submit = submit
        await until_replicas(world, 2)
        await asyncio.sleep(0.5)
        for agent in agents:
            await world.recorded(*(pair := await agent.pay_many(shop, 60, 2)))
            assert outcomes(world, pair) == {"completed": 1, "failed": 1}
    assert min(sent[first], sent[second]) > 0
    assert sent.total() < 60  # They shared the 40, and did not each do them all.
    await until_replicas(world, 0)


async def test_three_processes_race_through_kills_and_a_restart_of_the_database(world, databases):
    world.configure(api={"enabled": False}, certifier={"max_in_flight": 2, "max_batch": 3})
    shop, chance = await world.shop(), random.Random(6)
    agents = [await world.agent(funds=[], daily=60 * 50) for _ in range(3)]
    payments = [await agent.pay_many(shop, 60, 100) for agent in agents]
    if world.simulator:
        world.simulator.delay_finality(0.15)

    async def until_ended(count):
        sql = "SELECT COUNT(*) FROM instructions WHERE outcome IS NOT NULL"
        database = world.store._database
        while await world.store.run(lambda _: database.one(sql)[0]) < count:
            await asyncio.sleep(0.05)

    async with AsyncExitStack() as stack:
        processes = [
            await stack.enter_async_context(world.process(is_forked=True)) for _ in range(3)
        ]
        await until_replicas(world, 3)
        for goal in 30, 90, 150:
            await until_ended(goal)
            if goal == 90:
                databases.kill()
                await asyncio.to_thread(databases.start)
            else:
                processes.pop(chance.randrange(3)).kill()
                processes.append(await stack.enter_async_context(world.process(is_forked=True)))
        await until_ended(300)
    for agent, each in zip(agents, payments, strict=True):
        assert outcomes(world, each) == {"completed": 50, "failed": 50}
        assert agent.spending() == (0, 3000)
    assert await shop.wallet.balance() == 9000
    assert await world.store.run(lambda tx: tx.position.hold) is None


async def test_one_that_freezes_is_covered_and_may_come_back(world):
    world.configure(api={"enabled": False})
    agent, shop = await world.agent(funds=[], daily=15), await world.shop()
    async with world.certifier(), world.process() as frozen:
        await until_replicas(world, 2)
        frozen.send_signal(signal.SIGSTOP)
        await world.recorded(*(payments := await agent.pay_many(shop, 1, 20)))
        await until_replicas(world, 1)
        frozen.send_signal(signal.SIGCONT)
        await until_replicas(world, 2)
    assert outcomes(world, payments) == {"completed": 15, "failed": 5}


async def test_one_with_other_settings_is_reported_and_not_relied_on(world, caplog):
    agent, shop = await world.agent(funds=[]), await world.shop()
    async with world.certifier():
        world.configure(instruments=[{"admin": world.admin, "id": "OTHER"}])
        async with world.certifier():
            await eventually(lambda: "has another mode, registry" in caplog.text)
            await world.recorded(*await agent.pay_many(shop, 1, 10))
    assert agent.spending() == (0, 10)


async def test_one_that_is_alive_and_cannot_send_is_helped_out(world, monkeypatch):
    monkeypatch.setattr("validator.certifier.sweep.OVERDUE_SECONDS", 0.3)
    agent, shop = await world.agent(funds=[]), await world.shop()
    async with world.certifier(), world.certifier() as stuck:
        stuck.ledger.submit = lambda *_: asyncio.Event().wait()
        await until_replicas(world, 2)
        await asyncio.sleep(0.5)
        await world.recorded(*await agent.pay_many(shop, 1, 20))
    assert agent.spending() == (0, 20)
