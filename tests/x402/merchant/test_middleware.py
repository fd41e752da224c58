"""Our middleware and transport: one payment, one response, whatever goes wrong."""

import asyncio
import base64
import json

import httpx
import pytest
from fastapi import Response

from tests.support.lost_answers import lossy_facilitator
from tests.support.market import refusal
from tests.support.world import eventually
from validator.mandates import Malformed
from validator.mandates.actions import action_ref, pseudonym
from validator.wallet import Key
from validator.x402 import (
    PaymentDeclined,
    PaymentMiddleware,
    receipt_of,
    refusal_of,
    verify_receipt,
)
from validator.x402.intents import on_the_wire
from validator.x402.merchant.prices import PriceList

ACTION = {"action_type": "quote", "agent_id": "a", "scope": "cafe\u0301", "timestamp_ms": 1}


async def test_a_purchase_has_its_headers_and_a_receipt_that_names_no_payer(market):
    url, agent = await market.sell(), market.agent
    challenge = await market.http.get(f"{url}/goods")
    assert 'hybrid-pqc, classical-es256k"' in challenge.headers["x-payment-options"]
    bought = await (await market.buyer()).post(
        f"{url}/goods", content="order", extensions={"action": ACTION}
    )
    assert (bought.json(), dict(bought.cookies)) == ({"goods": "order"}, {"a": "1", "b": "2"})
    assert bought.headers["x-receipt-format"] == "classical-es256k"
    assert bought.headers["cache-control"] == "private"

    normal = ACTION | {"scope": "caf\u00e9"}
    core = verify_receipt(receipt_of(bought), await market.jwks(), action=normal).core
    answer = json.loads(base64.b64decode(bought.headers["payment-response"]))
    assert core["payer_pseudonym"] == answer["payer"] == pseudonym(agent.key.did)
    assert base64.urlsafe_b64decode(core["action_ref"] + "=") == action_ref(normal)
    with market.world.store.transaction() as tx:
        stored = tx.instructions.get(
            tx.payments.find(agent.party, core["payment_hash"]).instruction
        )
    assert (core["transaction"], core["verdict_hash"]) == (stored.ended_by, stored.certification)
    said = json.dumps([core, answer, dict(bought.headers)])
    assert agent.key.did[8:] not in said and agent.party.partition("::")[0] not in said
    assert market.handled == await eventually(lambda: market.shipped) == [core["payment_hash"]]


async def test_ten_requests_with_one_payment_get_one_response(market):
    """Through two merchant processes, which share nothing but the facilitator."""
    urls = [await market.sell(public_url="https://shop.example") for _ in range(2)]
    purchase = await market.purchase(f"{urls[0]}/goods")
    answers = await asyncio.gather(
        *(market.present(f"{url}/goods", purchase.payload) for url in urls * 5)
    )
    refused = [each for each in answers if each.status_code != 200]
    assert [refusal(each) for each in refused] == [(409, "NullifierReplay", "NullifierReplay")] * 9
    assert not any("payment-response" in each.headers for each in refused)
    assert len(market.handled) <= 2 and len(await eventually(lambda: market.shipped)) == 1
    assert await market.balances() == (9850, 150)


@pytest.mark.parametrize("losses", [1, 2], ids=["retried by the merchant", "by the buyer"])
async def test_a_lost_answer_to_settle_is_given_again(market, losses, monkeypatch):
    monkeypatch.setattr("validator.x402.merchant.facilitator_client._PAUSES", (0, 0))
    facilitator, lost = await lossy_facilitator(market, losses)
    bought = await (await market.buyer()).get(f"{await market.sell(validator=facilitator)}/goods")
    answer = json.loads(base64.b64decode(bought.headers["payment-response"]))
    assert (bought.status_code, answer["success"], [answer] * losses) == (200, True, lost)
    assert await market.balances() == (9850, 150)


@pytest.mark.parametrize("finality", [0, 1.2], ids=["at once", "later than /settle waits"])
async def test_a_commit_whose_reply_times_out_asks_for_no_second_payment(
    simulated_market, finality
):
    market, statuses = simulated_market, []

    async def lose_the_reply():
        market.world.simulator.delay_finality(finality)
        market.world.simulator.drop_answers(1)

    class Noting(httpx.AsyncHTTPTransport):
        async def handle_async_request(self, request):
            statuses.append((response := await super().handle_async_request(request)).status_code)
            return response

    market.during = lose_the_reply
    await (await market.buyer(wire=Noting(verify=False))).get(f"{await market.sell()}/goods")
    assert statuses == [402, *[503] * bool(finality), 200]
    assert await market.balances() == (9850, 150)


async def test_an_agent_that_withdraws_after_verify_gets_no_goods(market):
    url = f"{await market.sell()}/goods"
    purchase = await market.purchase(url)
    market.during = lambda: market.agent.wallet.withdraw(purchase.payment.id)
    answer = await market.present(url, purchase.payload)
    assert refusal(answer) == (402, "PaymentRequired", "transfer_withdrawn")
    assert (len(market.handled), market.shipped, answer.cookies.get("a")) == (1, [], None)
    assert await market.balances() == (10_000, 0)


async def test_a_handler_that_fails_costs_nothing(market):
    async def crash():
        raise RuntimeError("out of stock")

    async def refuse():
        return Response(status_code=404)

    url, buyer = await market.sell(), await market.buyer()

    async def move():
        return Response(status_code=302, headers={"location": "other"})

    for market.during, status in (crash, 500), (refuse, 404), (move, 302):
        assert (await buyer.get(f"{url}/goods")).status_code == status
        assert await market.balances() == (10_000, 0)
    market.during = None
    assert (await buyer.get(f"{url}/goods/")).status_code == 307
    await eventually(lambda: market.agent.spending() == (0, 0))
    assert market.shipped == []


@pytest.mark.parametrize("after", [0, 0.2], ids=["before it settles", "while it settles"])
async def test_a_request_that_is_cancelled_and_repeated_pays_once(simulated_market, after):
    market = simulated_market
    url, buyer = f"{await market.sell()}/goods", await market.buyer()

    async def hang_up():
        market.during = None
        market.world.simulator.delay_finality(0.35)
        asyncio.get_running_loop().call_later(after, first.cancel)
        await asyncio.sleep(0.1)

    market.during, first = hang_up, asyncio.create_task(buyer.get(url))
    await asyncio.wait([first])
    assert (await buyer.get(url)).status_code == 200
    assert (await market.balances(), len(await eventually(lambda: market.shipped))) == (
        (9850, 150),
        1,
    )


async def test_plain_transfers_and_purchases_draw_on_one_daily_limit(market):
    url, buyer = f"{await market.sell()}/goods", await market.buyer()
    assert await market.agent.buy(market.shop, 200) == "settled"
    assert (await buyer.get(url)).status_code == 200
    over = await buyer.get(url)
    assert refusal(over) == (402, "PaymentRequired", "daily_limit_exceeded")
    assert refusal_of(over).reason == "daily_limit_exceeded"
    assert await market.agent.buy(market.shop, 51) == "daily_limit_exceeded"
    assert await market.agent.buy(market.shop, 50) == "settled"


async def test_each_refusal_has_its_status_and_token(market):
    url = await market.sell(timeout_seconds=600)
    payload = (await market.purchase(f"{url}/goods")).payload

    def edited(change):
        change(members := json.loads(json.dumps(on_the_wire(payload))))
        return json.dumps(members)

    def with_intent(**members):
        return edited(lambda each: each["payload"]["intent"].update(members))

    def wanting(**info):
        return edited(lambda each: each["extensions"]["receipt-format"]["info"].update(info))

    malformed, invalid = [400, *["MalformedClaim"] * 2], [422, *["StructuralInvalid"] * 2]
    for text, expected in (
        ("{", malformed),
        ("[" * 100, malformed),
        (with_intent(issued_at=1.0), malformed),
        (with_intent(resource="e\u0301"), malformed),
        (with_intent().replace('"nonce"', '"nonce": "", "nonce"'), malformed),
        (with_intent(nonce="00"), invalid),
        (with_intent(surplus=1), invalid),
        (wanting(required="yes"), invalid),
        (with_intent(issued_at=1), [402, "PaymentRequired", "payer_unproven"]),
        (with_intent(payer=Key.generate().did), [402, "PaymentRequired", "payer_unproven"]),
        (
            wanting(receipt_format="stark-vauban-pay-v1", required=True),
            [402, *["UnsupportedReceiptFormat"] * 2],
        ),
    ):
        header = {"payment-signature": base64.b64encode(text.encode()).decode()}
        assert list(refusal(await market.http.get(f"{url}/goods", headers=header))) == expected
    elsewhere = await market.present(f"{url}/other", payload)
    assert refusal(elsewhere) == (402, "PaymentRequired", "terms_mismatch")
    assert market.handled == []

    header = {"payment-signature": base64.b64encode(wanting(receipt_format="new").encode())}
    downgraded = await market.http.get(f"{url}/goods", headers=header)
    assert downgraded.headers["x-receipt-format"] == "classical-es256k"


async def test_no_spelling_of_a_paid_route_is_free_and_the_buyer_keeps_its_own_limits(market):
    url = await market.sell(prices={"GET /goods": "1.50", "/a/*": "0.01"})
    for target in "/goods", "/%67oods", "/goods?x", "/a%2Fb", "/a/%0A", "/a/%3F", "/a/%ff":
        assert (await market.http.get(url + target)).status_code == 402, target
    assert (await market.http.head(f"{url}/goods")).status_code == 402
    assert (await market.http.get(f"{url}/free")).json() == "free"
    for limit, message in ({"max_price": 149}, "over 149"), ({"merchants": []}, "not one of"):
        with pytest.raises(PaymentDeclined, match=message):
            await (await market.buyer(**limit)).get(f"{url}/goods")
    challenge, scheme = await market.challenge(f"{url}/goods"), await market.scheme()
    for change, message in (
        ({"pay_to": market.agent.party}, "not the party"),
        ({"network": "canton:other"}, "does not take"),
        ({"amount": "0150"}, "leading zeros"),
    ):
        with pytest.raises(PaymentDeclined, match=message):
            await scheme.pay(challenge, challenge.accepts[0].model_copy(update=change))
    assert (market.handled, await market.agent.wallet.under_way()) == ([], [])


@pytest.mark.parametrize("price", [0.5, 1, "$1", "0", "", "1,50"])
def test_a_price_that_is_not_exact_text_is_refused_at_once(price):
    with pytest.raises(Malformed):
        PaymentMiddleware(None, validator="http://[::1]", key=Key.generate(), prices={"/": price})


@pytest.mark.parametrize(
    ("route", "charged", "free"),
    [
        ("GET /items/{id}", ["/items/7", "/items/7/", "/items/\n"], ["/items", "/items/7/x"]),
        ("/items/:id/x", ["/items/7/x"], ["/items/x"]),
        ("GET /p/", ["/p", "/p/", "/p\n"], ["/pq"]),
        ("/", ["/"], ["/a"]),
        ("/caf\u00e9/*", ["/caf\u00e9", "/caf\u00e9/a/b"], ["/caf\u00e9s"]),
        ("/a/{x:path}/b", ["/a//b", "/a/1/2/b"], ["/a/1"]),
        ("POST /p", [], ["/p"]),
    ],
)
def test_routes_match_as_the_app_matches_them(route, charged, free):
    prices = PriceList({route: "1"})
    assert [path for path in charged + free if prices.of("GET", path)] == charged


@pytest.mark.parametrize("route", ["GET p", "GET,POST /p", "/p ", "get /p", "/p?q=1", "/{a"])
def test_a_route_that_could_match_nothing_is_refused(route):
    with pytest.raises(Malformed, match="not a route"):
        PriceList({route: "1"})
