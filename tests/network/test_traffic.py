"""Every request costs money, so nobody else decides how many we send."""

import asyncio
from datetime import timedelta

from grpc import StatusCode

from tests.support.proxy import Proxy, canton_error
from tests.support.world import eventually
from validator.certifier import traffic
from validator.ledger import LedgerError
from validator.operations.revoke import revoke


def sent(runtime, kind="verdicts", result=None, name="submissions"):
    value = runtime.metrics.registry.get_sample_value
    results = [result] if result else ["committed", "failed"]
    labels = ({"kind": kind, "result": each} for each in results)
    return sum(value(f"canton_mandate_{name}_total", each) for each in labels)


def waits_because(runtime, payment, words):
    return lambda: words in runtime.metrics.causes.get(payment.id, "")


async def test_a_silent_sender_costs_the_others_one_round_and_is_paid_on_its_return(network):
    world = network.world
    silent, honest = await network.agent(network.there), await network.agent(network.here)
    shop = await network.shop(network.here)
    lost = [await silent.pay(shop, 1) for _ in range(3)]
    others = [await honest.pay(shop, 1) for _ in range(3)]
    async with network.stopped(network.there), world.certifier() as runtime:
        await world.recorded(*others)
        for each in lost:
            await eventually(waits_because(runtime, each, "its sender does not answer"))
        before = sent(runtime, result="failed")
        assert 1 <= before <= len(lost)
        assert await honest.buy(shop, 1) == "settled"
        await asyncio.sleep(1)
        assert sent(runtime, result="failed") <= before + (not network.simulator)
    async with world.certifier():
        await world.recorded(*lost)
    assert (silent.spending(), honest.spending()) == ((0, 3), (0, 4))


async def test_a_new_payment_ends_its_senders_wait(simulated):
    world, network = simulated, simulated.simulator.network
    agent, shop = await world.agent(), await world.shop()
    first = await agent.pay(shop, 1)
    network.offline, network.confirmation_seconds = {agent.party}, 0
    async with world.certifier() as runtime:
        await eventually(waits_because(runtime, first, "does not answer"))
        network.offline = set()
        async with asyncio.timeout(traffic.FIRST_WAIT_SECONDS - 1):
            assert (await agent.buy(shop, 1), await first.verdict()) == ("settled", "settled")


async def test_one_step_at_a_time_tries_a_silent_sender_ever_more_seldom(simulated, monkeypatch):
    monkeypatch.setattr(traffic, "FIRST_WAIT_SECONDS", 0.1)
    world, network = simulated, simulated.simulator.network
    agent, shop = await world.agent(funds=[]), await world.shop()
    payments = await agent.pay_many(shop, 1, 20, hand_in=True)
    network.offline, network.confirmation_seconds = {agent.party}, 0
    async with world.certifier() as runtime:
        await eventually(waits_because(runtime, payments[-1], "does not answer"))
        count, size = sent(runtime), sent(runtime, name="submission_bytes")
        await asyncio.sleep(2)
        tries, added = sent(runtime) - count, sent(runtime, name="submission_bytes") - size
    assert 1 <= tries <= 6
    assert added / tries < 2 * size / len(payments) + 1000


async def test_nothing_is_sent_for_a_silent_sender_after_its_expiry(network):
    world = network.world
    silent, honest = await network.agent(network.there), await network.agent(network.here)
    shop, until = await network.shop(network.here), world.now() + timedelta(seconds=50)
    payment = await silent.pay(shop, 100, expires_at=until)
    async with network.stopped(network.there), world.certifier() as runtime:
        await eventually(waits_because(runtime, payment, "does not answer"))
        assert silent.spending() == (100, 0)
        await network.pass_time(until + timedelta(seconds=15))
        assert await honest.buy(shop, 1) == "settled"  # The stream shows the time with this.
        await eventually(lambda: not world.instruction(payment).needs_us)
        assert silent.spending() == (0, 0)
        failed = sent(runtime, result="failed")
        assert failed <= (1 if network.simulator else 3)
    async with world.certifier() as runtime:
        await silent.wallet.withdraw(payment.contract_id)
        await world.recorded(payment)
        assert sent(runtime) == 0
    assert await silent.wallet.balance() == 10_000


async def test_a_receiver_that_unvets_the_token_freezes_neither_budget_nor_funds(network):
    world = network.world
    agent, shop = await network.agent(network.here), await network.shop(network.here)
    hostile = await network.shop(network.there, preapproved=False)
    async with world.certifier():
        offer = await agent.pay(
            hostile, 4000, expires_at=(until := world.now() + timedelta(seconds=25))
        )
        assert await offer.verdict() == "certified"
        async with network.unvetted(network.there):
            await network.pass_time(until)
            assert await agent.buy(shop, 1) == "settled"
            await eventually(lambda: agent.spending() == (0, 1))
            assert not world.instruction(offer).needs_us
            assert [await agent.buy(shop, each) for each in (5000, 4999)] == ["settled"] * 2


async def test_an_abandoned_payment_that_completes_all_the_same_is_counted(simulated):
    world, network = simulated, simulated.simulator.network
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier():
        await (offer := await agent.pay(shop, 100)).verdict()
        network.unvetted = {shop.party}
        world.simulator.advance(timedelta(hours=1))
        await eventually(lambda: agent.spending() == (0, 0))
        network.unvetted = set()
        participant = world.simulator._participant  # As a token that ignores its deadline would.
        participant.clock_lead = participant._last_time = 0
        await shop.wallet.accept(offer.contract_id)
        await world.recorded(offer)
    assert agent.spending() == (0, 100)


async def test_a_validator_that_waits_for_a_host_sends_no_pings(simulated):
    world = simulated
    world.configure(certifier={"max_time_age_seconds": 0.05})
    agent, shop = await world.agent(), await world.shop()
    agent.wallet._publish = unreachable(world)
    async with world.certifier() as runtime:
        payment = await agent.pay(shop, 1)
        await eventually(lambda: runtime.metrics.causes.get(payment.id))
        await asyncio.sleep(1.5)
        assert (sent(runtime), sent(runtime, "ping")) == (0, 0)
        world.simulator.advance(timedelta(hours=1))
        await payment.verdict()
        assert payment.reason_code == "instruction_expired"


def unreachable(world):
    async def publish(_):
        world.host.routes["/down"] = lambda request: request.answer(503)
        return world.host.url("/down")

    return publish


async def test_a_sender_gets_only_so_many_rejections_and_holds_up_nobody_else(simulated):
    world = simulated
    world.configure(certifier={"rejection_bytes_per_hour": 20_000})
    greedy, other, shop = await world.agent(funds=[]), await world.agent(), await world.shop()
    flood = await greedy.pay_many(shop, 6000, 30, hand_in=True)
    async with world.certifier() as runtime:
        await eventually(lambda: all(getattr(world.instruction(p), "rejection", 0) for p in flood))
        assert await other.buy(shop, 6000) == "per_transaction_exceeded"
        await world.fund(greedy.party, ["1"])
        assert await greedy.buy(shop, 1) == "settled"
        left = [each for each in flood if not world.instruction(each).outcome]
        assert 24 <= len(left) < 30
        assert waits_because(runtime, left[-1], "rejection_bytes_per_hour")()
        await greedy.wallet.withdraw(left[0].id)
        await world.recorded(left[0])


async def test_strangers_share_one_budget_and_a_large_transfer_uses_more_of_it(simulated):
    world, padding = simulated, {"tenzro.network/agent.principal_did": "x", "pad": "x" * 50_000}
    world.configure(certifier={"rejection_bytes_per_hour": 20_000})
    strangers = [await world.shop() for _ in range(2)]
    async with world.certifier() as runtime:
        payments = []
        for each in strangers:
            await world.fund(each.party, ["1"])
            payments.append(await each.wallet.pay(world.admin, 1, meta=padding))
        await world.recorded(payments[0])
        await eventually(waits_because(runtime, payments[1], "rejection_bytes_per_hour"))


async def test_a_participant_that_rejects_our_certifications_uses_up_its_budget(simulated):
    world = simulated
    agent, shop = await world.agent(), await world.shop()
    relayed = {"category": "2", "reported_by_participant_id": "PAR::other"}
    forged = {"unresponsiveParties": world.admin}
    error = canton_error(StatusCode.ABORTED, "MEDIATOR_SAYS_TX_TIMED_OUT", **relayed, **forged)
    async with Proxy.to(world.address) as proxy:
        proxy.before["SubmitAndWait"] = [error] * 100
        world.configure(
            ledger={"address": proxy.address}, certifier={"rejection_bytes_per_hour": 1}
        )
        async with world.certifier() as runtime:
            payment = await agent.pay(shop, 1)
            await eventually(waits_because(runtime, payment, "rejection_bytes_per_hour"))
    assert proxy.calls.count("SubmitAndWait") == 2


async def test_the_metrics_show_submissions_and_their_bytes(network):
    agent, shop = await network.agent(network.there), await network.shop(network.here)
    async with network.world.certifier() as runtime:
        await network.world.recorded(await agent.pay(shop, 1))
        await eventually(lambda: sent(runtime, result="committed") == 1)
        assert 500 < sent(runtime, name="submission_bytes") < 2000
        charged = runtime.metrics.registry.get_sample_value
        if not network.simulator:
            await eventually(lambda: charged("canton_mandate_traffic_bytes_total") > 2000)


async def test_a_used_up_budget_does_not_delay_a_revocation(simulated):
    world = simulated
    world.configure(certifier={"rejection_bytes_per_hour": 1})
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier() as runtime:
        await (offer := await agent.pay(shop, 100)).verdict()
        assert await agent.buy(shop, 6000) == "per_transaction_exceeded"
        await revoke(runtime, [agent.key.did])
        await world.recorded(offer)
    assert agent.spending() == (0, 0)


async def test_retries_that_fail_before_the_synchronizer_cause_few_pings(simulated):
    world = simulated
    world.configure(certifier={"rejection_bytes_per_hour": 1, "max_time_age_seconds": 0.01})
    agent, shop = await world.agent(funds=[]), await world.shop()
    payments = await agent.pay_many(shop, 1, 3, hand_in=True)
    world.simulator.network.unvetted = {shop.party}
    async with world.certifier() as runtime:
        for each in payments:
            await eventually(waits_because(runtime, each, "rejection_bytes_per_hour"))
        before = sent(runtime, "ping")
        await asyncio.sleep(1)
        assert sent(runtime, "ping") == before


async def test_a_silent_third_party_holds_up_only_its_own_payment(simulated):
    world = simulated
    agent, other, shop = await world.agent(), await world.agent(), await world.shop()
    stuck, honest = await agent.pay(shop, 1), await other.pay(shop, 1)
    details = {"category": "2", "unresponsiveParties": "third::1220"}
    async with world.certifier() as runtime:
        submit = runtime.ledger.submit

        async def timing_out(party, commands, *rest):
            if stuck.id in str(commands):
                id = "MEDIATOR_SAYS_TX_TIMED_OUT"
                raise LedgerError(StatusCode.ABORTED, id, error_id=id, metadata=details.items())
            await submit(party, commands, *rest)

        runtime.ledger.submit = timing_out
        async with asyncio.timeout(traffic.FIRST_WAIT_SECONDS - 1):
            await world.recorded(honest)
        assert not world.instruction(stuck).outcome
