"""The facilitator's own answers, and the certifier's held transfers."""

import asyncio
from datetime import timedelta

from tests.support.command import canton_mandate
from tests.support.market import refusal
from tests.support.stores import on_postgresql
from tests.support.world import HOUR, eventually
from validator.certifier.holds import confirm_records
from validator.mandates.meta import X402_PAYMENT
from validator.operations.revoke import revoke
from validator.x402 import receipt_of, verify_receipt
from validator.x402.intents import SignedIntent


async def test_a_good_transfer_is_reserved_and_held_until_its_merchant_settles(market):
    purchase = await market.purchase(f"{await market.sell()}/goods")
    assert (await market.ask("verify", purchase.payload))["isValid"]
    assert market.agent.spending() == (150, 0)

    rival = await market.merchant()
    assert (await market.ask("settle", purchase.payload, shop=rival))[
        "errorReason"
    ] == "merchant_mismatch"
    assert (await market.http.post(f"{market.world.url}/x402/settle", json={})).status_code == 401
    less = purchase.payload.accepted.model_copy(update={"amount": "1"})
    assert (await market.ask("settle", purchase.payload, terms=less))[
        "errorReason"
    ] == "terms_mismatch"
    await market.validator.aclose()
    await market.start_validator()
    assert await market.agent.buy(market.shop, 1) == "settled"
    assert not market.world.instruction(purchase.payment).certified

    answer = await market.ask("settle", purchase.payload)
    assert await purchase.payment.outcome() == "settled"
    assert answer["transaction"] == purchase.payment.update_id


async def test_success_goes_to_one_key_or_once(market):
    url = f"{await market.sell()}/goods"
    keyed, keyless = (await market.purchase(url)).payload, (await market.purchase(url)).payload
    first = await market.ask("settle", keyed, key="a")
    await market.validator.aclose()
    await market.start_validator()
    assert first["success"] and await market.ask("settle", keyed, key="a") == first
    for key in "b", None:
        assert (await market.ask("settle", keyed, key=key))["errorReason"] == "NullifierReplay"
        assert (await market.ask("verify", keyed, key=key))["invalidReason"] == "NullifierReplay"
    answers = await asyncio.gather(*(market.ask("settle", keyless) for _ in range(5)))
    assert sorted(each.get("errorReason", "") for each in answers) == ["", *["NullifierReplay"] * 4]


async def test_the_transfer_must_be_the_one_intended_and_complete_at_once(market):
    agent, shop, slow = market.agent, market.shop, await market.merchant(preapproved=False)
    url = f"{await market.sell()}/goods"
    challenge = await market.challenge(url)

    async def verdict(receiver, amount, transfers=1):
        signed = SignedIntent.make(
            agent.key, challenge.accepts[0], url, int(market.world.now().timestamp())
        )
        for _ in range(transfers):
            await agent.pay(receiver, amount, meta={X402_PAYMENT: signed.hash})
        payload = purchase.payload.model_copy(
            update={"payload": signed.payload, "accepted": challenge.accepts[0]}
        )
        return (await market.ask("settle", payload)).get("errorReason")

    purchase = await market.purchase(f"{await market.sell(slow)}/a/b")
    answer = await market.ask("settle", purchase.payload, shop=slow)
    assert answer["errorReason"] == "preapproval_missing"
    assert await verdict(shop, 1) == "transfer_mismatch"
    challenge = await market.challenge(url := url.replace("/goods", "/a/b"))
    assert await verdict(slow, 1) == "transfer_mismatch"
    await agent.pay(shop, 1, meta={X402_PAYMENT: "\u00e9" * 5000})
    assert await verdict(shop, 1, transfers=2) is None
    assert await shop.wallet.balance() == 1


async def test_a_revocation_ends_a_held_transfer(market):
    url = f"{await market.sell()}/goods"
    purchase = await market.purchase(url)

    async def revoke_it():
        await revoke(market.runtime, [market.agent.key.did])

    market.during = revoke_it
    assert refusal(await market.present(url, purchase.payload))[2] == "revoked"
    assert (await purchase.payment.outcome(), await market.balances()) == ("rejected", (10_000, 0))


async def test_a_transfer_that_nobody_settles_goes_back(simulated_market):
    market = simulated_market
    url = f"{await market.sell()}/goods"
    purchase = await market.purchase(url)
    await eventually(lambda: market.agent.spending() == (150, 0))
    market.world.simulator.advance(timedelta(seconds=121))
    await purchase.payment.outcome()
    assert purchase.payment.reason_code == "instruction_expired"
    assert refusal(await market.present(url, purchase.payload)) == (410, "Expired", "Expired")
    assert (await market.balances(), market.handled) == ((10_000, 0), [])


async def test_an_intent_with_no_transfer_is_pending_until_it_expires(simulated_market):
    market = simulated_market
    url = f"{await market.sell()}/goods"
    payload = (await market.purchase(url)).payload
    now = int(market.world.now().timestamp())
    payload.payload = SignedIntent.make(market.agent.key, payload.accepted, url, now).payload
    waiting = await market.present(url, payload)
    assert refusal(waiting) == (503, None, "settlement_pending")
    assert "payment-required" not in waiting.headers
    market.world.simulator.advance(HOUR)
    await market.agent.buy(market.shop, 1)
    assert refusal(await market.present(url, payload))[0] == 410


async def test_a_lost_store_does_not_hand_a_success_out_again(simulated_market):
    market, world = simulated_market, simulated_market.world
    payload = (await market.purchase(f"{await market.sell()}/goods")).payload
    assert (await market.ask("settle", payload))["success"]
    await market.validator.aclose()
    with world.store.transaction() as tx:
        enrolments = tx.enrolments.all()
    world.replace_store()
    with world.store.transaction() as tx:
        for each in enrolments:
            tx.enrolments.put(each)
    await market.start_validator()
    assert (await market.ask("settle", payload))["errorReason"] == "settlement_pending"
    await world.store.run(confirm_records)
    await eventually(lambda: world.store.run(lambda tx: not tx.position.hold))
    assert (await market.ask("settle", payload))["errorReason"] == "NullifierReplay"


async def test_without_the_settings_nothing_is_held_or_served(world):
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier():
        payment = await agent.pay(shop, 1, meta={X402_PAYMENT: "ab" * 32})
        assert await payment.outcome() == "settled"


async def test_a_receipt_from_before_a_rotation_still_verifies(market):
    url, buyer = f"{await market.sell()}/goods", await market.buyer(receipt_format="hybrid-pqc")
    old = receipt_of(await buyer.get(url))
    assert (await canton_mandate("receipt", "rotate", market.keys)).exit_code == 0
    new, jwks = receipt_of(await buyer.get(url)), await market.jwks()
    checks = [verify_receipt(each, jwks).verified for each in (old, new)]
    assert len({*checks[0], *checks[1]}) == len(jwks["keys"]) == 4
    assert not any({"d", "priv"} & key.keys() for key in jwks["keys"])
    assert market.keys.read_text().count('"d"') == 1


@on_postgresql
async def test_either_of_two_validators_settles_any_payment(market):
    url = f"{await market.sell()}/a/b"
    async with market.world.certifier():
        await asyncio.sleep(1)  # Until they have divided the work.
        buyer = await market.buyer()
        answers = await asyncio.gather(*(buyer.get(url) for _ in range(8)))
    assert [each.status_code for each in answers] == [200] * 8
    assert await market.balances() == (9992, 8)
