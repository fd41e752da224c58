"""Whatever reaches a priced handler has paid, and a price that cannot work stops the app."""

import asyncio
import logging
from decimal import Decimal

import pytest
import uvicorn
from fastapi import APIRouter, FastAPI, WebSocket
from starlette.middleware.cors import CORSMiddleware
from x402.schemas import AssetAmount

from tests.support.market import priced
from validator.mandates import Malformed
from validator.sandbox.hosting import free_port, hosted
from validator.wallet import Key
from validator.x402.merchant.prices import PriceList


async def starts(app):
    server = uvicorn.Server(uvicorn.Config(app, port=free_port(), ws="none", log_config=None))
    server.config.load()
    lifespan = server.config.lifespan_class(server.config)
    await lifespan.startup()
    if not lifespan.should_exit:
        await lifespan.shutdown()
    return not lifespan.should_exit


@pytest.mark.parametrize(
    "route",
    [
        *("/f/<int:id>", "/f/<id>", "/f/:rest(.*)", "/f/:id+", "/f/:item-id", "/f/.*", "/f/.+"),
        *("/f/[[...slug]]", "/f/{id:slug}", r"/f/(\d+)", "/f/a|b", "/f/$id", "^/f$"),
    ],
)
def test_another_frameworks_pattern_is_refused(route):
    with pytest.raises(Malformed, match="not a route"):
        PriceList({route: "1"})


@pytest.mark.parametrize("route", ["/f/[item-id]", "/f/[...slug]", "* /f/**", "*", "/f/%37"])
def test_a_pattern_that_is_understood_charges_every_spelling(route):
    prices = PriceList({route: "1"})
    spellings = "/f/7", "//f//7", "/x/../f/./7", "/F/7", "/f;v=1/7", "/f\\7"
    assert [path for path in spellings if not prices.of("GET", path)] == []


@pytest.mark.parametrize(
    ("prices", "options", "cause"),
    [
        ({"/f/<id>": "1"}, {}, "is not a route"),
        ({"/goods": "$0.01"}, {}, "is in dollars"),
        ({"/goods": "1"}, {"public_url": "shop.example"}, "public_url is a URL"),
        ({"/goods": "1"}, {"max_body_bytes": 0}, "max_body_bytes is a whole number"),
        ({"/goods": "0.001"}, {}, "the price of /goods"),
        ({"/goods": "1 EURX"}, {}, "the price of /goods"),
    ],
)
async def test_what_can_never_work_stops_the_start(market, caplog, prices, options, cause):
    assert not await starts(priced(FastAPI(), market.world.url, market.shop.key, prices, **options))
    assert cause in caplog.text


async def test_it_starts_without_its_validator_and_warns_of_a_route_that_the_app_lacks(caplog):
    app, router = FastAPI(), APIRouter(prefix="/v1")
    router.get("/items/{id}")(lambda id: id)
    app.include_router(router)
    app.mount("/files", lambda *_: None)
    prices = dict.fromkeys(
        ["/v1/items/:id", "/v1/*", "/files/a", "POST /v1/items/{id}", "/item"], "1"
    )
    with caplog.at_level(logging.WARNING):
        assert await starts(priced(app, f"http://127.0.0.1:{free_port()}", Key.generate(), prices))
    warned = [each.args[0] for each in caplog.records if "matches none" in each.msg]
    assert warned == ["POST /v1/items/{id}", "/item"]


async def test_the_sdks_ways_to_write_a_price(market):
    prices = {
        "/a/1": "$1.50",
        "/a/2": Decimal("1.5"),
        "/a/3": AssetAmount(amount="150", asset="USDX"),
        "/a/4": {"amount": "150", "asset": "USDX"},
    }
    url = await market.sell(prices=prices, dollar="USDX")
    assert {(await market.challenge(url + each)).accepts[0].amount for each in prices} == {"150"}


async def test_no_method_or_protocol_reaches_a_priced_handler(market):
    app, reached = FastAPI(), []
    app.api_route("/goods", methods=["GET", "POST", "OPTIONS"])(lambda: reached.append(1))
    app.put("/goods")(lambda: "another handler")

    @app.websocket("/goods")
    async def live(socket: WebSocket):
        reached.append(await socket.accept())

    url = await market.enter(
        hosted(priced(app, market.world.url, market.shop.key, {"GET /goods": "1"}))
    )
    for method in "POST", "OPTIONS", "PURGE":
        assert (await market.http.request(method, f"{url}/goods")).status_code == 402
    disguised = await market.http.put(f"{url}/goods", headers={"X-HTTP-Method-Override": "get"})
    asking = {"origin": "https://ui.example", "access-control-request-method": "GET"}
    preflight = await market.http.options(f"{url}/goods", headers=asking)
    free = await market.http.put(f"{url}/goods")
    assert [each.status_code for each in (disguised, preflight, free)] == [402, 204, 200]

    sent = asyncio.Queue()
    scope = {"type": "websocket", "path": "/goods", "headers": [], "query_string": b""}
    await app(scope, asyncio.Queue().get, sent.put)
    assert (sent.get_nowait()["type"], reached) == ("websocket.close", [])


async def test_a_browser_gets_the_apps_own_cors_rules(market):
    app, site = market.app(), {"origin": "https://ui.example"}
    app.add_middleware(CORSMiddleware, allow_origins=[site["origin"]], allow_headers=["*"])
    priced(app, market.world.url, market.shop.key, {"/goods": "1"})
    url, allowed = f"{await market.enter(hosted(app))}/goods", "access-control-allow-origin"
    asking = site | {"access-control-request-method": "GET"}
    for answer in (
        await market.http.options(url, headers=asking),
        challenge := await market.http.get(url, headers=site),
        await (await market.buyer()).get(url, headers=site),
    ):
        assert answer.headers[allowed] == site["origin"]
    assert "payment-required" in challenge.headers["access-control-expose-headers"]
    assert allowed not in (await market.http.get(url, headers={"origin": "https://x"})).headers
