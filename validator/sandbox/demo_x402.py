"""The x402 demo: an agent buys from a paid API, over real HTTP, and is refused over its limit."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

import httpx
from fastapi import FastAPI

from validator.api import EnrolmentRequest
from validator.ledger import ReferenceToken
from validator.operations.enrol import enroll
from validator.sandbox.demo import (
    CHAIN,
    DECIMALS,
    Exchange,
    Fact,
    Heading,
    Line,
    place,
    shown,
    stage,
    until_serving,
)
from validator.sandbox.hosting import free_port, hosted
from validator.wallet import Key, Mandate, ValidatorClient, Wallet, make_delegation, sign
from validator.x402 import (
    MandateClientScheme,
    PayingTransport,
    PaymentMiddleware,
    SignaturePolicy,
    receipt_of,
    refusal_of,
    verify_receipt,
)
from validator.x402.intents import read_header
from validator.x402.receipts import HYBRID
from validator.x402.receipts.keys import create_keys

_CEILING = 5000


class Market(NamedTuple):
    """An agent with funds and a delegation, and a shop that sells to it."""

    shop_url: str
    jwks: dict[str, object]
    mandate: Mandate
    validator: ValidatorClient
    wallet: Wallet
    till: Wallet


@asynccontextmanager
async def market(address: str | None = None, dar: bytes | None = None) -> AsyncIterator[Market]:
    api = f"127.0.0.1:{free_port()}"

    def settings(folder: Path) -> str:
        create_keys(folder / "receipt-keys.json")
        return f'api.address = "{api}"\nx402.receipt_keys = "receipt-keys.json"'

    owner, agent, shop, url = Key.generate(), Key.generate(), Key.generate(), f"http://{api}"
    limits = make_delegation(
        controller=owner.did,
        agent=agent.did,
        chain=CHAIN,
        max_per_transaction=_CEILING,
        max_daily_spend=12_000,
    )
    async with (
        stage(address, dar, settings) as runtime,
        ValidatorClient(url, agent) as as_agent,
        ValidatorClient(url, shop) as as_shop,
        hosted(_shop(url, shop)) as shop_url,
    ):
        token = ReferenceToken(runtime.ledger, runtime.settings.instrument_named(None), DECIMALS)
        buyer = await enroll(runtime, EnrolmentRequest(did=agent.did, controller=owner.did))
        seller = await enroll(runtime, EnrolmentRequest(did=shop.did))
        await asyncio.gather(token.mint(buyer.party, "100"), token.preapprove(seller.party))
        await until_serving(url)
        jwks = await as_agent.receipt_keys()
        wallet, till = await as_agent.wallet(runtime.ledger), await as_shop.wallet(runtime.ledger)
        yield Market(
            shop_url, jwks, Mandate(agent.did, sign(owner, limits)), as_agent, wallet, till
        )


async def play(address: str | None = None, dar: bytes | None = None) -> AsyncIterator[Line]:
    async with market(address, dar) as opened:
        yield Heading(f"An agent buys from a paid API, on {place(address)}")
        scheme = MandateClientScheme(
            opened.validator, opened.wallet, opened.mandate, receipt_format=HYBRID
        )
        transport = PayingTransport(scheme, wire := _Watched())
        async with httpx.AsyncClient(base_url=opened.shop_url, transport=transport) as http:
            async for line in _tell(opened, http, wire):
                yield line


def _shop(validator: str, key: Key) -> FastAPI:
    app = FastAPI()
    app.add_middleware(
        PaymentMiddleware,
        validator=validator,
        key=key,
        prices={"GET /prices": "0.50", "GET /history": "75"},
        signatures=SignaturePolicy(required=True),
    )
    app.get("/")(lambda: {"sells": ["/prices", "/history"]})
    app.get("/prices")(lambda: {"wheat": "231.40"})
    app.get("/history")(lambda: {"wheat": ["198.10", "231.40"]})
    return app


class _Watched(httpx.AsyncHTTPTransport):
    """Notes what really crosses the wire."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[Exchange] = []

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        response = await super().handle_async_request(request)
        payment = "with a signed payment" if "payment-signature" in request.headers else ""
        detail = response.headers.get("x-receipt-reject-reason", "")
        if response.is_success:
            detail = f"with a {response.headers['x-receipt-format']} receipt"
        elif not payment:
            [terms] = read_header(response.headers["payment-required"])["accepts"]
            detail = f"a signed challenge for {shown(int(terms['amount']))}"
        self.lines.append(Exchange(f"> GET {request.url.path} {payment}".strip()))
        self.lines.append(Exchange(f"< {response.status_code} {detail}"))
        return response

    def take(self) -> list[Exchange]:
        lines, self.lines = self.lines, []
        return lines


async def _tell(opened: Market, http: httpx.AsyncClient, wire: _Watched) -> AsyncIterator[Line]:
    yield Fact("The agent holds", shown(await opened.wallet.balance()))
    yield Fact("Its owner allows, per payment", shown(_CEILING))

    yield Heading("It buys today's prices")
    bought = await http.get("/prices")
    for line in *wire.take(), Exchange(f"  {bought.text}", bought.is_success):
        yield line

    yield Heading("It asks for more than it may pay")
    refusal = refusal_of(await http.get("/history"))
    is_over = bool(refusal and refusal.reason == "per_transaction_exceeded")
    for line in *wire.take(), Exchange(f"  {refusal}", is_over):
        yield line

    yield Heading("Anyone can verify the receipt, offline")
    report = verify_receipt(receipt_of(bought) or "", opened.jwks)
    yield Fact("It says that the agent paid", shown(int(report.core["amount"])))
    for check in report.verified:
        yield Exchange(f"verified: {check}")

    yield Heading("Where the money is")
    for name, holder, expected in ("Agent", opened.wallet, 9950), ("Shop", opened.till, 50):
        yield Fact(name, shown(units := await holder.balance()), units == expected)
