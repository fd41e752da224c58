"""The reference token and the gate, with no certifier. On Canton, these test the Daml."""

import asyncio
from datetime import timedelta

from tests.support.reference_token import ABORT, ASSERTION, DEADLINE, TOO_EARLY, refusal, views
from validator.ledger import ReferenceToken, standard
from validator.ledger.contract_index import MAX_PER_KEY
from validator.ledger.decisions import COMPLETES, Decision
from validator.ledger.reference_token import MINT, PREAPPROVAL, PREAPPROVAL_KEY
from validator.ledger.standard import v1
from validator.ledger.values import archive, create
from validator.mandates import Instrument, Timestamp
from validator.wallet import PaymentState


def decide(world, payment, party=None, **fields):
    decision = Decision(**{"certify": True, "verdict": "test"} | fields)
    return world.ledger.transact(
        party or world.admin, [decision.at_gate(v1.UPDATE_TRANSFER, payment.contract_id)]
    )


async def test_a_transfer_waits_for_the_admin_with_its_funds_locked(world):
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    payment = await agent.wallet.pay(shop.party, 3000)
    holdings = await views(world, agent.party, v1.HOLDING)
    assert sorted((h["amount"], bool(h["lock"])) for h in holdings.values()) == [
        ("30.0000000000", True),
        ("70.0000000000", False),
    ]
    assert await refusal(shop.wallet.accept(payment.id)) == ASSERTION
    assert await refusal(shop.wallet.decline(payment.id)) == ASSERTION
    assert await refusal(decide(world, payment, agent.party)) == "DAML_AUTHORIZATION_ERROR"
    undecided = v1.UPDATE_TRANSFER.command(
        payment.id, extraActors=[], extraArgs=standard.extra_args()
    )
    assert await refusal(world.ledger.transact(world.admin, [undecided])) == ABORT

    await decide(world, payment)
    assert await payment.verdict() is PaymentState.CERTIFIED
    assert await refusal(decide(world, payment)) == ASSERTION
    assert await refusal(agent.wallet.accept(payment.contract_id)) == ASSERTION
    accept = v1.ACCEPT_TRANSFER.command(payment.contract_id, extraArgs=standard.extra_args())
    assert await refusal(world.ledger.transact(agent.party, [accept])) == "DAML_AUTHORIZATION_ERROR"
    await shop.wallet.accept(payment.contract_id)
    assert await payment.outcome() is PaymentState.SETTLED
    assert [await each.wallet.balance() for each in (agent, shop)] == [7000, 3000]


async def test_every_other_ending_returns_the_funds(world):
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    for certified, end, state in (
        (False, lambda p: decide(world, p, certify=False), PaymentState.REJECTED),
        (True, lambda p: decide(world, p, certify=False), PaymentState.REJECTED),
        (False, lambda p: agent.wallet.withdraw(p.contract_id), PaymentState.RETURNED),
        (True, lambda p: shop.wallet.decline(p.contract_id), PaymentState.RETURNED),
    ):
        payment = await agent.wallet.pay(shop.party, 3000)
        if certified:
            await decide(world, payment)
            await payment.verdict()
        await end(payment)
        assert (await payment.outcome(), await agent.wallet.balance()) == (state, 10_000)


async def test_certifying_completes_a_preapproved_transfer_and_the_view_says_so(world):
    agent, shop = await world.agent(), await world.shop()
    payment = await agent.wallet.pay(shop.party, 3000)
    shown = await views(world, world.admin, v1.TRANSFER_INSTRUCTION)
    assert shown[payment.id]["meta"]["values"] == {COMPLETES: "true"}
    assert await shop.wallet.balance() == 0
    await decide(world, payment)
    assert await payment.verdict() is PaymentState.SETTLED


async def test_a_late_certification_or_acceptance_fails_on_the_ledger(world):
    agent, shop = await world.agent(funds=["50", "50"]), await world.shop(preapproved=False)
    lasting = timedelta(seconds=1 if world.simulator else 20)
    ends = world.now() + 2 * lasting
    first, second = [await agent.wallet.pay(shop.party, 100, expires_in=lasting) for _ in range(2)]
    past = Timestamp.at(world.now() - timedelta(seconds=1)).instant
    assert await refusal(decide(world, first, valid_until=past)) == DEADLINE
    await decide(world, first, valid_until=Timestamp.at(ends).instant)
    await first.verdict()
    await asyncio.sleep(lasting.total_seconds())
    assert await refusal(shop.wallet.accept(first.contract_id)) == DEADLINE
    assert await refusal(decide(world, second)) == DEADLINE
    await decide(world, first, certify=False)
    await agent.wallet.withdraw(second.id)
    assert await agent.wallet.balance() == 10_000


async def test_the_factory_refuses_what_the_sender_does_not_have(world):
    agent, other, shop = (
        await world.agent(funds=["100", "1"]),
        await world.agent(),
        await world.shop(),
    )
    await ReferenceToken(world.ledger, Instrument(world.admin, "GOLD")).mint(agent.party, "100")
    await agent.wallet.pay(shop.party, 100)
    holdings = await views(world, agent.party, v1.HOLDING)
    [locked] = (id for id, each in holdings.items() if each["lock"])
    own, gold = (
        next(c for c, h in holdings.items() if h["instrumentId"]["id"] == id and not h["lock"])
        for id in ("USDX", "GOLD")
    )
    [theirs] = await views(world, other.party, v1.HOLDING)
    factory = await world.factory(agent, shop)
    now = Timestamp.at(world.now()).instant

    def start(disclosed=factory.context.disclosed, admin=world.admin, **changes):
        transfer = {
            "sender": agent.party,
            "receiver": shop.party,
            "amount": "100.0",
            "instrumentId": {"admin": world.admin, "id": "USDX"},
            "requestedAt": now - 10**8,
            "executeBefore": now + 10**9,
            "inputHoldingCids": [own],
            "meta": {"values": {}},
        } | changes
        extra = standard.extra_args(factory.context.values)
        command = v1.START_TRANSFER.command(
            factory.contract_id, expectedAdmin=admin, transfer=transfer, extraArgs=extra
        )
        return world.ledger.transact(agent.party, [command], disclosed=disclosed)

    for changes, expected in (
        ({"amount": "100.0000000001"}, ASSERTION),
        ({"amount": "0.0"}, ASSERTION),
        ({"amount": "-1.0"}, ASSERTION),
        ({"admin": agent.party}, ASSERTION),
        ({"receiver": other.party}, ASSERTION),  # With the shop's preapproval.
        ({"instrumentId": {"admin": world.admin, "id": "GOLD"}}, ASSERTION),
        ({"inputHoldingCids": [gold]}, ASSERTION),
        ({"inputHoldingCids": [theirs]}, "CONTRACT_NOT_FOUND"),
        ({"inputHoldingCids": [own, own]}, "CONTRACT_NOT_ACTIVE"),
        ({"inputHoldingCids": [locked], "amount": "1.0"}, TOO_EARLY),
        ({"sender": other.party}, "DAML_AUTHORIZATION_ERROR"),
        ({"disclosed": []}, "CONTRACT_NOT_FOUND"),
        ({"executeBefore": now}, DEADLINE),
        ({"requestedAt": now + 10**9}, TOO_EARLY),
    ):
        assert (changes, await refusal(start(**changes))) == (changes, expected)
    mint = MINT.command(factory.contract_id, owner=agent.party, amount="1.0")
    minting = world.ledger.transact(agent.party, [mint], disclosed=factory.context.disclosed)
    assert await refusal(minting) == "DAML_AUTHORIZATION_ERROR"
    await start()


async def test_each_preapproval_is_read_once_and_a_withdrawn_one_is_forgotten(world):
    agent, shop, stranger = await world.agent(), await world.shop(), await world.shop()
    instrument, reads = {"admin": world.admin, "id": "USDX"}, []
    assert (await world.factory(agent, shop)).transfer_kind == "direct"
    junk = create(PREAPPROVAL, receiver=stranger.party, instrumentId=instrument)
    await world.ledger.submit(stranger.party, [junk] * 20, "junk")
    key_of = (index := world.token._preapprovals)._key_of
    index._key_of = lambda created: reads.append(created) or key_of(created)
    for _ in range(3):
        factory = await world.factory(agent, shop)
    assert len(reads) == 20 and len(index._by_key[stranger.party]) == MAX_PER_KEY
    _, preapproval = factory.context.values[PREAPPROVAL_KEY]
    await world.ledger.transact(shop.party, [archive(PREAPPROVAL.name).command(preapproval)])
    assert (await world.factory(agent, shop)).transfer_kind == "offer"
    await world.token.preapprove(shop.party)
    async with world.certifier():
        assert await agent.buy(shop, 1) == "settled"
