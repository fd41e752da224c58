"""A world with a facilitator, a merchant and a buyer, all over real HTTP."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import httpx
from fastapi import BackgroundTasks, FastAPI, Request, Response
from x402.http.utils import decode_payment_required_header, encode_payment_signature_header

from tests.support.world import HOUR, Shop
from validator.sandbox.hosting import hosted
from validator.wallet import Key, Mandate, issue_grant
from validator.x402 import MandateClientScheme, MerchantAuth, PayingTransport, PaymentMiddleware
from validator.x402.intents import on_the_wire
from validator.x402.receipts.keys import create_keys

PRICES = {"/goods": "1.50", "/other": "1.50", "/dear": "50.01", "/a/*": "0.01"}
ACTION = {"action_type": "quote", "agent_id": "a", "scope": "caf\u00e9", "timestamp_ms": 1}


class Market:
    """`during` runs within the merchant's handler, between `/verify` and `/settle`."""

    @classmethod
    @asynccontextmanager
    async def open(cls, world, **settings):
        market = cls()
        market.world, market.handled, market.shipped, market.during = world, [], [], None
        market.keys = world.folder / "receipt-keys.json"
        create_keys(market.keys)
        world.configure(x402={"receipt_keys": str(market.keys), **settings})
        async with AsyncExitStack() as market.stack:
            market.agent, market.shop = await asyncio.gather(
                world.agent(daily=400), market.merchant()
            )
            market.validator = await market.enter(AsyncExitStack())
            await market.start_validator()
            market.http = await market.enter(httpx.AsyncClient(verify=False, timeout=90))
            yield market

    def enter(self, context):
        return self.stack.enter_async_context(context)

    async def start_validator(self):
        self.runtime = await self.validator.enter_async_context(self.world.serving())

    async def merchant(self, *, preapproved=True, key=None):
        key = key or Key.generate()
        party = (await self.world.enroll(key.did)).party
        if preapproved:
            await self.world.token.preapprove(party)
        return Shop(key, self.world.wallet(party))

    def app(self):
        app = FastAPI()

        @app.get("/free")
        def free():
            return "free"

        @app.api_route("/goods", methods=["GET", "POST", "HEAD"])
        @app.get("/other")
        @app.get("/dear")
        @app.api_route("/a/{rest:path}", methods=["GET", "POST"])
        async def goods(request: Request, response: Response, later: BackgroundTasks):
            self.handled.append(getattr(request.state, "payment_hash", None))
            later.add_task(self.shipped.append, self.handled[-1])
            response.set_cookie("a", "1"), response.set_cookie("b", "2")
            body = (await request.body()).decode()
            return (self.during and await self.during()) or {"goods": body}

        return app

    async def sell(self, shop=None, **options):
        """Serves the app with our middleware, and gives its URL."""
        options = {"validator": self.world.url, "prices": PRICES} | options
        (app := self.app()).add_middleware(
            PaymentMiddleware, key=(shop or self.shop).key, **options
        )
        return await self.enter(hosted(app))

    def grant(self, agent=None, **terms):
        agent = agent or self.agent
        usual = {
            "delegatee": agent.key.did,
            "cap_per_tx": 200,
            "cap_per_period": 300,
            "period": HOUR,
            "merchants": [self.shop.party],
            "currencies": ["urn:x402:currency:USDX"],
            "expires_at": self.world.now() + HOUR,
            "max_chain_length": 2,
        }
        return issue_grant(agent.owner, **usual | terms)

    async def scheme(self, agent=None, grant=None, **options):
        agent = agent or self.agent
        mandate = Mandate(agent.key.did, agent.delegation, agent.intent, grant=grant)
        validator = await self.world.client(agent.key)
        return MandateClientScheme(validator, agent.wallet, mandate, **options)

    async def buyer(self, agent=None, wire=None, signing=None, **options):
        wire = wire or httpx.AsyncHTTPTransport(verify=False)
        transport = PayingTransport(await self.scheme(agent, **options), wire, **signing or {})
        return await self.enter(httpx.AsyncClient(transport=transport))

    async def challenge(self, url):
        response = await self.http.get(url)
        return decode_payment_required_header(response.headers["payment-required"])

    async def purchase(self, url, agent=None, **options):
        """A held payment that has not been presented."""
        challenge = await self.challenge(url)
        return await (await self.scheme(agent, **options)).pay(challenge, challenge.accepts[0])

    def present(self, url, payload, **options):
        header = {"payment-signature": encode_payment_signature_header(payload)}
        return self.http.get(url, headers=header, **options)

    async def ask(self, route, payload, *, key=None, shop=None, terms=None):
        """The facilitator, as a merchant."""
        headers = MerchantAuth(self.world.url, (shop or self.shop).key).for_route(route)
        body = {
            "x402Version": 2,
            "paymentPayload": on_the_wire(payload),
            "paymentRequirements": on_the_wire(terms or payload.accepted),
        }
        headers |= {"Idempotency-Key": key} if key else {}
        answer = await self.http.post(f"{self.world.url}/x402/{route}", json=body, headers=headers)
        assert answer.status_code == 200, answer.text
        return answer.json()

    async def jwks(self):
        return (await self.http.get(f"{self.world.url}/.well-known/jwks.json")).json()

    async def balances(self):
        return await self.agent.wallet.balance(), await self.shop.wallet.balance()


def refusal(response):
    """The status, the draft's token and the precise reason."""
    token = response.headers.get("x-receipt-reject-reason")
    return response.status_code, token, response.json()["error"]


def priced(app, validator, key, prices, **options):
    app.add_middleware(PaymentMiddleware, validator=validator, key=key, prices=prices, **options)
    return app
