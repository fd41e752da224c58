"""Charging over HTTP in a token that has no gate."""

import httpx
import pytest
from fastapi import FastAPI, HTTPException

from validator.sandbox.hosting import hosted
from validator.wallet import Key
from validator.x402 import MandateClientScheme, PayingTransport, PaymentMiddleware
from validator.x402.receipts.keys import create_keys


@pytest.mark.parametrize("signing", ["joint", "certifier"])
async def test_the_validator_signs_only_once_the_merchant_settles(coins, signing):
    create_keys(coins.folder / "receipt-keys.json")
    coins.configure(x402={"receipt_keys": "receipt-keys.json"})
    agent, shop = await coins.agent(signing), await coins.person(key=(merchant := Key.generate()))
    app, during = FastAPI(), []

    @app.get("/{what}")
    async def sell(what: str):
        during.append((await coins.coins_of(shop.party), agent.spending()))
        if what == "broken":
            raise HTTPException(500)
        return what

    prices = {"/goods": "1.5", "/broken": "2", "/dear": "21"}
    app.add_middleware(PaymentMiddleware, key=merchant, validator=coins.url, prices=prices)
    async with coins.serving(), hosted(app) as url:
        await agent.connect()
        scheme = MandateClientScheme(agent.client, agent.wallet, agent.mandate)
        async with httpx.AsyncClient(transport=PayingTransport(scheme), timeout=60) as http:
            statuses = [(await http.get(url + path)).status_code for path in prices]
    assert statuses == [200, 500, 402] and during[0] == (0, (1.5, 0))
    assert await coins.has(shop, 1.5) and agent.spending() == (0, 1.5)
