"""Both directions with the stock Python and Node SDKs. The Node programs are in examples/node."""

import asyncio
from contextlib import asynccontextmanager
from pathlib import Path
from subprocess import PIPE

import httpx
import pytest
from fastapi import FastAPI, HTTPException, Response
from x402.http.utils import decode_payment_required_header, encode_payment_required_header

from tests.support.coin_world import CC
from tests.support.lost_answers import lossy_facilitator
from tests.support.nginx import nginx
from tests.support.programs import lacking, program
from tests.support.stock_sdk import stock_buyer, stock_shop
from tests.support.world import CHAIN, HOUR
from validator.sandbox.hosting import free_port, hosted
from validator.wallet import Key, Mandate, make_delegation, save_key, sign
from validator.x402 import (
    PaymentDeclined,
    PaymentMiddleware,
    SignaturePolicy,
    receipt_of,
    verify_receipt,
)
from validator.x402.receipts.keys import create_keys

EXAMPLES = Path(__file__).parents[2] / "examples" / "node"


@asynccontextmanager
async def node(script, *arguments):
    if not (EXAMPLES / "node_modules").is_dir():
        lacking("it needs `make node-sdk`")
    command = program("node"), EXAMPLES / script, *map(str, arguments)
    process = await asyncio.create_subprocess_exec(*command, stdout=PIPE)
    try:
        yield process
    finally:
        if process.returncode is None:
            process.terminate()
        await process.wait()


async def statuses_of_copies(market, url):
    """One payment is presented for another URL, twice at once for its own, and once more."""
    payload = (await market.purchase(url)).payload
    elsewhere = await market.present(f"{url}?other", payload)
    together = await asyncio.gather(market.present(url, payload), market.present(url, payload))
    later = await market.present(url, payload)
    return elsewhere.status_code, sorted(each.status_code for each in together), later.status_code


async def test_a_stock_python_buyer_pays_our_middleware(market, tmp_path):
    with nginx(tmp_path, await market.sell()) as origin:
        bought = await (await stock_buyer(market)).post(f"{origin}/goods", content="wheat")
        assert (bought.status_code, bought.json()) == (200, {"goods": "wheat"})
        assert await statuses_of_copies(market, f"{origin}/goods") == (402, [200, 409], 409)
    assert (await market.balances(), len(market.handled)) == ((9700, 300), 2)


async def test_our_buyer_pays_a_stock_python_merchant(market, tmp_path):
    with nginx(tmp_path, await stock_shop(market)) as origin:
        url = f"{origin}/goods"
        with pytest.raises(PaymentDeclined, match="no signature"):
            await (await market.buyer()).get(url)
        trusting = await market.buyer(signing={"signatures": SignaturePolicy()})
        assert (await trusting.get(url)).json() == {"goods": ""}
        assert await statuses_of_copies(market, url) == (402, [200, 402], 402)
    assert await market.balances() == (9700, 300)


async def test_our_buyer_pays_a_node_merchant_that_loses_an_answer_to_settle(market, tmp_path):
    save_key(market.shop.key, key := tmp_path / "shop.key")
    (validator, lost), port = await lossy_facilitator(market, 1), free_port()
    async with node("paid-api.js", key, validator, port) as merchant:
        assert b"Listening" in await merchant.stdout.readline()
        with nginx(tmp_path, f"http://127.0.0.1:{port}") as origin:
            buyer = await market.buyer(signing={"unsigned_origins": [origin]})
            bought = await buyer.get(f"{origin}/prices?q={'x' * 1000}")
            assert lost and (bought.status_code, bought.json()) == (200, {"wheat": "231.40"})
            assert verify_receipt(receipt_of(bought), await market.jwks()).core["amount"] == "200"
            assert await statuses_of_copies(market, f"{origin}/prices") == (402, [200, 402], 402)
    assert await market.balances() == (9600, 400)


async def test_a_node_buyer_pays_our_middleware_once_for_each_delivery(coins, tmp_path):
    create_keys(coins.folder / "receipt-keys.json")
    coins.configure(x402={"receipt_keys": "receipt-keys.json", "settle_seconds": 0.5})
    agent, merchant = await coins.agent("certifier"), Key.generate()
    shop, app, handled = await coins.person(key=merchant), FastAPI(), []
    delegation = make_delegation(
        controller=agent.owner.did,
        agent=agent.key.did,
        chain=CHAIN,
        max_per_transaction=20 * CC,
        max_daily_spend=2**100,
        valid_until=coins.now() + HOUR,
    )
    bundle = Mandate(agent.key.did, sign(agent.owner, delegation)).bundle()
    (bundle_file := tmp_path / "delegation.json").write_text(bundle.decode(), "utf-16")
    save_key(agent.key, key := tmp_path / "agent.key")

    @app.get("/wait")
    async def wait_for_the_slow_payment():
        return await coins.has(shop, 5)

    @app.get("/foreign")
    def ask_for_another_token():
        challenge.accepts[0].extra["instrumentId"]["admin"] = shop.party
        return Response(None, 402, {"payment-required": encode_payment_required_header(challenge)})

    @app.get("/{what}")
    async def sell(what: str):
        handled.append(what)
        coins.simulator.delay_finality(2.6 if what == "slow" else 0)
        if what == "broken":
            raise HTTPException(500)
        return what

    prices = {"/goods": "0.5", "/broken": "2", "/dear": "21", "/slow": "4"}
    app.add_middleware(PaymentMiddleware, key=merchant, validator=coins.url, prices=prices)
    expected = [
        ("/goods", '200 "goods"'),
        (f"/goods?q={'x' * 7000}", '200 "goods"'),
        ("/broken", "500 "),
        ("/dear", "per_transaction_exceeded"),
        ("/foreign", "another token"),
        ("/slow", "settlement_pending"),
        ("/wait", "200 true"),
        ("/slow", '200 "slow"'),
    ]
    async with coins.serving(), hosted(app) as upstream, httpx.AsyncClient() as http:
        header = (await http.get(f"{upstream}/goods")).headers["payment-required"]
        challenge = decode_payment_required_header(header)
        with nginx(tmp_path, upstream) as origin:
            urls = [origin + path for path, _ in expected]
            async with node("buying-agent.js", key, bundle_file, coins.url, *urls) as buyer:
                printed = (await buyer.communicate())[0].decode().splitlines()
    for (_, words), line in zip(expected, printed, strict=True):
        assert words in line
    assert handled == ["goods", "goods", "broken", "slow"]
    assert [await coins.coins_of(each.party) for each in (agent, shop)] == [95, 5]
    assert agent.spending() == (0, 5)
