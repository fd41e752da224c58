"""The daemon's promise, on whichever ledger is under test."""

import asyncio
import json
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import pytest

from resolvers import Document
from tests.support.host import Host
from tests.support.world import eventually
from validator.ledger import ReferenceToken, protos, standard
from validator.ledger.client import event_format
from validator.ledger.standard import v1
from validator.ledger.updates import Consumed, read_update
from validator.mandates import Instrument
from validator.mandates.meta import PREFIX
from validator.rules import Revocation
from validator.wallet import Key, Mandate, PaymentState, Wallet


async def verdicts(payments):
    states = await asyncio.gather(*(payment.verdict() for payment in payments))
    return Counter(p.reason_code or state for p, state in zip(payments, states, strict=True))


async def test_an_honest_payment_is_reserved_and_then_settled(world):
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier():
        payment = await agent.pay(shop, 1999)
        assert await payment.verdict() is PaymentState.CERTIFIED
        assert agent.spending() == (1999, 0)
        await shop.wallet.accept(payment.contract_id)
        await world.recorded(payment)
    assert agent.spending() == (0, 1999)
    assert await shop.wallet.balance() == 1999


async def test_the_ledger_keeps_the_verdicts_hash_and_no_limit(world):
    agent, shop = await world.agent(), await world.shop()
    start, mandate = await world.ledger.end(), agent.mandate(shop, 100)
    async with world.certifier():
        good = await agent.wallet.pay(shop.party, 100, mandate)
        await world.recorded(good)
        await world.recorded(bad := await agent.pay(shop, 5001))
    events = event_format([world.admin], interfaces=[v1.TRANSFER_INSTRUCTION])
    updates = [
        read_update(r) async for r in world.ledger.updates(events, start, await world.ledger.end())
    ]
    yes, no = (e.decision for u in updates for e in u.events if isinstance(e, Consumed))
    assert (yes.verdict, yes.nonce) == (
        world.instruction(good).certification,
        mandate.cart.body.nonce,
    )
    assert yes.valid_until == world.instruction(good).transfer.execute_before
    assert no.reason == "per_transaction_exceeded: the amount is over the limit for one payment"
    with world.store.transaction() as tx:
        check = json.loads(tx.verdicts.get(no.verdict).record)["expect"]["check"]
    assert (no.verdict, check["compared"]) == (
        world.instruction(bad).rejection,
        {"amount": "5001", "limit": "5000"},
    )


async def test_of_fifty_at_once_against_a_budget_for_ten_exactly_ten_are_certified(world):
    world.issue_lasting_tokens()
    agent, shop = await world.agent(funds=["1"] * 50, daily=1000), await world.shop()
    async with world.certifier():
        payments = await asyncio.gather(*(agent.pay(shop, 100) for _ in range(50)))
        assert await verdicts(payments) == {"settled": 10, "daily_limit_exceeded": 40}
    assert [await each.wallet.balance() for each in (agent, shop)] == [4000, 1000]


async def test_of_two_transfers_of_one_cart_at_once_one_is_certified(world):
    agent, shop = await world.agent(funds=["1", "1"]), await world.shop()
    mandate = agent.mandate(shop, 100)
    async with world.certifier():
        payments = await asyncio.gather(*(agent.wallet.pay(shop.party, 100, mandate) for _ in "ab"))
        assert await verdicts(payments) == {"settled": 1, "nonce_replayed": 1}


async def test_a_withdrawal_gives_the_budget_back_and_keeps_the_nonce(world):
    agent, shop = await world.agent(budget=100), await world.shop(preapproved=False)
    mandate = agent.mandate(shop, 100)
    async with world.certifier():
        payment = await agent.wallet.pay(shop.party, 100, mandate)
        await payment.verdict()
        assert await agent.buy(shop, 1) == "intent_budget_exceeded"
        await agent.wallet.withdraw(payment.contract_id)
        assert await verdicts([await agent.wallet.pay(shop.party, 100, mandate)]) == {
            "nonce_replayed": 1
        }
        assert await agent.buy(shop, 100) == "certified"


@pytest.mark.timeout(1800)
async def test_a_thousand_that_wait_at_start_up_are_all_judged(world):
    world.issue_lasting_tokens()
    agent, shop = await world.agent(funds=[], daily=900), await world.shop()
    payments = await agent.pay_many(shop, 1, 1000, hand_in=True)
    async with world.certifier():
        await world.recorded(*payments)
    assert Counter(world.instruction(p).outcome for p in payments) == {
        "completed": 900,
        "failed": 100,
    }
    assert agent.spending() == (0, 900)


async def test_a_revocation_takes_back_what_is_certified_and_pending(world):
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier():
        payment = await agent.pay(shop, 100)
        await payment.verdict()
        await world.store.run(lambda tx: tx.revocations.add(Revocation(agent.owner.did)))
        await payment.outcome()
        await world.recorded(payment)
    assert (payment.reason_code, agent.spending()) == ("revoked", (0, 0))


async def test_what_the_receiver_never_accepts_is_returned_on_an_idle_ledger(world):
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    world.configure(certifier={"max_time_age_seconds": 0.2})
    async with world.certifier():
        lasting = timedelta(seconds=2 if world.simulator else 20)
        payment = await agent.pay(shop, 100, expires_in=lasting)
        assert await payment.verdict() is PaymentState.CERTIFIED
        await payment.outcome()
        await world.recorded(payment)
    assert (payment.reason_code, agent.spending()) == ("instruction_expired", (0, 0))
    assert await agent.wallet.balance() == 10_000


async def test_without_keys_an_agent_can_only_merge_or_go_home(world):
    agent, shop = await world.agent(), await world.shop()
    home = await world.enroll(agent.owner.did)
    await world.token.preapprove(home.party)
    async with world.certifier():
        payments = [await agent.wallet.pay(to, 100) for to in (shop.party, agent.party, home.party)]
        await verdicts(payments)
    assert [p.reason_code or p.state for p in payments] == [
        "mandate_required",
        "settled",
        "settled",
    ]
    assert agent.spending() == (0, 0)


async def test_other_instruments_are_left_alone_until_they_are_configured(world):
    agent = await world.agent()
    gold = ReferenceToken(world.ledger, Instrument(world.admin, "GOLD"), 2)
    await gold.mint(agent.party, "5")
    waiting = await Wallet(world.ledger, agent.party, gold).pay(agent.party, 100)
    async with world.certifier():
        await world.recorded(await agent.wallet.pay(agent.party, 100))
    assert world.instruction(waiting) is None
    world.configure(
        instruments=[{"admin": world.admin, "id": id, "decimals": 2} for id in ("USDX", "GOLD")]
    )
    async with world.certifier():
        assert await waiting.verdict() is PaymentState.SETTLED


async def test_hostile_meta_gets_a_verdict(world):
    agent, shop = await world.agent(), await world.shop()
    hostile = [
        ({PREFIX + "x" * 100_000: "\n\x1b[2J"}, "unknown_meta_key"),
        ({f"{PREFIX}{number}": "" for number in range(2000)}, "unknown_meta_key"),
        ({PREFIX + "principal_did": "did:key:" + "z" * 2_500_000}, "malformed_meta"),
        ({PREFIX + "principal_did": "'; DROP TABLE totals; --"}, "malformed_meta"),
        ({PREFIX + "spending_window_end": "9999-12-31T23:59:59-23:59"}, "settled"),
        ({PREFIX + "mandate_uri": "https://[/"}, "body_missing"),
        ({PREFIX + "mandate_uri": "https://localhost:99999/"}, "body_missing"),
        ({PREFIX + "mandate_uri": "https://xn--/%ff"}, "body_missing"),
        ({PREFIX + "mandate_uri": "ipfs://../../x"}, "body_missing"),
        ({PREFIX + "mandate_issuer": "did:web:%2F%2F"}, "did_unresolvable"),
        ({PREFIX + "mandate_issuer": "did:key:z" + "1" * 2000}, "did_unresolvable"),
    ]
    async with world.certifier():
        for meta, expected in hostile:
            assert await verdicts([await agent.pay(shop, 1, meta=meta)]) == {expected: 1}
        assert await agent.buy(shop, 1) == "settled"


async def test_a_hostile_bundle_gets_a_verdict(world):
    agent, shop = await world.agent(), await world.shop()
    bundles = [
        b"[" * 60_000,
        b"\xff\xfe\x00",
        b"null",
        b"9" * 60_000,
        b" " * 10**7,
        b'{"version":NaN}',
    ]
    async with world.certifier():
        for bundle in bundles:
            meta = {PREFIX + "mandate_uri": await world.host.publish(bundle)}
            assert await verdicts([await agent.pay(shop, 1, meta=meta)]) == {"body_invalid": 1}
        assert await agent.buy(shop, 1) == "settled"


async def test_a_deeply_nested_choice_argument_does_not_block_the_stream(world):
    agent, shop = await world.agent(), await world.shop()
    payment = await agent.pay(shop, 100)
    nested = protos.api.Value()
    inner = nested
    for _ in range(40):
        inner = inner.list.elements.add().variant
        inner.constructor = "AV_List"
        inner = inner.value
    inner.list.SetInParent()
    extra = standard.extra_args({"deep": ("AV_List", nested)})
    await world.ledger.submit(
        agent.party, [v1.WITHDRAW_TRANSFER.command(payment.id, extraArgs=extra)], "deep"
    )
    async with world.certifier():
        assert await agent.buy(shop, 1) == "settled"
    assert world.instruction(payment).outcome == "failed"


async def test_a_bundle_host_that_hangs_delays_only_its_own_transfers(world):
    agent, shop = await world.agent(funds=["1"] * 21), await world.shop()
    with Host(world.folder) as slow:
        (both := world.folder / "both.pem").write_text(
            slow.ca_file.read_text() + world.host.ca_file.read_text()
        )
        world.configure(
            resolvers={"hosts": [slow.allowed | {"ca_file": str(both)}], "timeout_seconds": 120},
        )
        mandate = Mandate(agent.key.did, agent.delegation)
        slow.routes["/slow"] = slow.hang
        meta = {PREFIX + "mandate_uri": slow.url("/slow")}
        async with world.certifier():
            stuck = await asyncio.gather(
                *(agent.wallet.pay(shop.party, 100, mandate, meta=meta) for _ in range(20))
            )
            await eventually(lambda: len(slow.requests) == 8)
            assert await agent.buy(shop, 100) == "settled"
            assert not any(world.instruction(p).outcome for p in stuck)
            slow.routes["/slow"] = mandate.bundle()
            slow.released.set()
            assert await verdicts(stuck) == {"settled": 20}


async def test_a_rotated_key_works_at_once_although_the_old_one_is_cached(world):
    def publish(key):
        document = Document(did=key.did, signing_keys=(key.public_key,))
        world.host.routes["/agent/did.json"] = document.to_json()
        return key

    old = publish(Key.generate(world.host.did("agent")))
    agent, shop = await world.agent(key=old), await world.shop()
    async with world.certifier():
        assert await agent.buy(shop, 1) == "settled"
        rotated = replace(agent, key=publish(Key.generate(old.did)))
        assert await rotated.buy(shop, 1) == "settled"
        assert await agent.buy(shop, 1) == "signature_invalid"


async def test_the_admin_api_gives_the_time_without_a_transaction(world, request):
    address = (
        world.simulator.address if world.simulator else request.config.getoption("--ledger-admin")
    )
    if not address:
        pytest.skip("it needs --ledger-admin")
    tls = {"admin_tls": world.credentials.client_tls} if world.simulator else {}
    world.configure(ledger={"admin_address": address} | tls)
    agent, shop = await world.agent(), await world.shop()
    payment = await agent.pay(shop, 100)
    start = await world.ledger.end()
    async with world.certifier():
        assert await payment.verdict() is PaymentState.SETTLED
    updates = world.ledger.updates(event_format([world.admin]), start, await world.ledger.end())
    assert [r.transaction.update_id async for r in updates if r.HasField("transaction")] == [
        payment.update_id
    ]
