"""The reference token's locked funds: who can see them, and how their owner gets them back."""

import pytest

from tests.support.gate import deadline, funds, give_verdict, holdings, pass_deadline
from tests.support.reference_token import DEADLINE, TOO_EARLY, refusal
from tests.support.trade import Trade
from tests.support.world import HOUR
from validator.ledger import standard
from validator.ledger.reference_token import ACTIVE_LOCKS_KEY, LOCK, RECLAIM
from validator.ledger.standard import METADATA, v1, v2
from validator.ledger.values import PARTY, TEXT, UNIT, archive, choice
from validator.mandates import Timestamp
from validator.wallet import PaymentState

UNAUTHORIZED = "DAML_AUTHORIZATION_ERROR"


async def locks_of(world, party):
    return [id for id, each in (await holdings(world, party)).items() if each["lock"]]


async def test_only_a_verdict_takes_a_lock_to_anyone_else(world):
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    offer = await give_verdict(world, await agent.wallet.pay(shop.party, 3000))
    [lock], disclosed = (
        await locks_of(world, agent.party),
        (await world.token.context(v1.ACCEPT_TRANSFER, offer.contract_id)).disclosed,
    )
    assert await holdings(world, shop.party) == {}
    pay = choice(LOCK.name, "LockedHolding_Pay", UNIT, receiver=PARTY, legId=TEXT, legMeta=METADATA)
    for command, by_owner in (
        (pay.command(lock, receiver=shop.party, legId="", legMeta={"values": {}}), UNAUTHORIZED),
        (choice(LOCK.name, "LockedHolding_Release", UNIT).command(lock), UNAUTHORIZED),
        (archive(LOCK.name).command(lock), UNAUTHORIZED),
        (RECLAIM.command(lock), TOO_EARLY),
    ):
        for party, expected in (agent.party, by_owner), (shop.party, UNAUTHORIZED):
            assert (
                await refusal(world.ledger.transact(party, [command], disclosed=disclosed))
                == expected
            )
    bare = v1.ACCEPT_TRANSFER.command(offer.contract_id, extraArgs=standard.extra_args())
    assert await refusal(world.ledger.transact(shop.party, [bare])) == "CONTRACT_NOT_FOUND"
    await shop.wallet.accept(offer.contract_id)
    assert [await funds(world, each.party) for each in (agent, shop)] == [(70, 0), (30, 0)]


@pytest.mark.parametrize("is_reclaimed", [True, False], ids=["reclaimed", "left"])
async def test_after_the_deadline_a_payment_can_only_end_and_returns_its_funds_once(
    world, is_reclaimed
):
    trade, ends = await Trade.between(world), deadline(world, 16)
    agent, shop, leg = trade.agent, trade.shop, await trade.leg(100, keys=False)
    terms = {"settlementDeadline": Timestamp.at(ends).instant, "committed": True}
    waiting, *offers = [await agent.wallet.pay(shop.party, 100, expires_at=ends) for _ in range(4)]
    pending, *allocations = [await trade.pay_legs([leg], **terms) for _ in range(4)]
    for each in *offers, *allocations:
        await give_verdict(world, each)
    receipt = await trade.receipt(leg)
    assert (await agent.wallet.reclaim(), await agent.wallet.balance()) == (0, 9200)
    await pass_deadline(world, ends)
    if is_reclaimed:
        assert await agent.wallet.reclaim() == 800

    for attempt in (
        lambda: give_verdict(world, waiting),
        lambda: give_verdict(world, pending),
        lambda: shop.wallet.accept(offers[0].contract_id),
        lambda: world.exercise(trade.everyone, v1.EXECUTE_ALLOCATION, allocations[0].contract_id),
    ):
        assert await refusal(attempt()) == DEADLINE
    settling = await refusal(trade.settle(leg, allocations[0], receipt))
    assert settling == ("CONTRACT_NOT_FOUND" if is_reclaimed else DEADLINE)

    for each in waiting, pending, offers[0]:
        await give_verdict(world, each, certify=False)
    await shop.wallet.decline(offers[1].contract_id)
    await agent.wallet.withdraw(offers[2].contract_id)
    await agent.wallet.withdraw(allocations[0].contract_id)
    await world.exercise(trade.venue.party, v2.CANCEL_ALLOCATION, allocations[1].contract_id)
    await world.exercise(world.admin, v2.CANCEL_ALLOCATION, allocations[2].contract_id)
    # The three rejections had no context, so they have left their locks alone.
    assert await funds(world, agent.party) == ((100, 0) if is_reclaimed else (97, 3))
    assert (await agent.wallet.under_way(), await agent.wallet.balance()) == ([], 10_000)
    assert await funds(world, shop.party) == (0, 0)


async def test_an_expired_lock_is_an_input_and_the_wallet_takes_one_back_to_pay(world):
    trade, ends = await Trade.between(world), deadline(world, 3)
    agent, shop = trade.agent, await world.shop()
    first, _ = [await agent.wallet.pay(shop.party, 5000, expires_at=ends) for _ in range(2)]
    stale = await world.token.context(v1.WITHDRAW_TRANSFER, first.id)
    [(_, lock)] = stale.values[ACTIVE_LOCKS_KEY][1]
    await pass_deadline(world, ends)
    transfer = {
        "sender": agent.party,
        "receiver": shop.party,
        "amount": "20.0",
        "instrumentId": {"admin": world.admin, "id": "USDX"},
        "requestedAt": trade.instant(-HOUR),
        "executeBefore": trade.instant(HOUR),
        "inputHoldingCids": [lock],
        "meta": {"values": {}},
    }
    await world.use_factory(agent.party, v1.START_TRANSFER, transfer=transfer)
    assert [await funds(world, each.party) for each in (agent, shop)] == [(30, 70), (0, 0)]
    again = v1.WITHDRAW_TRANSFER.command(first.id, extraArgs=standard.extra_args(stale.values))
    assert await refusal(world.ledger.transact(agent.party, [again])) == "CONTRACT_NOT_FOUND"

    payment = await give_verdict(world, await agent.wallet.pay(shop.party, 8000))
    assert (payment.state, await funds(world, agent.party)) == (PaymentState.SETTLED, (0, 20))


async def test_the_certifier_ends_expired_payments_whether_or_not_their_locks_are_there(world):
    world.configure(certifier={"max_time_age_seconds": 0.2})
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    ends, terms = (
        deadline(world),
        {"executors": [shop.party], "settlement_id": "trade", "leg_id": "cash"},
    )
    async with world.certifier():
        payments = [await agent.pay(shop, 100, expires_at=ends) for _ in range(2)]
        for _ in range(2):
            mandate, lasting = agent.mandate(shop, 100), ends - world.now()
            payments.append(
                await agent.wallet.allocate(shop.party, 100, mandate, expires_in=lasting, **terms)
            )
        assert {await each.verdict() for each in payments} == {PaymentState.CERTIFIED}
    await pass_deadline(world, ends)
    for each in payments[::2]:
        [lock] = (await world.token.context(v1.WITHDRAW_TRANSFER, each.contract_id)).disclosures
        await world.ledger.transact(agent.party, [RECLAIM.command(lock.contract_id)])
    async with world.certifier():
        await world.recorded(*payments)
    for each in payments:
        assert (await each.outcome(), each.reason_code) == ("rejected", "instruction_expired")
    assert (agent.spending(), await funds(world, agent.party)) == ((0, 0), (100, 0))


async def test_the_registry_finds_a_lock_that_a_restore_has_renumbered(simulated):
    world = simulated
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    await world.token.context(v1.ACCEPT_TRANSFER, (await agent.wallet.pay(shop.party, 1)).id)
    world.simulator.restore()
    world.ledger.outages += 1  # As the stream of a validator on this connection would.
    offer = await give_verdict(world, await agent.wallet.pay(shop.party, 2))
    await shop.wallet.accept(offer.contract_id)
    assert await shop.wallet.balance() == 2
