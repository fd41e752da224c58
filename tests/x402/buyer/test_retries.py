"""Buying twice with one idempotency key, over HTTP and through the MCP server."""

import asyncio
import json
from contextlib import suppress

import httpx
import pytest
from mcp import Client, StdioServerParameters

from tests.support.fork_server import python
from tests.support.mcp_server import TOKEN, command, is_listening, start
from tests.support.world import eventually
from validator.mcp import Tools
from validator.mcp.open_calls import Delivery
from validator.sandbox.hosting import free_port
from validator.wallet import IdempotencyConflict, Mandate
from validator.x402 import AlreadyPaid, refusal_of
from validator.x402.merchant.prices import PriceList

KEYED = {"extensions": {"idempotency_key": "order 1"}}


async def new_buyer(market, **options):
    """As in another process, with nothing in its memory."""
    market.agent.wallet = await (await market.world.client(market.agent.key)).wallet(
        market.world.ledger
    )
    return await market.buyer(**options)


async def test_another_process_collects_what_the_first_has_paid_for(market):
    url, grant = f"{await market.sell()}/goods", market.grant()

    async def hang_up():
        market.during = None
        first.cancel()
        await asyncio.sleep(0.1)

    market.during = hang_up
    first = asyncio.create_task((await new_buyer(market, grant=grant)).get(url, **KEYED))
    await asyncio.wait([first])
    response = await (await new_buyer(market, grant=grant)).get(url, **KEYED)
    assert (response.status_code, response.extensions["purchase"].is_resumed) == (200, True)
    again = await (await new_buyer(market, grant=grant)).get(url, **KEYED)
    assert (again.content, await market.balances()) == (response.content, (9850, 150))


async def test_a_key_whose_response_is_no_longer_kept_pays_nothing_more(market):
    url = f"{await market.sell(keep_seconds=0)}/goods"
    await (await new_buyer(market)).get(url, **KEYED)
    with pytest.raises(AlreadyPaid, match="nothing more was paid"):
        await (await new_buyer(market)).get(url, **KEYED)
    assert await market.balances() == (9850, 150)


async def test_buyers_at_the_same_moment_pay_once(market):
    url, buyers = f"{await market.sell()}/goods", [await new_buyer(market) for _ in range(3)]
    results = await asyncio.gather(*(b.get(url, **KEYED) for b in buyers))
    assert ([each.status_code for each in results], len(market.handled)) == ([200] * 3, 1)
    assert await market.balances() == (9850, 150)


async def test_the_method_the_url_and_the_body_are_among_the_terms(market):
    url, buyer = await market.sell(), await new_buyer(market)
    assert (await buyer.post(f"{url}/goods", content="a", **KEYED)).status_code == 200
    for method, path, body in (
        ("GET", "goods", "a"),
        ("POST", "goods?b", "a"),
        ("POST", "goods", ""),
    ):
        with pytest.raises(IdempotencyConflict, match=f"for POST url:.* for {method} url:"):
            await buyer.request(method, f"{url}/{path}", content=body, **KEYED)
    assert await market.balances() == (9850, 150)


async def test_a_repeat_of_a_refused_purchase_gets_the_same_refusal(market):
    url = f"{await market.sell()}/dear"
    for _ in range(2):
        response = await (await new_buyer(market)).get(url, **KEYED)
        assert refusal_of(response).reason == "per_transaction_exceeded"


async def test_tools_pay_once_with_a_key_and_again_without_one(market):
    agent, url = market.agent, await market.sell()
    validator = await market.world.client(agent.key)
    wallet, mandate = (
        await validator.wallet(market.world.ledger),
        Mandate(agent.key.did, agent.delegation),
    )
    tools = await market.enter(Tools(validator, wallet, mandate, market.grant(), [url]))
    calls = {
        "make_payment": {"merchant": market.shop.party, "amount": "1"},
        "fetch_paid_url": {"url": f"{url}/a/b", "max_price": "1"},
    }
    for name, given in calls.items():
        keyed = given | {"idempotency_key": name}
        results = [(await tools.call(name, each)).content for each in (keyed, keyed, given, given)]
        assert len({each["payment_id"] for each in results}) == 3
        assert ["note" in each for each in results] == [False, True, False, False]
    other = calls["make_payment"] | {"amount": "2", "idempotency_key": "make_payment"}
    assert (await tools.call("make_payment", other)).content[
        "refused"
    ] == "idempotency_key_conflict"
    assert await market.balances() == (9994, 6)


async def test_a_resumed_call_reports_its_payment_although_the_price_has_changed(
    market, monkeypatch
):
    agent, url = market.agent, await market.sell()
    validator = await market.world.client(agent.key)
    wallet, mandate = (
        await validator.wallet(market.world.ledger),
        Mandate(agent.key.did, agent.delegation),
    )
    tools = await market.enter(Tools(validator, wallet, mandate, market.grant(), [url]))
    given, lost = {"url": f"{url}/a/b", "max_price": "2"}, Delivery()
    await tools.call("fetch_paid_url", given, lost)
    for price in "0.02", "0.03":
        lost.abandon()
        monkeypatch.setattr(PriceList, "of", lambda *_, price=price: price)
        resumed = await tools.call("fetch_paid_url", given, lost := Delivery())
        assert (resumed.is_error, resumed.content["paid"]) == (False, "1")
    assert await market.balances() == (9999, 1)


def has_sent(market):
    return market.world.simulator._participant._in_flight


async def test_a_cancelled_call_is_resumed_and_the_server_lives_on(simulated_market):
    market, simulator = simulated_market, simulated_market.world.simulator
    arguments, environment = command(market, market.grant())
    given = {"merchant": market.shop.party, "amount": "7"}
    server = StdioServerParameters(command=python(), args=arguments, env=environment)
    async with Client(server) as client:
        await client.call_tool("make_payment", given | {"amount": "1"})
        simulator.delay_finality(0.5)
        call = asyncio.create_task(client.call_tool("make_payment", given))
        await eventually(lambda: has_sent(market))
        call.cancel()
        await asyncio.wait([call])
        simulator.delay_finality(0)
        results = [await client.call_tool("make_payment", given) for _ in range(2)]
    assert ["note" in each.structured_content for each in results] == [True, False]
    assert await market.balances() == (9985, 15)


async def test_a_call_is_resumed_after_a_kill_a_hang_up_or_a_late_cancellation(simulated_market):
    market, simulator = simulated_market, simulated_market.world.simulator
    url = f"http://127.0.0.1:{(port := free_port())}/mcp"
    arguments, environment = command(market, market.grant(), f"--port={port}")
    headers = {"authorization": f"Bearer {TOKEN}", "accept": "application/json, text/event-stream"}

    async def serve():
        process = await start(market, *arguments, env=environment)
        await eventually(lambda: is_listening(market, url))
        return process

    def post(method, params, **id):
        message = {"jsonrpc": "2.0", "method": method, "params": params, **id}
        return market.http.post(url, json=message, headers=headers)

    async def pay(amount):
        given = {"merchant": market.shop.party, "amount": amount}
        answer = await post("tools/call", {"name": "make_payment", "arguments": given}, id=amount)
        return json.loads(answer.json()["result"]["content"][0]["text"])

    async def interrupted(amount, interrupt):
        simulator.delay_finality(0.5)
        call = asyncio.create_task(pay(amount))
        await eventually(lambda: has_sent(market))
        interrupt(call)
        with suppress(asyncio.CancelledError, httpx.TransportError):
            await call
        simulator.delay_finality(0)

    process = await serve()
    await pay("1")
    own = dict(headers)
    client = {
        "protocolVersion": "2025-06-18",
        "capabilities": {},
        "clientInfo": {"name": "b", "version": "1"},
    }
    headers["mcp-session-id"] = (await post("initialize", client, id=0)).headers["mcp-session-id"]
    await post("tools/list", {}, id="1")  # Another client, with the same request id.
    headers = own
    await post("notifications/cancelled", {"requestId": "1"})
    await interrupted("10", lambda call: call.cancel())
    assert ["note" in await pay(each) for each in ("1", "10")] == [True, True]
    await interrupted("100", lambda _: process.kill())
    await serve()
    assert ["note" in await pay(each) for each in ("100", "1")] == [True, False]
    assert await market.balances() == (9888, 112)
