"""Allocations of both versions, at the gate and through a provider."""

from dataclasses import asdict
from datetime import timedelta

import pytest

from tests.support.reference_token import ABORT, ASSERTION, refusal
from tests.support.trade import Trade
from tests.support.world import HOUR
from validator.ledger.decisions import Decision
from validator.ledger.standard import v1, v2
from validator.wallet import Payment, PaymentState


@pytest.mark.parametrize(
    ("version", "ending"),
    [
        *((2, each) for each in ("settle", "cancel", "withdraw")),
        *((1, each) for each in ("execute", "settle", "cancel", "withdraw")),
    ],
)
async def test_an_allocation_counts_until_it_ends(either, version, ending):
    world, trade = either, await Trade.between(either)
    agent, leg = trade.agent, await trade.leg(100)
    async with world.certifier():
        if version == 1:
            payment = await trade.allocate_v1(leg)
        else:
            payment = await trade.allocate(agent.wallet, [v2.side_of(leg, v2.PAYS)])
        assert (await payment.verdict(), agent.spending()) == (PaymentState.CERTIFIED, (100, 0))
        if ending == "settle":
            await trade.settle(leg, payment, await trade.receipt(leg))
        else:
            party, choice = {
                (1, "execute"): (trade.everyone, v1.EXECUTE_ALLOCATION),
                (1, "cancel"): (trade.everyone, v1.CANCEL_ALLOCATION),
                (1, "withdraw"): (agent.party, v1.WITHDRAW_ALLOCATION),
                (2, "cancel"): (trade.venue.party, v2.CANCEL_ALLOCATION),
                (2, "withdraw"): (agent.party, v2.WITHDRAW_ALLOCATION),
            }[version, ending]
            await world.exercise(party, choice, payment.contract_id)
        await world.recorded(payment)
    paid = 100 if ending in ("settle", "execute") else 0
    assert await payment.outcome() == ("settled" if paid else "returned")
    assert agent.spending() == (0, paid)
    assert [await each.wallet.balance() for each in (agent, trade.shop)] == [10_000 - paid, paid]


async def test_an_allocation_shares_its_limits_with_transfers(either):
    agent, shop = await either.agent(daily=150), await either.shop(preapproved=False)
    terms = {"executors": [shop.party], "settlement_id": "trade", "leg_id": "cash"}
    async with either.certifier():
        assert await agent.buy(shop, 100) == "certified"
        for amount, mandate, reason in (
            (51, agent.mandate(shop, 51), "daily_limit_exceeded"),
            (1, None, "mandate_required"),
            (50, agent.mandate(shop, 50), None),
        ):
            await (
                payment := await agent.wallet.allocate(shop.party, amount, mandate, **terms)
            ).verdict()
            assert payment.reason_code == reason
    assert await agent.wallet.balance() == 9850


async def test_half_a_withdrawal_through_v1_gives_no_budget_back(provided):
    """It reads as a whole one, but without the provider's half the allocation can still settle."""
    world, trade = provided, await Trade.between(provided)
    leg = await trade.leg(100)
    async with world.certifier():
        await (payment := await trade.allocate_v1(leg)).verdict()
    await world.exercise(trade.agent.party, v1.WITHDRAW_ALLOCATION, payment.contract_id)
    [survivor] = await trade.agent.wallet.under_way()
    await trade.settle(leg, survivor, await trade.receipt(leg))
    async with world.certifier():
        assert trade.agent.spending() == (0, 100)


async def test_what_an_allocation_leaves_open_is_unsupported(provided):
    world, trade = provided, await Trade.between(provided)
    keyed, plain = await trade.leg(1), await trade.leg(1, keys=False, id="more")
    pays, pays_more = v2.side_of(keyed, v2.PAYS), v2.side_of(plain, v2.PAYS)
    to_itself = pays_more | {"transferLegId": "self", "otherside": keyed["sender"]}
    async with world.certifier():
        for sides, terms in (
            ([pays, pays_more], {}),
            ([to_itself, pays_more], {}),
            ([pays], {"nextIterationFunding": {"USDX": "5.0"}}),
            ([to_itself], {"nextIterationFunding": {}}),
            ([pays], {"settlementDeadline": None}),
            ([pays], {"meta": keyed["meta"]}),
            ([pays_more], {"settlement": trade.settlement | {"meta": keyed["meta"]}}),
        ):
            await (payment := await trade.allocate(trade.agent.wallet, sides, **terms)).verdict()
            assert payment.reason_code == "unsupported_instruction", (sides, terms)


async def test_an_allocation_that_only_receives_is_passed_and_not_counted(provided):
    trade = await Trade.between(provided)
    # Its side repeats the payer's meta, agent keys and all.
    side = v2.side_of(await trade.leg(1), v2.PAYS) | {"side": v2.RECEIVES}
    async with provided.certifier():
        assert await (await trade.allocate(trade.agent.wallet, [side])).verdict() == "certified"
    assert trade.agent.spending() == (0, 0)


async def test_at_the_gate_an_allocation_that_nobody_settles_is_cancelled(world):
    world.configure(certifier={"max_time_age_seconds": 0.2})
    agent, shop = await world.agent(), await world.shop()
    terms = {"executors": [shop.party], "settlement_id": "trade", "leg_id": "cash"}
    async with world.certifier():
        lasting = timedelta(seconds=2 if world.simulator else 15)
        payment = await agent.wallet.allocate(
            shop.party, 1, agent.mandate(shop, 1), expires_in=lasting, **terms
        )
        assert await payment.verdict() is PaymentState.CERTIFIED
        await payment.outcome(), await world.recorded(payment)
    assert (payment.reason_code, agent.spending(), await agent.wallet.balance()) == (
        "instruction_expired",
        (0, 0),
        10_000,
    )


async def test_the_reference_token_lets_nothing_past_the_gate_or_out_of_thin_air(world):
    trade = await Trade.between(world)
    wallet, leg = trade.agent.wallet, await trade.leg(100)
    pays = v2.side_of(leg, v2.PAYS)
    for sides, terms, expected in (
        ([], {}, ASSERTION),
        ([pays, pays], {}, ASSERTION),
        ([pays, pays | {"transferLegId": "more", "amount": "99.01"}], {}, ASSERTION),
        ([pays, pays | {"transferLegId": "more", "amount": "-1.0"}], {}, ASSERTION),
        ([pays, pays | {"transferLegId": "more", "instrumentId": "GOLD"}], {}, ASSERTION),
        ([pays | {"otherside": v2.account(None)}], {}, ABORT),
        ([pays | {"otherside": v2.account(wallet.party, world.admin)}], {}, ABORT),
        ([pays], {"admin": wallet.party}, ASSERTION),
        ([pays], {"settlementDeadline": None}, ASSERTION),
        ([pays], {"nextIterationFunding": {}}, ASSERTION),
        ([pays], {"authorizer": asdict(trade.shop.wallet.account)}, ASSERTION),
    ):
        assert await refusal(trade.allocate(wallet, sides, **terms)) == expected
    payment, receipt = (
        await trade.allocate(wallet, [pays], committed=True),
        await trade.receipt(leg),
    )
    assert await refusal(world.exercise(wallet.party, v2.ACCEPT_INSTRUCTION, payment.id)) == ABORT
    await world.ledger.transact(
        world.admin,
        [Decision(certify=True, verdict="test").at_gate(v1.UPDATE_INSTRUCTION, payment.id)],
    )
    await payment.verdict()

    greedy, too_early = (
        await trade.receipt(leg | {"amount": "1.01"}),
        "stdlib.daml.com/deadline-not-exceeded",
    )
    for attempt, expected in (
        (lambda: trade.settle([]), ASSERTION),
        (lambda: trade.settle(leg, receipt), ASSERTION),
        (lambda: trade.settle(leg, payment, greedy), ASSERTION),
        (lambda: trade.settle(leg, payment, receipt, receipt), ASSERTION),
        (
            lambda: world.exercise(wallet.party, v2.CANCEL_ALLOCATION, payment.contract_id),
            ASSERTION,
        ),
        (
            lambda: world.exercise(wallet.party, v2.WITHDRAW_ALLOCATION, payment.contract_id),
            too_early,
        ),
        (
            lambda: world.exercise(wallet.party, v1.WITHDRAW_ALLOCATION, payment.contract_id),
            too_early,
        ),
        (lambda: world.exercise(world.admin, v2.CANCEL_ALLOCATION, payment.contract_id), too_early),
    ):
        assert await refusal(attempt()) == expected
    await trade.settle(leg, payment, receipt)
    assert await trade.shop.wallet.balance() == 100


async def test_the_reference_tokens_v2_factory_also_stops_at_the_gate(world):
    trade = await Trade.between(world)
    transfer = await trade.leg(100) | {
        "instrumentId": {"admin": world.admin, "id": "USDX"},
        "requestedAt": trade.instant(-HOUR),
        "executeBefore": trade.instant(HOUR),
        "inputHoldingCids": list((await trade.agent.wallet._holdings.read())[0]),
    }
    assert (
        await refusal(world.use_factory(trade.shop.party, v2.START_TRANSFER, transfer=transfer))
        == ASSERTION
    )
    started = await world.use_factory(trade.agent.party, v2.START_TRANSFER, transfer=transfer)
    assert await refusal(trade.shop.wallet.accept(started[0])) == ASSERTION
    async with world.certifier():
        assert await Payment(world.ledger, trade.agent.party, *started).verdict() == "certified"
