"""Every kind of transaction of the reference token, in `@canton-network/core-tx-parser`."""

from tests.support.gate import deadline, give_verdict, holdings, pass_deadline
from tests.support.stock_wallet import parsed_history, require_parser
from tests.support.trade import Trade
from tests.support.world import HOUR
from validator.ledger import ReferenceToken
from validator.ledger.standard import v1, v2
from validator.mandates import Instrument
from validator.wallet import Payment


def summary(event):
    """Its kind, the change in unlocked and in locked funds, and the other party."""
    label = event["label"]
    unlocked, locked = (
        float(event[f"{each}HoldingsChangeSummary"]["amountChange"])
        for each in ("unlocked", "locked")
    )
    assert (float(label["mintAmount"]), label["burnAmount"]) == (
        unlocked * (label["type"] == "Mint"),
        "0",
    )
    others = [each["receiver"] for each in label.get("receiverAmounts", ())]
    assert [float(each["amount"]) for each in label.get("receiverAmounts", ())] == [-locked] * len(
        others
    )
    return label["type"], unlocked, locked, *others, *filter(None, [label.get("sender")])


async def history(world, holder):
    parsed = await parsed_history(world.ledger, holder.party)
    return [summary(event) for events in parsed for event in events]


def locking(amount):
    return "MergeSplit", -amount, amount


async def test_every_step_of_a_transfer_parses(world):
    require_parser()
    agent, direct = await world.agent(funds=["60", "40"]), await world.shop()
    shop, wallet = await world.shop(preapproved=False), agent.wallet
    expected = [("Mint", 60, 0), ("Mint", 40, 0)]

    for amount in 100, 10:  # A merge, and a split.
        await give_verdict(world, await wallet.pay(agent.party, amount * 100))
        expected += [locking(amount), ("MergeSplit", amount, -amount)]

    await give_verdict(world, await wallet.pay(direct.party, 100))
    expected += [locking(1), ("TransferOut", 0, -1, direct.party)]

    for amount, party, choice in (
        (2, shop.party, v1.ACCEPT_TRANSFER),
        (3, shop.party, v2.ACCEPT_TRANSFER),
        (4, shop.party, v1.REJECT_TRANSFER),
        (5, shop.party, v2.REJECT_TRANSFER),
        (6, agent.party, v1.WITHDRAW_TRANSFER),
        (7, agent.party, v2.WITHDRAW_TRANSFER),
    ):
        offer = await give_verdict(world, await wallet.pay(shop.party, amount * 100))
        await world.exercise(party, choice, offer.contract_id)
        paid, returned = ("TransferOut", 0, -amount, shop.party), ("MergeSplit", amount, -amount)
        expected += [locking(amount), paid if choice.name.endswith("Accept") else returned]

    trade = await Trade.between(world)
    transfer = await trade.leg(800, keys=False) | {
        "sender": v2.account(agent.party),
        "instrumentId": {"admin": world.admin, "id": "USDX"},
        "requestedAt": trade.instant(-HOUR),
        "executeBefore": trade.instant(HOUR),
        "inputHoldingCids": list(await holdings(world, agent.party)),
    }
    started = await world.use_factory(agent.party, v2.START_TRANSFER, transfer=transfer)
    await give_verdict(world, Payment(world.ledger, agent.party, *started), certify=False)
    expected += [locking(8), ("MergeSplit", 8, -8)]

    ends = deadline(world, 2)
    first, second = [await wallet.pay(shop.party, each, expires_at=ends) for each in (900, 1000)]
    await pass_deadline(world, ends)
    await wallet.withdraw(first.id)
    await give_verdict(world, second, certify=False)  # With no context, it changes no holding.
    await wallet.reclaim()
    expected += [locking(9), locking(10), ("MergeSplit", 9, -9), ("Unlock", 10, -10)]

    assert await history(world, agent) == expected
    assert await history(world, direct) == [("TransferIn", 1, 0, agent.party)]
    assert await history(world, shop) == [("TransferIn", each, 0, agent.party) for each in (2, 3)]


async def test_every_step_of_an_allocation_parses(world):
    require_parser()
    trade = await Trade.between(world)
    agent, shop, expected = trade.agent, trade.shop, [("Mint", 100, 0)]
    for amount, party, choice in (
        (1, trade.everyone, v1.EXECUTE_ALLOCATION),
        (2, None, v2.SETTLE_BATCH),
        (3, trade.everyone, v1.CANCEL_ALLOCATION),
        (4, trade.venue.party, v2.CANCEL_ALLOCATION),
        (5, agent.party, v1.WITHDRAW_ALLOCATION),
        (6, agent.party, v2.WITHDRAW_ALLOCATION),
    ):
        leg = await trade.leg(amount * 100, keys=False)
        payment = await (
            trade.allocate_v1(leg)
            if amount % 2
            else trade.allocate(agent.wallet, [v2.side_of(leg, v2.PAYS)])
        )
        await give_verdict(world, payment)
        if party:
            await world.exercise(party, choice, payment.contract_id)
        else:
            await trade.settle(leg, payment, await trade.receipt(leg))
        paid, returned = ("TransferOut", 0, -amount, shop.party), ("Unlock", amount, -amount)
        expected += [locking(amount), paid if amount < 3 else returned]

    await give_verdict(world, await trade.allocate_v1(await trade.leg(700)), certify=False)
    expected += [locking(7), ("Unlock", 7, -7)]

    # The parser throws on a choice that it reads as one event, if that has two instruments.
    await ReferenceToken(world.ledger, Instrument(world.admin, "GOLD")).mint(agent.party, "9")
    cash, gold = await trade.leg(800, keys=False), await trade.leg(900, keys=False, id="gold")
    legs = [cash, gold | {"instrumentId": "GOLD"}]
    await trade.settle(
        legs, await give_verdict(world, await trade.pay_legs(legs)), await trade.receipt(*legs)
    )
    expected += [("Mint", 9, 0), locking(8), locking(9)]
    expected += [("TransferOut", 0, -each, shop.party) for each in (8, 9)]

    assert await history(world, agent) == expected
    assert await history(world, shop) == [("TransferIn", n, 0, agent.party) for n in (1, 2, 8, 9)]
    assert await history(world, trade.venue) == []
