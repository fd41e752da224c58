"""What CIP-0056 and CIP-0112 require of a token that advertises them."""

from collections import Counter
from decimal import Decimal

import pytest

from tests.support.gate import deadline, funds, give_verdict, holdings, pass_deadline
from tests.support.reference_token import ABORT, ASSERTION, refusal, views
from tests.support.stock_wallet import transactions
from tests.support.trade import Trade
from tests.support.world import Shop, eventually
from validator.ledger import ReferenceToken, standard
from validator.ledger.client import event_format
from validator.ledger.decisions import DECISION
from validator.ledger.standard import v1, v2
from validator.ledger.views import read_created, read_views
from validator.mandates import Instrument, Timestamp
from validator.mandates.times import DAY

MAX_LEGS = 25


def events_in(transaction):
    exercises = (each.exercised for each in transaction.events)
    return [
        v2.HOLDINGS_CHANGE.argument.read(each.choice_argument)
        for each in exercises
        if each.choice == v2.HOLDINGS_CHANGE.name
    ]


async def check_events(world):
    """In the whole history of the admin's instruments. Returns the number of legs."""
    held, leg_count = {}, 0
    for transaction in await transactions(world.ledger, world.admin, [v2.HOLDING, v2.EVENT_LOG]):
        shown = {e.created.contract_id: read_views(e.created) for e in transaction.events}
        created = {id: each[v2.HOLDING] for id, each in shown.items() if v2.HOLDING in each}
        held |= created
        ended = [e.exercised.contract_id for e in transaction.events if e.exercised.consuming]
        events, legs = events_in(transaction), Counter()
        for role, ids in ("output", created), ("input", [id for id in ended if id in held]):
            assert sorted(id for each in events for id in each[f"{role}HoldingCids"]) == sorted(ids)
        for event in events:
            account, net = event["account"], Counter()
            assert (event["admin"], event["observers"]) == (world.admin, [account["owner"]])
            for role, sign in ("input", -1), ("output", 1):
                for holding in (held[id] for id in event[f"{role}HoldingCids"]):
                    assert holding["account"] == account
                    net[holding["instrumentId"]["id"]] += sign * Decimal(holding["amount"])
            for side in event["transferLegSides"]:
                sign = -1 if side["side"] == v2.PAYS else 1
                net[side["instrumentId"]] -= sign * Decimal(side["amount"])
                if other := side["otherside"]["owner"]:
                    sender, receiver = (other, account["owner"])[::sign]
                    legs[side["transferLegId"], sender, receiver, side["amount"]] += 1
            assert not any(net.values())
        assert set(legs.values()) <= {2} and len({id for id, *_ in legs}) == len(legs)
        leg_count += len(legs)
    return leg_count


async def test_each_change_to_holdings_is_in_exactly_one_event(world):
    trade, direct = await Trade.between(world), await world.shop()
    ends = deadline(world, 2)
    agent, shop, wallet = trade.agent, trade.shop, trade.agent.wallet
    await wallet.pay(shop.party, 100, expires_at=ends)
    for receiver in agent, direct:
        await give_verdict(world, await wallet.pay(receiver.party, 100))
    await give_verdict(world, await wallet.pay(shop.party, 100), certify=False)
    for end in shop.wallet.accept, shop.wallet.decline, wallet.withdraw:
        await end((await give_verdict(world, await wallet.pay(shop.party, 100))).contract_id)
    leg = await trade.leg(100, keys=False)
    for party, choice in (
        (trade.everyone, v1.EXECUTE_ALLOCATION),
        (trade.venue.party, v2.CANCEL_ALLOCATION),
    ):
        allocation = await give_verdict(world, await trade.allocate_v1(leg))
        await world.exercise(party, choice, allocation.contract_id)
    await trade.settle(
        leg, await give_verdict(world, await trade.pay_legs([leg])), await trade.receipt(leg)
    )
    await pass_deadline(world, ends)
    await wallet.reclaim()  # On Canton, a later payment may have done that already.
    assert (await funds(world, agent.party))[1] == 0
    assert await check_events(world) == 5
    seen = await transactions(world.ledger, direct.party, [v2.EVENT_LOG])
    assert direct.party in [event["account"]["owner"] for each in seen for event in events_in(each)]


async def test_twenty_five_legs_in_as_many_instruments_settle(world):
    trade, legs, receipts = await Trade.between(world), [], []
    trade.agent = await world.shop()  # An ordinary party, which needs no mandate.
    for number in range(MAX_LEGS):
        instrument = Instrument(world.admin, f"T{number}" if number else "USDX")
        await ReferenceToken(world.ledger, instrument).mint(trade.agent.party, "3")
        receiver = await world.shop(preapproved=False)
        leg = {
            "transferLegId": f"leg-{number}",
            "sender": v2.account(trade.agent.party),
            "receiver": v2.account(receiver.party),
            "amount": "2.0",
            "instrumentId": instrument.id,
            "meta": {"values": {}},
        }
        receipts.append(await trade.allocate(receiver.wallet, [v2.side_of(leg, v2.RECEIVES)]))
        legs.append(leg)
    payment = await give_verdict(world, await trade.pay_legs(legs))
    assert await funds(world, trade.agent.party) == (MAX_LEGS, 2 * MAX_LEGS)
    await trade.settle(legs, payment, *receipts)
    assert (await payment.outcome(), await funds(world, trade.agent.party)) == (
        "settled",
        (MAX_LEGS, 0),
    )
    [last] = (await holdings(world, receiver.party)).values()
    assert (last["instrumentId"]["id"], last["amount"]) == (instrument.id, "2.0000000000")
    assert await check_events(world) == MAX_LEGS


async def test_many_paying_legs_are_refused_to_an_agent_and_passed_for_others(world):
    trade = await Trade.between(world, daily=150)
    agent, keyed = trade.agent, await trade.leg(100)
    more = await trade.leg(5000, keys=False, id="more")
    home = more | {"transferLegId": "home", "receiver": more["sender"], "amount": "1.0"}
    payments = [
        await trade.pay_legs(legs) for legs in ([keyed, more | {"amount": "9.0"}], [home, more])
    ]
    # A certifier that has subscribed to CIP-0056 alone sees only the first leg.
    only_v1 = event_format([world.admin], interfaces=[v1.ALLOCATION_INSTRUCTION])
    shown = [read_created(each.created_event) for each in await world.ledger.contracts(only_v1)]
    assert [each.transfer.unsupported for each in shown] == ["it pays through several legs"] * 2

    party = await world.ledger.allocate_party(f"bank-{agent.key.did[-8:]}")
    await world.token.mint(party, "100")
    trade.agent = Shop(agent.key, world.wallet(party))
    async with world.certifier():
        for each in payments:
            assert (await each.verdict(), each.reason_code) == (
                "rejected",
                "unsupported_instruction",
            )
        assert await (await trade.pay_legs([home, more])).verdict() == "certified"
    assert (agent.spending(), await funds(world, agent.party)) == ((0, 0), (100, 0))


async def test_an_agent_that_pays_one_leg_and_receives_another_is_charged_all_that_it_pays(world):
    trade = await Trade.between(world)
    agent, shop, cash = trade.agent, trade.shop, await trade.leg(3000)
    back = await trade.leg(1000, keys=False, id="back")
    back |= {"sender": cash["receiver"], "receiver": cash["sender"]}
    await world.enroll(shop.key.did)
    await world.token.mint(shop.party, "10")
    theirs = await trade.allocate(
        shop.wallet, [v2.side_of(cash, v2.RECEIVES), v2.side_of(back, v2.PAYS)]
    )
    async with world.certifier():
        ours = await trade.allocate(
            agent.wallet, [v2.side_of(back, v2.RECEIVES), v2.side_of(cash, v2.PAYS)]
        )
        assert [await each.verdict() for each in (ours, theirs)] == ["certified"] * 2
        await trade.settle([cash, back], ours, theirs)
        await world.recorded(ours)
    assert [await funds(world, each.party) for each in (agent, shop)] == [(80, 0), (30, 0)]
    assert agent.spending() == (0, 3000)
    *_, last = await transactions(world.ledger, trade.venue.party, [v2.SETTLEMENT_FACTORY])
    results = v2.SETTLE_BATCH.result.read(last.events[0].exercised.exercise_result)
    [received] = results["allocationSettleResults"][0]["authorizerHoldingCids"]["USDX"]
    assert (await holdings(world, agent.party))[received]["amount"] == "10.0000000000"


async def test_only_an_allocation_that_v1_can_settle_shows_v1(world):
    trade, second = await Trade.between(world), await world.shop()
    leg = await trade.leg(100, keys=False)
    simple = await give_verdict(world, await trade.allocate_v1(leg))
    await give_verdict(world, await trade.pay_legs([leg, leg | {"transferLegId": "more"}]))
    executors = trade.settlement["executors"] = [trade.venue.party, second.party]
    shared, receipt = (
        await give_verdict(world, await trade.pay_legs([leg])),
        await trade.receipt(leg),
    )
    assert list(await views(world, world.admin, v1.ALLOCATION)) == [simple.contract_id]
    assert len(await views(world, world.admin, v2.ALLOCATION)) == 4

    assert await refusal(trade.settle(leg, shared, receipt)) == ASSERTION
    await trade.settle(leg, shared, receipt, actors=executors)
    assert await funds(world, trade.shop.party) == (1, 0)


async def test_each_choice_checks_its_actors_and_allows_no_iteration(world):
    trade = await Trade.between(world)
    agent, shop, leg = trade.agent, trade.shop, await trade.leg(100, keys=False)
    offer, pending = await agent.wallet.pay(shop.party, 100), await trade.pay_legs([leg])
    certify = standard.extra_args({DECISION: ("AV_Text", "certify")})
    for choice, id in (v1.UPDATE_TRANSFER, offer.id), (v1.UPDATE_INSTRUCTION, pending.id):
        command = choice.command(id, extraActors=[world.admin], extraArgs=certify)
        assert await refusal(world.ledger.transact(world.admin, [command])) == ASSERTION
    assert (
        await refusal(world.exercise(world.admin, v2.WITHDRAW_INSTRUCTION, pending.id)) == ASSERTION
    )
    await give_verdict(world, offer), await give_verdict(world, pending)
    for party, choice, payment in (
        (agent.party, v2.ACCEPT_TRANSFER, offer),
        (agent.party, v2.REJECT_TRANSFER, offer),
        (shop.party, v2.WITHDRAW_TRANSFER, offer),
        (shop.party, v2.WITHDRAW_ALLOCATION, pending),
        (shop.party, v2.CANCEL_ALLOCATION, pending),
    ):
        assert await refusal(world.exercise(party, choice, payment.contract_id)) == ASSERTION

    both, side = [world.admin, trade.venue.party], v2.side_of(leg, v2.PAYS)
    for actors, sides, funding, expected in (
        ([trade.venue.party], [], None, ASSERTION),
        (both, [side], None, ASSERTION),
        (both, [], {}, ASSERTION),
        (both, [], None, ABORT),  # Outside a batch, nothing shows that the receiver agrees.
    ):
        terms = {"extraTransferLegSides": sides, "nextIterationFunding": funding}
        settling = world.exercise(actors, v2.SETTLE_ALLOCATION, pending.contract_id, **terms)
        assert await refusal(settling) == expected
    trade.settlement = trade.settlement | {"id": "another"}
    assert await refusal(trade.settle(leg, pending, await trade.receipt(leg))) == ASSERTION


async def test_an_allocation_archives_all_its_inputs_and_returns_what_it_does_not_use(world):
    trade = await Trade.between(world, funds=["60", "40"])
    await ReferenceToken(world.ledger, Instrument(world.admin, "GOLD")).mint(trade.agent.party, "5")
    inputs = await holdings(world, trade.agent.party)
    await trade.pay_legs([await trade.leg(100, keys=False)])
    *_, last = await transactions(world.ledger, trade.agent.party, [v2.ALLOCATION_FACTORY])
    change = v2.ALLOCATE.result.read(last.events[0].exercised.exercise_result)[
        "authorizerChangeCids"
    ]
    left = await holdings(world, trade.agent.party)
    assert left.keys().isdisjoint(inputs)
    assert {name: float(left[id]["amount"]) for name, [id] in change.items()} == {
        "USDX": 99,
        "GOLD": 5,
    }


async def test_the_v1_factories_check_the_admin_and_show_what_was_asked(world):
    trade = await Trade.between(world)
    payment = await trade.allocate_v1(await trade.leg(100) | {"amount": "1.0000000000"})
    *_, last = await transactions(world.ledger, trade.agent.party, [v1.ALLOCATION_FACTORY])
    asked = v1.ALLOCATE.argument.read((call := last.events[0].exercised).choice_argument)
    [old], [new] = [
        (await views(world, trade.agent.party, version.ALLOCATION_INSTRUCTION)).values()
        for version in (v1, v2)
    ]
    assert old["allocation"] == asked["allocation"]
    actions = {action: groups for (action, _), groups in new["availableActions"]}
    assert actions == {"AIA_Withdraw": [[trade.agent.party]], "AIA_Custom": [[world.admin]]}
    await give_verdict(world, payment)
    [allocation] = (await views(world, trade.agent.party, v1.ALLOCATION)).values()
    assert allocation["allocation"] == asked["allocation"]

    wrong = v1.ALLOCATE.command(call.contract_id, **asked | {"expectedAdmin": trade.shop.party})
    disclosed = (await world.token.factory(v1.ALLOCATE, asked)).context.disclosed
    assert (
        await refusal(world.ledger.transact(trade.agent.party, [wrong], disclosed=disclosed))
        == ASSERTION
    )


async def test_equal_mints_and_equal_transfers_have_different_leg_ids(world):
    sender, shop, began = await world.shop(), await world.shop(), await world.ledger.end()
    await world.enroll(sender.key.did)
    await world.token.mint(sender.party, "1", "1")
    terms = {"sender": sender.party, "receiver": shop.party, "amount": "1", "meta": {"values": {}}}
    now = Timestamp.at(world.now()).instant
    terms |= {"requestedAt": now - DAY, "executeBefore": now + DAY}
    terms["instrumentId"] = {"admin": world.admin, "id": "USDX"}
    for holding in await world.ledger.contracts(
        event_format([sender.party], interfaces=[v1.HOLDING])
    ):
        inputs = {"inputHoldingCids": [holding.created_event.contract_id]}
        await world.use_factory(sender.party, v1.START_TRANSFER, transfer=terms | inputs)

    async def is_paid():
        return await shop.wallet.balance() == 200

    async with world.certifier():
        await eventually(is_paid)
    ids, events = set(), event_format([sender.party])
    async for response in world.ledger.updates(events, began, await world.ledger.end()):
        for event in response.transaction.events:
            if event.exercised.choice == v2.HOLDINGS_CHANGE.name:
                change = v2.HOLDINGS_CHANGE.argument.read(event.exercised.choice_argument)
                ids |= {side["transferLegId"] for side in change["transferLegSides"]}
    assert len(ids) == 4


@pytest.mark.parametrize("is_served", [False, True])
async def test_no_validator_certifies_a_leg_in_an_instrument_that_it_does_not_serve(
    simulated, is_served
):
    world, trade = simulated, await Trade.between(simulated)
    await ReferenceToken(world.ledger, Instrument(world.admin, "PTS")).mint(trade.agent.party, "1")
    large = await trade.leg(10_000, keys=False)
    small = large | {"transferLegId": "first", "instrumentId": "PTS", "amount": "1.0"}
    points = {"admin": world.admin, "id": "PTS", "reference_token": True}
    world.configure(mode="shadow", instruments=[points, *world._tables["instruments"] * is_served])
    async with world.certifier():
        payment = await trade.pay_legs([small, large])
        known = await eventually(lambda: world.instruction(payment))
        if is_served:
            assert await payment.verdict() == "certified"
        else:
            assert not known.needs_us
