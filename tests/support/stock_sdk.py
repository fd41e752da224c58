"""A buyer and a shop that use the x402 SDK's own client and middleware."""

import asyncio

from x402 import x402Client, x402ResourceServer
from x402.http import FacilitatorConfig, HTTPFacilitatorClient, PaymentOption, RouteConfig
from x402.http.clients.httpx import x402HttpxClient
from x402.http.middleware.fastapi import payment_middleware

from tests.support.market import PRICES
from tests.support.world import CHAIN
from validator.sandbox.hosting import hosted
from validator.x402 import MandateServerScheme, MerchantAuth


async def stock_shop(market, validator=None, **route_options):
    url, shop = f"{validator or market.world.url}/x402", market.shop
    config = FacilitatorConfig(url=url, auth_provider=MerchantAuth(url, shop.key))
    facilitator = await market.enter(HTTPFacilitatorClient(config))
    server = x402ResourceServer(facilitator).register(CHAIN, MandateServerScheme(shop.key.did))
    routes = {
        route: RouteConfig(PaymentOption("mandate", shop.party, price, CHAIN), **route_options)
        for route, price in PRICES.items()
    }
    # It asks for `/supported` without yielding, and the validator is in this event loop.
    middleware = await asyncio.to_thread(payment_middleware, routes, server)
    (app := market.app()).middleware("http")(middleware)
    return await market.enter(hosted(app))


async def stock_buyer(market, **options):
    client = x402Client().register(CHAIN, await market.scheme(**options))
    client.set_spend_controls({"allowed_assets": [{"network": CHAIN, "asset": "USDX"}]})
    return await market.enter(x402HttpxClient(client, timeout=60))
