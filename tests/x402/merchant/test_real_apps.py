"""Ways in which Starlette and FastAPI reach a handler, or go on after it, without our seeing it."""

import asyncio
from contextlib import suppress

import httpx
import pytest
from fastapi import FastAPI
from fastapi.responses import JSONResponse, StreamingResponse
from starlette.background import BackgroundTask
from starlette.staticfiles import StaticFiles
from x402.http.utils import decode_payment_required_header, encode_payment_signature_header

from tests.support.market import priced
from validator.sandbox.hosting import hosted
from validator.x402 import PaymentMiddleware


async def cost(market, url, line, **headers):
    """The units that are asked for a target which is sent as it is written, or else the status."""
    method, target = line.split()
    answer = await market.http.request(method, url, headers=headers, extensions={"target": target})
    if answer.status_code != 402:
        return f"status {answer.status_code}"
    return int(decode_payment_required_header(answer.headers["payment-required"]).accepts[0].amount)


async def test_no_spelling_makes_goods_free_or_cheaper(market, tmp_path):
    (folder := tmp_path / "public").mkdir()
    for name in "dear.pdf", "index.html", "a;b.csv":
        (folder / name).write_text("goods")
    app, tenant = FastAPI(), FastAPI()
    app.mount("/files", StaticFiles(directory=folder))
    app.mount("/site", StaticFiles(directory=folder, html=True))
    app.api_route("/items/{id}", methods=["GET", "POST"])(lambda id: "goods")
    tenant.api_route("/hosted", methods=["GET", "POST"])(lambda: "goods")
    app.host("127.0.0.1", tenant)
    dear = "/files/dear.pdf", "/site/index.html", "/site/{name}.csv", "GET /items/7", "GET /hosted"
    prices = dict.fromkeys(dear, "5") | {"/files/*": "0.01", "/items/*": "0.01"}
    prices |= {"/n/{id:int}": "0.01", "/n/a": "0.01", "/n/{name}": "5"}
    prices |= {"POST /m": "0.01", "DELETE /m": "5"}
    url = await market.enter(hosted(priced(app, market.world.url, market.shop.key, prices)))
    expected = {
        "GET /site/../public/index.html": "status 400",
        "GET /files/%2e%2e/public/dear.pdf": "status 400",
        **dict.fromkeys(["GET /files//dear.pdf", "GET /files/./dear.pdf", "GET /site/"], 500),
        **dict.fromkeys(["GET /site//a;b.csv", "GET /items/07", "GET /items/+7.0"], 500),
        **dict.fromkeys(["POST /items/7", "POST /hosted", "GET /n/b", "GET /n/A"], 500),
        **dict.fromkeys(["GET /n/a%2Fb", "PURGE /m"], 500),
        **dict.fromkeys(["GET /files/other", "GET /items/70", "GET /n/1", "GET /n/a/"], 1),
        "POST /m": 1,
        "GET /site/dear.pdf": "status 200",
    }
    assert {line: await cost(market, url, line) for line in expected} == expected
    assert await cost(market, url, "POST /m", **{"x-http-method-override": "DELETE"}) == 500


async def test_no_prefix_makes_goods_free(market):
    options = {"validator": market.world.url, "key": market.shop.key}
    (rooted := market.app()).root_path = "/api"
    wrapped = PaymentMiddleware(rooted, prices={"/goods": "1"}, **options)
    (outer := FastAPI()).mount("/api", priced(market.app(), prices={"/api/goods": "1"}, **options))

    async def behind_a_proxy(scope, receive, send):  # As with uvicorn's --root-path.
        if scope["type"] == "http":
            scope |= {"root_path": "/shop", "path": f"/shop{scope['path']}"}
        await outer(scope, receive, send)

    urls = [await market.enter(hosted(each)) for each in (wrapped, behind_a_proxy)]
    assert [await cost(market, url, "GET /api/goods") for url in urls] == [100, 100]


@pytest.mark.parametrize("ending", ["pays", "withdraws", "hangs up"])
@pytest.mark.parametrize("has_middleware", [False, True])
async def test_a_background_task_waits_for_the_payment(market, has_middleware, ending):
    app, earned, is_streaming, has_ended = FastAPI(), [], asyncio.Event(), asyncio.Event()

    async def ship():
        earned.append("begun")
        earned.append(await market.shop.wallet.balance())

    async def endless():
        yield b"goods"
        is_streaming.set()
        await asyncio.Event().wait()

    @app.get("/goods")
    async def goods():
        if ending == "hangs up":
            return StreamingResponse(endless(), background=BackgroundTask(ship))
        if ending == "withdraws":
            await market.agent.wallet.withdraw(purchase.payment.contract_id)
        return JSONResponse("goods", background=BackgroundTask(ship))

    if has_middleware:
        app.middleware("http")(lambda request, call_next: call_next(request))
    priced(app, market.world.url, market.shop.key, {"/goods": "1"})

    async def watched(scope, receive, send):
        # A server of this version of ASGI reports a lost connection only through `receive`.
        await app(scope | {"asgi": {"version": "3.0", "spec_version": "2.3"}}, receive, send)
        if b"payment-signature" in dict(scope.get("headers", ())):
            has_ended.set()

    purchase = await market.purchase(url := f"{await market.enter(hosted(watched))}/goods")
    header = {"payment-signature": encode_payment_signature_header(purchase.payload)}
    async with httpx.AsyncClient(verify=False, timeout=30) as http:
        asking = asyncio.create_task(http.get(url, headers=header))
        if ending == "hangs up":
            await is_streaming.wait()
            asking.cancel()
        with suppress(asyncio.CancelledError):
            await asking
    await asyncio.wait_for(has_ended.wait(), 10)
    assert earned == (["begun", 100] if ending == "pays" else [])
