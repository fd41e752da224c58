"""Stopping, dying, and losing the store."""

import asyncio
import random
import signal
import subprocess
from collections import Counter
from itertools import count

import pytest

from tests.support.command import canton_mandate
from tests.support.stores import on_both
from tests.support.world import eventually
from validator.certifier import HistoryError
from validator.certifier.resume import register_instruments
from validator.rules import Reservation
from validator.store.bookmark import Bookmark
from validator.store.position import Hold
from validator.wallet import PaymentState


async def assert_nothing_lost_or_doubled(world, agent, shop, payments, allowed):
    await world.recorded(*payments)
    outcomes = Counter(world.instruction(payment).outcome for payment in payments)
    assert outcomes == {"completed": allowed, "failed": len(payments) - allowed}
    assert (await shop.wallet.balance(), agent.spending()) == (allowed, (0, allowed))


async def test_sigterm_stops_it_cleanly_and_it_resumes(world):
    agent, shop = await world.agent(daily=1), await world.shop()
    for expected in "settled", "daily_limit_exceeded":
        async with world.process(stderr=subprocess.PIPE) as process:
            assert await agent.buy(shop, 1) == expected
            process.send_signal(signal.SIGTERM)
            log = (await process.communicate())[1].decode()
        assert process.returncode == 0
        assert "Traceback" not in log


async def test_kill_9_in_mid_flight_loses_and_doubles_nothing(world):
    agent, shop = await world.agent(funds=[], daily=45), await world.shop()
    payments, chance = await agent.pay_many(shop, 1, 60), random.Random(202)
    world.configure(certifier={"max_in_flight": 3, "max_batch": 2})
    if world.simulator:
        world.simulator.delay_finality(0.05)

    def decided():
        known = filter(None, map(world.instruction, payments))
        return sum(bool(each.certification or each.rejection) for each in known)

    for _ in range(5):
        goal = min(60, decided() + chance.randint(1, 10))
        async with world.process(is_forked=True):
            await eventually(lambda goal=goal: decided() >= goal)
            await asyncio.sleep(chance.random() / 20)
    async with world.process(is_forked=True):
        await assert_nothing_lost_or_doubled(world, agent, shop, payments, 45)


async def test_a_crash_before_or_after_each_step_loses_and_doubles_nothing(simulated):
    """A step is a store transaction or a submission. Each round dies one step later."""
    world = simulated
    for fatal in count():
        agent, shop = await world.agent(funds=[], daily=1), await world.shop()
        crashed, steps = asyncio.Event(), count()

        def mortal(step, crashed=crashed, steps=steps, fatal=fatal):
            async def checkpoint():
                if crashed.is_set() or next(steps) == fatal:
                    crashed.set()
                    await asyncio.Event().wait()

            async def wrapped(*arguments):
                await checkpoint()
                result = await step(*arguments)
                await checkpoint()
                return result

            return wrapped

        async with world.certifier() as runtime:
            runtime.store.run = mortal(runtime.store.run)
            runtime.store.run_low_priority = mortal(runtime.store.run_low_priority)
            runtime.store.read = mortal(runtime.store.read)
            runtime.ledger.submit = mortal(runtime.ledger.submit)
            payments = await agent.pay_many(shop, 1, 2)

            def finished(payments=payments):
                return all((known := world.instruction(p)) and known.outcome for p in payments)

            await eventually(lambda crashed=crashed: crashed.is_set() or finished())
        async with world.certifier():
            await assert_nothing_lost_or_doubled(world, agent, shop, payments, 1)
        if not crashed.is_set():
            break
    assert fatal > 8


@on_both
async def test_an_empty_store_is_no_fresh_budget(world):
    world.configure(registry={"issuer_key_limit": {"amount": 250, "period_seconds": 3600}})
    agent, shop = await world.agent(daily=300), await world.shop()
    slow_shop, used = await world.shop(preapproved=False), agent.mandate(shop, 100)
    async with world.certifier():
        await (await agent.wallet.pay(shop.party, 100, used)).verdict()
        assert await agent.buy(slow_shop, 100) == "certified"

    world.replace_store()
    async with world.certifier():
        assert agent.spending() == (100, 100)
        honest = await agent.pay(shop, 50)
        await eventually(lambda: world.instruction(honest))
        await asyncio.sleep(0.7)
        assert not (known := world.instruction(honest)).certification and not known.rejection

        await world.enroll(agent.key.did, controller=agent.owner.did)
        assert "Confirmed" in (await canton_mandate("confirm", "--config", world.config)).stdout
        with world.store.transaction() as tx:  # So that a new delegation would revoke it.
            known = tx.mandates.of_principal(agent.key.did, "delegation")
        assert [each.root for each in known] == [agent.delegation.body.root.hex()]
        assert await honest.verdict() is PaymentState.SETTLED
        assert await agent.buy(shop, 51) == "daily_limit_exceeded"
        assert await agent.buy(shop, 1) == "issuer_key_limit_exceeded"
        await (replay := await agent.wallet.pay(shop.party, 100, used)).verdict()
        assert replay.reason_code == "nonce_replayed"


@on_both
async def test_pruned_history_stops_it_unless_the_operator_accepts_the_gap(simulated):
    world = simulated
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier():
        await (ends_unseen := await agent.pay(shop, 100)).verdict()
        await eventually(lambda: world.instruction(ends_unseen).certified)
    await agent.wallet.withdraw(ends_unseen.contract_id)
    begins_unseen = await agent.pay(shop, 10)
    world.simulator.prune()

    with pytest.raises(HistoryError, match=r"pruned.*--skip-missing-history"):
        async with world.certifier():
            pass
    async with world.certifier(skip_missing_history=True):
        await eventually(lambda: world.instruction(begins_unseen).certified)
    assert world.instruction(ends_unseen).outcome == "unreadable"
    assert agent.spending() == (10, 100)


@pytest.mark.parametrize("cause", ["followed the participant", "before the store's"])
async def test_another_or_a_reset_ledger_stops_it(world, cause):
    with world.store.transaction() as tx:
        if "participant" in cause:
            tx.position.participant = "another::1220"
        else:
            register_instruments(tx, world.settings)
            tx.position.advance(world.token.instrument, Bookmark.at(10**12))
    async with world.process(is_forked=True, stderr=subprocess.PIPE) as process:
        log = (await process.communicate())[1].decode()
    assert (process.returncode, "Traceback" in log) == (2, False)
    assert cause in log.splitlines()[-1]


@on_both
async def test_what_was_reserved_and_never_landed_is_judged_anew_after_a_hold(simulated):
    world = simulated
    agent, shop = await world.agent(daily=100), await world.shop()
    async with world.certifier() as runtime:
        runtime.ledger.submit = lambda *_: asyncio.Event().wait()
        payment = await agent.pay(shop, 100)
        await eventually(lambda: agent.spending() == (100, 0))
    with world.store.transaction() as tx:
        # As if the ledger had shown a certification that this store never made.
        tx.totals.reserve("unknown", Reservation(1, tx.totals.pending(payment.id).totals))
        tx.position.hold = Hold.DRAINING
    async with world.certifier():
        await payment.verdict()
    assert payment.reason_code == "daily_limit_exceeded"
