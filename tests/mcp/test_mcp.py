"""The real command, with the SDK's own client."""

import asyncio
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import httpx2
import pytest
from fastapi import Response
from mcp import Client, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client

from tests.support.coin_world import CC
from tests.support.fork_server import python
from tests.support.mcp_server import TOKEN, command, is_listening, start
from tests.support.world import HOUR, eventually
from validator.mandates.actions import FELT_PRIME
from validator.mcp import Tools
from validator.sandbox.hosting import free_port
from validator.wallet import Mandate, WalletError, issue_grant, save_key

ROOT = Path(__file__).parents[2]


async def test_a_model_gets_a_grant_buys_and_is_stopped(market):
    world, port, said = market.world, free_port(), []
    save_key(market.shop.key, key := world.folder / "shop.key")
    example = ROOT / "examples/paid_api.py"
    await start(market, example, key, world.url, str(port), stdout=asyncio.subprocess.DEVNULL)
    shop, other = f"http://127.0.0.1:{port}", await market.sell()
    root = market.grant(max_chain_length=3, cap_per_tx=4000, cap_per_period=4000)
    arguments, environment = command(market, root, f"--allow={shop}")
    async with Client(
        StdioServerParameters(command=python(), args=arguments, env=environment)
    ) as client:

        async def call(name, **given):
            said.append(result := await client.call_tool(name, given))
            assert result.is_error == ("refused" in result.structured_content)
            return result.structured_content

        assert len((await client.list_tools()).tools) == 6
        await eventually(lambda: is_listening(market, shop))
        grant = await call("request_delegation_grant", cap_per_tx="100", cap_per_period="120")
        under = {"grant_hash": grant["grant_hash"]}
        bought = await call("fetch_paid_url", url=f"{shop}/prices", max_price="50", **under)
        assert (bought["body"], bought["paid"]) == ('{"wheat":"231.40"}', "50")
        for receipt in bought["receipt"], bought["payment_hash"]:
            assert (await call("verify_receipt", receipt=receipt))["core"]["amount"] == "50"
        paid = await call("make_payment", merchant=market.shop.key.did, amount="30", **under)
        assert paid["state"] == "settled"

        over = await call("fetch_paid_url", url=f"{shop}/history", max_price="9999", **under)
        assert (over["refused"], over["you_may_still"]["remaining"]) == ("grant_cap_exceeded", "40")
        wider = {"cap_per_tx": "1", "cap_per_period": "1"}
        for name, given, reason in (
            (
                "make_payment",
                {"merchant": market.shop.party, "amount": "41", **under},
                "grant_period_exceeded",
            ),
            (
                "make_payment",
                {"merchant": world.admin, "amount": "1"},
                "grant_merchant_not_allowed",
            ),
            ("fetch_paid_url", {"url": f"{shop}/prices", "max_price": "49"}, "declined"),
            ("fetch_paid_url", {"url": f"{other}/goods", "max_price": "999"}, "host_not_allowed"),
            (
                "fetch_paid_url",
                {"url": f"{shop}@{other[7:]}/goods", "max_price": "999"},
                "invalid_arguments",
            ),
            ("request_delegation_grant", wider | {"cap_per_tx": "4001"}, "beyond_authority"),
            (
                "request_delegation_grant",
                wider | {"allowed_merchants": [world.admin]},
                "beyond_authority",
            ),
            ("remaining_budget", {"grant_hash": "0" * 64}, "unknown_grant"),
            ("verify_receipt", {"receipt": "e30"}, "invalid_receipt"),
        ):
            assert (await call(name, **given))["refused"] == reason, given
        for given in (
            *({"cap_per_tx": bad} for bad in (2, 2.0, "2.0", "0x2", "02", "-2", str(2**256))),
            *({"period_seconds": bad} for bad in (2.0, "2", True)),
            {"allowed_currencies": '["USDX"]'},
            {"allowed_merchants": ["e\u0301"]},
            {"delegation_nonce": str(FELT_PRIME)},
        ):
            answer = await call("request_delegation_grant", **wider | given)
            assert answer["refused"] == "invalid_arguments", given

        longer = await call("request_delegation_grant", **wider, lifetime_seconds=7200)
        assert longer["expires_at"] == root.leaf.end.text

        await (await world.client(market.agent.owner)).revoke_grant(root)
        after = await call("fetch_paid_url", url=f"{shop}/prices", max_price="50", **under)
        assert (after["refused"], after["you_may_still"]["remaining"]) == ("GrantRevoked", "0")
    assert (await market.balances(), market.handled) == ((9920, 80), [])
    assert market.agent.key.seed.hex() not in repr(said)


def with_a_repeated_key(market):
    arguments = {"merchant": market.shop.party, "amount": "1", "AGAIN": "200"}
    call = {"name": "make_payment", "arguments": arguments}
    message = {"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": call}
    return json.dumps(message).replace("AGAIN", "amount").encode()


async def test_stdio_refuses_a_repeated_key_and_ends_with_its_input(market):
    arguments, environment = command(market, market.grant())
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, *arguments, env=environment, stdin=pipe, stdout=pipe
    )
    market.stack.push_async_callback(process.wait)
    market.stack.callback(lambda: process.returncode is None and process.kill())
    process.stdin.write(b'{"id": "\\ud83d", "a": 1, "a": 2}\n')
    assert json.loads(await process.stdout.readline())["id"] is None
    process.stdin.write(with_a_repeated_key(market) + b"\n")
    answer = json.loads(await process.stdout.readline())
    assert (answer["id"], answer["error"]["message"]) == (7, "the key 'amount' is repeated")
    process.stdin.close()
    assert await process.wait() == 0


async def test_http_needs_its_token_and_refuses_a_repeated_key(market):
    url = f"http://127.0.0.1:{(port := free_port())}/mcp"
    arguments, environment = command(market, market.grant(), f"--port={port}")
    await start(market, *arguments, env=environment)
    assert (await eventually(lambda: is_listening(market, url))).status_code == 401
    headers = {"authorization": f"Bearer {TOKEN}"}
    repeated = await market.http.post(url, content=with_a_repeated_key(market), headers=headers)
    assert (repeated.status_code, repeated.json()["id"]) == (400, 7)
    async with (
        httpx2.AsyncClient(headers=headers, trust_env=False, timeout=60) as http,
        Client(streamable_http_client(url, http_client=http)) as client,
    ):
        paid = await client.call_tool(
            "make_payment", {"merchant": market.shop.party, "amount": "7"}
        )
        left = await client.call_tool("remaining_budget", {})
    assert (paid.is_error, left.structured_content["remaining"]) == (False, "293")


async def test_odd_goods_reach_the_model_and_it_cannot_hoard_grants_or_use_shadow_mode(
    market, monkeypatch
):
    agent, url = market.agent, await market.sell()
    mandate, validator = (
        Mandate(agent.key.did, agent.delegation),
        await market.world.client(agent.key),
    )
    tools = await market.enter(
        Tools(validator, agent.wallet, mandate, market.grant(max_chain_length=3), [url])
    )

    async def odd():
        return Response(b"\xff", 303, {"location": "mailto:a@b.example"})

    market.during = odd
    asked = {"url": f"{url}/a/b", "max_price": "1", "method": "POST", "json_body": {"lat": 48.1}}
    got = (await tools.call("fetch_paid_url", asked)).content
    assert (got["paid"], got["location"], got["body_base64"]) == ("1", "mailto:a@b.example", "/w==")

    monkeypatch.setattr("validator.mcp.grants.MAX_GRANTS", 1)
    caps = {"cap_per_tx": "1", "cap_per_period": "1", "allowed_merchants": [market.shop.key.did]}
    results = [await tools.call("request_delegation_grant", caps) for _ in range(2)]
    assert [each.is_error for each in results] == [False, True]

    await market.validator.aclose()
    market.world.configure(mode="shadow")
    await market.start_validator()
    refused = await tools.call("make_payment", {"merchant": market.shop.party, "amount": "9000"})
    assert "shadow mode" in refused.content["message"]
    with pytest.raises(WalletError, match="shadow mode"):
        await tools.__aenter__()


async def test_a_model_pays_a_token_with_no_gate_with_no_ledger_connection(coins):
    coins.configure(instruments=[coins.instrument() | {"ticker": "CC"}])
    agent, shop = await coins.agent(), await coins.person()
    grant = issue_grant(
        agent.owner,
        delegatee=agent.key.did,
        cap_per_tx=2 * CC,
        cap_per_period=3 * CC,
        period=HOUR,
        merchants=[shop.party],
        currencies=["CC"],
        expires_at=coins.now() + HOUR,
        max_chain_length=3,
    )
    agent.delegation, coins.wallet_user = agent.mandate.delegation, None
    coins.environment = lambda _: {"CANTON_MANDATE_LEDGER__ADDRESS": f"127.0.0.1:{free_port()}"}
    arguments, environment = command(SimpleNamespace(world=coins, agent=agent), grant)
    server = StdioServerParameters(command=python(), args=arguments, env=environment)
    async with coins.serving(), Client(server) as client:
        terms = {"merchant": shop.party, "amount": str(2 * CC)}
        paid, refused = [
            (await client.call_tool("make_payment", terms | {"idempotency_key": key}))
            for key in "ab"
        ]
    assert paid.structured_content["state"] == "settled", paid.structured_content
    assert refused.is_error and await coins.has(shop, 2)
