"""Participants that are pruned, or restored from a backup."""

import asyncio
from contextlib import suppress
from datetime import timedelta

import pytest

from tests.support.command import canton_mandate
from tests.support.stores import on_both
from tests.support.world import eventually
from validator.certifier import HistoryError
from validator.ledger import LedgerError, ReferenceToken
from validator.ledger.clock import PING
from validator.ledger.values import create
from validator.mandates import Instrument
from validator.wallet import Wallet


def hold(world):
    with world.store.transaction() as tx:
        return tx.position.hold


def changes(world):
    with world.store.transaction() as tx:
        return [each.action for each in tx.changes.latest(99)]


async def use_offsets(world, count):
    """A command that is refused has an offset, which a restored participant does not give again."""
    command = create(PING, id="repeated", initiator=world.admin, responder=world.admin)
    tries = (world.ledger.submit(world.admin, [command], "repeated") for _ in range(count))
    for each in tries:
        with suppress(LedgerError):
            await each


# First, since Canton may refuse to prune past the time of a restore.
async def test_an_instrument_can_be_added_on_a_pruned_participant(network):
    world = network.world
    agent = await network.agent(network.there, daily=300)
    shop, slow = (
        await network.shop(network.here),
        await network.shop(network.there, preapproved=False),
    )
    euro = ReferenceToken(world.ledger, Instrument(world.admin, "EURX"), 2)
    await euro.mint((await world.enroll(shop.key.did, instrument="any")).party, "5")
    waiting = await Wallet(world.ledger, shop.party, euro, now=world.now).pay(slow.party, 100)
    async with world.certifier():
        assert await agent.buy(shop, 100) == "settled"
        await (offer := await agent.pay(slow, 100)).verdict()
        await eventually(lambda: world.instruction(offer).certified)
    with world.store.transaction() as tx:
        [followed] = tx.position.offsets([world.token.instrument]).values()
    await agent.wallet.withdraw(offer.contract_id)
    await network.prune(followed)

    added = {"admin": world.admin, "id": "EURX", "decimals": 2, "reference_token": True}
    world.configure(instruments=[*world._tables["instruments"], added])
    assert "fix" not in (await canton_mandate("doctor", "--config", world.config)).stdout.lower()
    async with world.certifier():
        await world.recorded(offer)
        assert agent.spending() == (0, 100)
        await eventually(lambda: world.instruction(waiting).certified)
        assert await agent.buy(shop, 201) == "daily_limit_exceeded"
    assert hold(world) is None


async def test_a_restored_participant_loses_and_doubles_nothing(network):
    world = network.world
    agent, shop = await network.agent(network.there, daily=3), await network.shop(network.there)
    await network.back_up()
    async with world.certifier():
        await world.recorded(await agent.pay(shop, 1))
        await use_offsets(world, 30)
        await world.recorded(await agent.pay(shop, 1))
    followed = await world.ledger.end()
    await network.restore()
    unseen = await agent.pay(shop, 1)
    while await world.ledger.end() <= followed + 5:  # So that its end gives nothing away.
        await world.ledger.allocate_party("")
    async with world.certifier():
        await world.recorded(unseen)
        assert await agent.buy(shop, 1) == "daily_limit_exceeded"
    assert (agent.spending(), hold(world)) == ((0, 3), None)
    assert "showed a changed history of" in changes(world)


@on_both
@pytest.mark.parametrize("offset_step", [1, 50])
async def test_a_running_validator_follows_a_restore_and_repeats_nothing(simulated, offset_step):
    """An archived payment is not in the store, so only its record time shows that it is old."""
    world = simulated
    agent, shop = await world.agent(daily=3), await world.shop()
    async with world.certifier():
        await world.recorded(*[await agent.pay(shop, 1) for _ in range(2)])
        with world.store.transaction() as tx:
            tx.instructions._db.execute("DELETE FROM ended_instructions")
        world.simulator.restore(offset_step)
        assert await agent.buy(shop, 1) == "settled"
        assert await agent.buy(shop, 1) == "daily_limit_exceeded"
    assert (agent.spending(), hold(world)) == ((0, 3), None)


@pytest.mark.parametrize(("step", "is_streaming"), [(1, True), (1, False), (5000, True)])
async def test_a_wallet_sees_its_verdict_after_a_restore(simulated, step, is_streaming):
    world = simulated
    agent, shop = await world.agent(funds=["1", "1"]), await world.shop()
    world.simulator._participant.end += 1000
    awaited, polled = [await agent.pay(shop, 100) for _ in range(2)]
    verdict = asyncio.create_task(awaited.verdict())
    await asyncio.sleep(0.1 * is_streaming)
    world.simulator.restore(step)
    async with world.certifier(), asyncio.timeout(30):
        assert await verdict == "settled"
        await world.recorded(polled)
    assert await polled.refresh() == "settled"


async def test_a_wallet_that_has_gone_back_is_not_stopped_by_a_later_pruning(simulated):
    world = simulated
    agent, shop = await world.agent(), await world.shop()
    payment = await agent.pay(shop, 1)
    await agent.pay(shop, 1)
    await payment.refresh()
    await payment._find_place()
    world.simulator.prune()
    await agent.wallet.withdraw(payment.contract_id)
    assert await payment.refresh() == "returned"


async def test_a_validator_that_has_recorded_nothing_yet_follows_a_restore(simulated):
    world = simulated
    world.simulator._participant.end += 1000
    async with world.certifier():
        await eventually(lambda: world.store.read(lambda tx: tx.position.has_followed))
    world.simulator.restore(1)
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier(), asyncio.timeout(30):
        assert await agent.buy(shop, 1) == "settled"


async def test_a_restore_is_noticed_although_the_last_update_keeps_its_offset(simulated):
    world, participant = simulated, simulated.simulator._participant
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier():
        await world.recorded(await agent.pay(shop, 1))
    last, participant.end = participant.end, participant.end + 100
    async with world.certifier():
        pass
    participant.end = last
    unseen = await agent.pay(shop, 1)
    participant.end += 200
    async with world.certifier():
        await world.recorded(unseen)


async def test_a_stream_that_only_broke_is_not_read_again(simulated):
    world = simulated
    agent, shop = await world.agent(), await world.shop()
    for _ in range(2):
        async with world.certifier():
            await world.recorded(await agent.pay(shop, 1))
            world.simulator.advance(timedelta(seconds=1))
            world.simulator.drop_streams()
            await world.recorded(await agent.pay(shop, 1))
        world.simulator.prune(world.simulator._participant.end - 3)
    assert "showed a changed history of" not in changes(world)


@pytest.mark.parametrize("offset_step", [1, 50])
async def test_the_signer_follows_a_restored_participant(coins, offset_step):
    agent, shop = await coins.agent(daily=25), await coins.person()
    async with coins.serving():
        await agent.connect()
        assert await agent.buy(shop, 10) == "settled"
    await (await coins.person(coins=7)).pay(agent.party, 7 * 10**10)
    coins.simulator.restore(offset_step)
    newcomer = await coins.agent()  # Enrolled while the store still has the old offsets.
    async with coins.serving():
        await agent.connect()
        assert await agent.buy(shop, 10) == "settled"
        assert await agent.buy(shop, 10) == "daily_limit_exceeded"
        assert await agent.wallet.balance() == 87 * 10**10
        assert await (await newcomer.connect()).buy(shop, 1) == "settled"
    assert agent.spending() == (0, 20)


async def test_skipping_a_gap_keeps_the_history_that_can_still_be_read(simulated):
    world = simulated
    agent, shop, slow = await world.agent(), await world.shop(), await world.shop(preapproved=False)
    async with world.certifier():
        await (offer := await agent.pay(slow, 100)).verdict()
        await eventually(lambda: world.instruction(offer).certified)
    in_the_gap = await agent.pay(shop, 7)
    world.simulator.prune()
    await agent.wallet.withdraw(offer.contract_id)
    with pytest.raises(HistoryError, match="pruned"):
        async with world.certifier():
            pass
    async with world.certifier(skip_missing_history=True):
        await world.recorded(offer, in_the_gap)
    assert agent.spending() == (0, 7)


@pytest.mark.parametrize("is_agents", [False, True])
async def test_a_first_start_goes_on_hold_only_for_an_agents_certified_payment(
    simulated, is_agents
):
    world = simulated
    agent, shop, slow = await world.agent(), await world.shop(), await world.shop(preapproved=False)
    await world.fund((await world.enroll(shop.key.did)).party, ["1"])
    async with world.certifier():
        offer = await (agent.pay(slow, 1) if is_agents else shop.wallet.pay(slow.party, 1))
        assert await offer.verdict() == "certified"
    world.simulator.prune()
    world.replace_store()
    async with world.certifier(skip_missing_history=True):
        assert bool(hold(world)) is is_agents
    assert agent.spending() == (is_agents, 0)


@pytest.mark.parametrize(("delay", "lands"), [(50, True), (70, False)])
async def test_a_certification_is_recorded_after_its_window_only_within_the_tolerance(
    simulated, delay, lands
):
    world = simulated
    agent, shop = await world.agent(), await world.shop()
    mandate = agent.mandate(shop, 1, lasting=timedelta(seconds=30))
    payment = await agent.wallet.pay(shop.party, 1, mandate)
    world.simulator.delay_finality(0.5)
    async with world.certifier():
        await eventually(lambda: any(agent.spending()) and world.simulator._participant._in_flight)
        world.simulator.advance(timedelta(seconds=delay))
        await payment.verdict()
    assert (payment.reason_code or payment.state) == ("settled" if lands else "cart_expired")


async def test_what_a_restored_participant_has_pruned_unseen_is_made_up_for(simulated):
    world = simulated
    agent, shop, slow = await world.agent(), await world.shop(), await world.shop(preapproved=False)
    async with world.certifier():
        await (offer := await agent.pay(slow, 100)).verdict()
        await eventually(lambda: world.instruction(offer).certified)
    await slow.wallet.accept(offer.contract_id)
    unseen = await agent.pay(shop, 7)
    world.simulator.restore()
    world.simulator.prune()
    async with world.certifier():
        await world.recorded(offer, unseen)
    assert agent.spending() == (0, 107)


async def test_the_signer_makes_up_for_what_a_restored_participant_has_pruned(coins):
    agent, shop = await coins.agent(daily=25), await coins.person()
    async with coins.serving():
        assert await (await agent.connect()).buy(shop, 10) == "settled"
    await (await coins.person(coins=7)).pay(agent.party, 7 * 10**10)
    coins.simulator.restore()
    coins.simulator.prune()
    async with coins.serving():
        await agent.connect()
        await eventually(agent.wallet.under_way)
        assert await agent.buy(shop, 16) == "daily_limit_exceeded"


async def test_the_registry_api_finds_a_preapproval_that_has_an_old_offset(simulated):
    world = simulated
    agent = await world.agent()
    async with world.serving():
        wallet = await (await world.client(agent.key)).wallet(world.ledger)
        shop = await world.shop()
        payment = await wallet.pay(shop.party, 1, agent.mandate(shop, 1))
        assert await payment.verdict() == "settled"
        world.simulator.restore()
        late = await world.shop()
        world.simulator._participant.end += 100
        payment = await wallet.pay(late.party, 1, agent.mandate(late, 1))
        assert await payment.verdict() == "settled"
