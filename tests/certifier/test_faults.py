"""A ledger that is slow, forgetful or far ahead of the wall clock."""

import asyncio
from dataclasses import replace
from datetime import timedelta

import grpc
import pytest

from tests.support.world import HOUR, World, eventually
from validator.certifier import judging
from validator.certifier.ingest import Ingest
from validator.certifier.resume import register_instruments
from validator.certifier.ways_in import ways_in
from validator.ledger import LedgerError
from validator.ledger.client import event_format
from validator.ledger.updates import read_update
from validator.ledger.views import INTERFACES
from validator.rules import Revocation
from validator.sandbox import Simulator
from validator.wallet import PaymentState, WalletError


@pytest.fixture
async def world(simulated):
    simulated.configure(certifier={"max_time_age_seconds": 0.1})
    return simulated


async def reserved_but_unsent(world, start):
    async with world.certifier() as runtime:
        runtime.ledger.submit = lambda *_: asyncio.Event().wait()
        payment = await start
        await eventually(lambda: (known := world.instruction(payment)) and known.certification)
    return payment


async def test_lost_answers_and_dropped_streams_change_no_total(world):
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier():
        for _ in range(3):
            world.simulator.drop_answers(2)  # The wallet's, and then the certifier's or a probe's.
            world.simulator.drop_streams()
            await world.recorded(await agent.pay(shop, 100))
    assert (agent.spending(), await agent.wallet.balance()) == ((0, 300), 9700)


async def test_it_waits_out_a_ledger_that_is_down(world):
    agent, shop = await world.agent(), await world.shop()
    payment = await agent.pay(shop, 100)
    await world.simulator.__aexit__()

    async def come_back():
        await asyncio.sleep(0.5)
        await world.simulator.__aenter__()

    returning = asyncio.create_task(come_back())
    async with world.certifier():
        assert await payment.verdict() is PaymentState.SETTLED
    await returning


async def test_the_daily_limit_rolls_on_synchronizer_time(world):
    agent, shop = await world.agent(daily=100), await world.shop()
    async with world.certifier():
        assert await agent.buy(shop, 100) == "settled"
        world.simulator.advance(23.9 * HOUR)
        assert await agent.buy(shop, 1) == "daily_limit_exceeded"
        world.simulator.advance(0.1 * HOUR)
        assert await agent.buy(shop, 100) == "settled"


async def test_a_cart_that_expired_while_it_was_down_is_rejected_on_an_idle_ledger(world):
    agent, shop = await world.agent(), await world.shop()
    payment = await agent.pay(shop, 100, expires_in=5 * HOUR)
    keyless = await agent.wallet.pay(agent.party, 100)
    world.simulator.advance(2 * HOUR, announce=False)
    async with world.certifier():
        await payment.verdict(), await keyless.verdict()
    assert (payment.reason_code, keyless.reason_code) == ("cart_expired", "instruction_expired")


async def test_an_idle_daemon_sends_nothing(world):
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier():
        assert await agent.buy(shop, 1) == "certified"
        await asyncio.sleep(0.5)
        end = await world.ledger.end()
        await asyncio.sleep(0.7)
        assert await world.ledger.end() == end


@pytest.mark.parametrize("reason", ["revoked", "cart_expired"])
async def test_a_stored_certification_is_checked_again_before_it_is_sent(world, reason):
    agent, shop = await world.agent(), await world.shop()
    mandate = agent.mandate(shop, 100)
    start = agent.wallet.pay(shop.party, 100, mandate, expires_in=5 * HOUR)
    payment = await reserved_but_unsent(world, start)
    if reason == "revoked":
        await world.store.run(lambda tx: tx.revocations.add(Revocation(agent.key.did)))
    else:
        world.simulator.advance(2 * HOUR)
    async with world.certifier():
        await payment.verdict(), await world.recorded(payment)
    assert (payment.reason_code, agent.spending()) == (reason, (0, 0))
    assert not await world.store.run(lambda tx: tx.totals.is_taken(mandate.cart.body.nonce))


async def test_a_stored_certification_needs_its_bundle_no_longer(world):
    agent, shop = await world.agent(), await world.shop()
    payment = await reserved_but_unsent(world, agent.pay(shop, 100))
    stored = world.instruction(payment).certification
    world.host.routes.clear()
    async with world.certifier():
        assert await payment.verdict() is PaymentState.SETTLED
        await world.recorded(payment)
    assert world.instruction(payment).certification == stored


async def test_a_certification_that_loses_to_a_withdrawal_gives_its_nonce_back(world):
    agent, shop = await world.agent(), await world.shop()
    mandate = agent.mandate(shop, 100)
    payment = await agent.wallet.pay(shop.party, 100, mandate)
    async with world.certifier() as runtime:
        submit = runtime.ledger.submit

        async def too_late(*arguments):
            runtime.ledger.submit = submit
            await agent.wallet.withdraw(payment.id)
            await submit(*arguments)

        runtime.ledger.submit = too_late
        assert await payment.outcome() is PaymentState.RETURNED
        again = await agent.wallet.pay(shop.party, 100, mandate)
        await world.recorded(again)
    assert agent.spending() == (0, 100)


async def test_a_certification_that_lands_after_it_was_superseded_still_counts(world):
    agent, shop = await world.agent(), await world.shop()
    payment, sent = await agent.pay(shop, 100), []

    async def in_limbo(*arguments):
        sent.append(arguments)
        raise LedgerError(None, "no answer")

    async with world.certifier() as runtime:
        runtime.ledger.submit = in_limbo
        await eventually(lambda: sent)
        await world.store.run(lambda tx: tx.revocations.add(Revocation(agent.key.did)))
        await eventually(lambda: world.instruction(payment).rejection)
        assert agent.spending() == (100, 0)
        await world.ledger.submit(*sent[0])
        await world.recorded(payment)
    assert agent.spending() == (0, 100)


async def test_an_error_inside_a_check_never_certifies(world, monkeypatch, caplog):
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier():
        with monkeypatch.context() as patch:
            patch.setattr(judging, "check_limits", lambda *_, **__: 1 / 0)
            payment = await agent.pay(shop, 100)
            await eventually(lambda: "ZeroDivisionError" in caplog.text)
            assert agent.spending() == (0, 0)
        assert await payment.verdict() is PaymentState.SETTLED


@pytest.mark.parametrize("engine", ["sqlite"])
async def test_a_store_that_cannot_write_sends_nothing_and_recovers(world, caplog):
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier() as runtime:
        await runtime.store.run(lambda _: runtime.store._database.execute("PRAGMA query_only = 1"))
        payment = await agent.pay(shop, 100)
        await eventually(lambda: "readonly" in caplog.text)
        assert await shop.wallet.balance() == 0
        runtime.store._database.execute("PRAGMA query_only = 0")
        assert await payment.verdict() is PaymentState.SETTLED


async def test_an_outage_waits_only_until_the_instruction_expires(world):
    agent, shop = await world.agent(), await world.shop()
    payment = await agent.pay(shop, 100, expires_in=timedelta(minutes=5))
    world.host.routes.update(dict.fromkeys(world.host.routes, lambda request: request.answer(503)))
    async with world.certifier():
        await eventually(lambda: len(world.host.requests) > 1)
        assert not world.instruction(payment).rejection
        world.simulator.advance(HOUR)
        await payment.verdict()
    assert payment.reason_code == "instruction_expired"


async def test_the_wallet_waits_for_change_and_sends_nothing_it_lacks(world):
    agent, shop = await world.agent(funds=["3"]), await world.shop()
    world.simulator.delay_finality(0.02)
    results = await asyncio.gather(
        *(agent.pay(shop, 100) for _ in range(4)), return_exceptions=True
    )
    [error] = [each for each in results if isinstance(each, WalletError)]
    assert str(error) == "nothing was sent: the wallet has only 0"


async def test_two_wallets_of_one_party_do_not_trip_over_each_other(world):
    agent, shop = await world.agent(), await world.shop()
    world.simulator.delay_finality(0.05)
    await asyncio.gather(*(world.wallet(agent.party).pay(shop.party, 100) for _ in range(3)))
    assert await agent.wallet.balance() == 9700


@pytest.mark.parametrize("code", [grpc.StatusCode.INTERNAL, grpc.StatusCode.UNKNOWN])
async def test_a_payment_whose_answer_breaks_off_is_found_and_made_once(world, code):
    agent, shop, transact = await world.agent(), await world.shop(), world.ledger.transact

    async def broken_off(*arguments, **options):
        await transact(*arguments, **options)
        raise LedgerError(code, "the stream was reset")

    world.ledger.transact = broken_off
    assert (await agent.wallet.pay(shop.party, 100)).id
    assert await agent.wallet.balance() == 9900


@pytest.mark.parametrize("days", [-1, 1])
async def test_a_wall_clock_that_is_a_day_wrong_gives_the_same_verdicts(tmp_path, host, days):
    async with Simulator() as simulator:
        simulator.advance(timedelta(days), announce=False)
        async with World.open(simulator.address, simulator, tmp_path, host) as world:
            agent, shop = await world.agent(), await world.shop()
            async with world.certifier():
                assert await agent.buy(shop, 1) == "settled"
                late = await agent.wallet.pay(shop.party, 1, agent.mandate(shop, 1, -HOUR / 60))
                await late.verdict()
    assert late.reason_code == "cart_expired"


async def test_a_reassignment_counts_nothing_twice(world):
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier():
        payment = await agent.pay(shop, 100)
        await payment.verdict()
        for contract_id in payment.contract_id, payment.id, payment.contract_id:
            world.simulator.reassign(contract_id)
        await shop.wallet.accept(payment.contract_id)
        world.simulator.reassign(payment.contract_id)
        assert await agent.buy(shop, 1) == "certified"
    assert agent.spending() == (1, 100)
    assert len(await world.store.run(lambda tx: tx.instructions.open())) == 1


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1), (0, 2, 3, 1), (2, 0, 1, 3)])
async def test_steps_on_two_synchronizers_count_once_in_any_order(world, order):
    """Created and certified on one; assigned to the other, and accepted there."""
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier():
        await (payment := await agent.pay(shop, 100)).verdict()
    world.simulator.reassign(payment.contract_id)
    await shop.wallet.accept(payment.contract_id)
    responses = world.ledger.updates(
        event_format([world.admin], interfaces=INTERFACES), 0, await world.ledger.end()
    )
    updates = [read_update(each) async for each in responses]
    world.replace_store()
    with world.store.transaction() as tx:
        register_instruments(tx, world.settings)
        shown = [replace(updates[place], offset=offset) for offset, place in enumerate(order, 1)]
        Ingest(tx, ways_in(world.settings)).apply(shown)
        assert tx.instructions.open() == []
    assert agent.spending() == (0, 100)


async def test_a_package_that_is_uploaded_later_is_noticed_with_what_it_hid(world, monkeypatch):
    monkeypatch.setattr("validator.certifier.follow.PACKAGE_CHECK_SECONDS", 0.1)
    agent, shop = await world.agent(), await world.shop()
    later = {name.package_id for name in INTERFACES if "Allocation" in name.entity}
    async with world.certifier() as runtime:
        uploaded = runtime.ledger.uploaded

        async def without_the_later(interfaces):
            return [each for each in await uploaded(interfaces) if each.package_id not in later]

        runtime.ledger.uploaded = without_the_later
        await eventually(
            lambda: runtime.store.run(lambda tx: "allocation" not in tx.position.interfaces)
        )
        options = {"executors": [shop.party], "settlement_id": "a", "leg_id": "b"}
        hidden = await agent.wallet.allocate(shop.party, 1, agent.mandate(shop, 1), **options)
        assert await agent.buy(shop, 1) == "settled"
        assert world.instruction(hidden) is None
        later.clear()
        assert await hidden.verdict() is PaymentState.CERTIFIED


async def test_shadow_mode_lets_a_payment_through_that_an_outage_has_made_late(world):
    world.configure(mode="shadow")
    agent, shop = await world.agent(), await world.shop()
    payment = await reserved_but_unsent(world, agent.pay(shop, 100, expires_in=5 * HOUR))
    world.simulator.advance(2 * HOUR)
    async with world.certifier():
        assert await payment.verdict() is PaymentState.SETTLED


async def test_a_stream_that_fails_at_once_is_tried_ever_less_often(world, monkeypatch):
    async def refused(*_):
        raise LedgerError(grpc.StatusCode.PERMISSION_DENIED, "no")
        yield

    counts = []
    async with world.certifier() as runtime:
        monkeypatch.setattr("validator.certifier.backoff.delay", lambda n: counts.append(n) or 0.01)
        runtime.ledger.updates = refused
        await eventually(lambda: world.simulator.drop_streams() or 4 in counts)
