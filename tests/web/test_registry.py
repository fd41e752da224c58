"""The standard's registry API, as other people's wallets use it."""

import asyncio
import json
import os
import subprocess
from pathlib import Path

import httpx
import pytest

from tests.support.world import HOUR
from validator.ledger import standard
from validator.ledger.daml_json import from_json, to_json
from validator.ledger.registry import CONTEXT_ROUTES, FACTORY_ROUTES, Context
from validator.ledger.standard import v1
from validator.sandbox.hosting import free_port, hosted
from validator.wallet import Payment, PaymentState
from validator.web.app import registry_app

CLIENT = Path(__file__).with_name("registry_client")


async def test_a_transfer_made_with_the_standards_own_client_settles(world):
    if not (CLIENT / "node_modules").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("it needs `make registry-client`")

    async def call(method, path, *rest):
        command = ["node", CLIENT / "call.js", world.url, method, path, json.dumps(rest)]
        return json.loads(await asyncio.to_thread(subprocess.check_output, command))

    agent, shop = await world.agent(), await world.shop(preapproved=False)
    mandate = agent.mandate(shop, 1999)
    async with world.serving():
        admin = (await call("get", "/registry/metadata/v1/info"))["adminId"]
        [instrument] = (await call("get", "/registry/metadata/v1/instruments"))["instruments"]
        transfer = {
            "sender": agent.party,
            "receiver": shop.party,
            "amount": "19.99",
            "instrumentId": {"admin": admin, "id": instrument["id"]},
            "requestedAt": (world.now() - HOUR).isoformat(),
            "executeBefore": (world.now() + HOUR).isoformat(),
            "inputHoldingCids": list((await agent.wallet._holdings.read())[0]),
            "meta": {"values": mandate.meta(await world.host.publish(mandate.bundle()))},
        }
        arguments = {
            "expectedAdmin": admin,
            "transfer": transfer,
            "extraArgs": standard.extra_args(),
        }
        route = "/registry/transfer-instruction/v1"
        factory = await call("post", f"{route}/transfer-factory", {"choiceArguments": arguments})
        assert (factory["transferKind"], instrument["decimals"]) == ("offer", 2)

        context = Context.from_json(factory["choiceContext"])
        arguments = from_json(v1.START_TRANSFER.argument, arguments)
        arguments["extraArgs"] = standard.extra_args(context.values)
        command = v1.START_TRANSFER.command(factory["factoryId"], **arguments)
        started = await world.ledger.transact(agent.party, [command], disclosed=context.disclosed)
        payment = Payment(
            world.ledger, agent.party, started.events[-1].created.contract_id, started.offset
        )
        assert await payment.verdict() is PaymentState.CERTIFIED

        path = f"{route}/{{transferInstructionId}}/choice-contexts/accept"
        where = {"path": {"transferInstructionId": payment.contract_id}}
        context = Context.from_json(await call("post", path, {}, where))
        accept = v1.ACCEPT_TRANSFER.command(
            payment.contract_id, extraArgs=standard.extra_args(context.values)
        )
        await world.ledger.transact(shop.party, [accept], disclosed=context.disclosed)
    assert (await payment.outcome(), await shop.wallet.balance()) == (PaymentState.SETTLED, 1999)


async def test_instruments_are_paged_and_bad_requests_are_named(world):
    world.configure(
        instruments=[{"admin": world.admin, "id": id, "reference_token": True} for id in "CAB"]
    )
    async with (
        world.serving(),
        httpx.AsyncClient(base_url=world.url, verify=False, trust_env=False) as http,
    ):
        instruments = "/registry/metadata/v1/instruments"
        first = (await http.get(instruments, params={"pageSize": 2})).json()
        rest = (await http.get(instruments, params={"pageToken": first["nextPageToken"]})).json()
        assert [each["id"] for page in (first, rest) for each in page["instruments"]] == [
            "A",
            "B",
            "C",
        ]
        assert "nextPageToken" not in rest
        assert [(await http.get(f"{instruments}/{id}")).status_code for id in "AZ"] == [200, 404]
        for path in FACTORY_ROUTES.values():
            answer = await http.post(path, json={"choiceArguments": {}})
            assert (answer.status_code, "None is not" in answer.json()["error"]) == (400, True)
        for path in CONTEXT_ROUTES.values():
            assert (await http.post(path.format(id="00"), json={})).json() == Context().to_json()


async def test_a_wallet_allocates_through_the_api(world):
    agent, shop = await world.agent(), await world.shop()
    async with world.serving():
        wallet = await (await world.client(agent.key)).wallet(world.ledger)
        terms = {"executors": [shop.party], "settlement_id": "trade", "leg_id": "cash"}
        payment = await wallet.allocate(shop.party, 1, agent.mandate(shop, 1), **terms)
        await payment.verdict()
        await wallet.withdraw(payment.contract_id)
        assert await payment.outcome() is PaymentState.RETURNED


def test_every_kind_of_context_value_survives_json():
    values = {
        "text": ("AV_Text", "é"),
        "int": ("AV_Int", -(2**63)),
        "decimal": ("AV_Decimal", "1.5"),
        "bool": ("AV_Bool", True),
        "date": ("AV_Date", 20_000),
        "time": ("AV_Time", 1),
        "span": ("AV_RelTime", {"microseconds": 5}),
        "nested": (
            "AV_Map",
            {"list": ("AV_List", [("AV_Party", "a::b"), ("AV_ContractId", "00")])},
        ),
    }
    written = json.dumps(to_json(standard.CONTEXT, {"values": values}))
    assert from_json(standard.CONTEXT, json.loads(written)) == {"values": values}


async def test_a_wallet_on_any_site_can_call_the_registry_api_and_nothing_else(world):
    world.configure(instruments=[world._tables["instruments"][0] | {"decimals": 18}])
    site = {"Origin": "https://wallet.example"}
    asking = site | {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "content-type",
    }
    allowed, factory = "access-control-allow-origin", FACTORY_ROUTES[v1.START_TRANSFER]
    async with world.serving(), httpx.AsyncClient(base_url=world.url) as http:
        assert (await http.options(factory, headers=asking)).headers[allowed] == "*"
        refusal = await http.post(factory, headers=site, content=b"{")
        assert (refusal.status_code, refusal.headers[allowed]) == (400, "*")
        answer = await http.get("/registry/metadata/v1/instruments/USDX", headers=site)
        assert (answer.json()["decimals"], answer.headers[allowed]) == (10, "*")
        assert allowed not in (await http.get("/v1/registry", headers=site)).headers


async def test_the_wallet_asks_the_registry_api_that_the_instrument_names(world):
    agent, shop, port = await world.agent(), await world.shop(), free_port()
    named = {"reference_token": False, "registry_url": f"http://127.0.0.1:{port}"}
    world.configure(instruments=[world._tables["instruments"][0] | named])
    async with world.serving(), hosted(registry_app([world.token]), port):
        wallet = await (await world.client(agent.key)).wallet(world.ledger)
        payment = await wallet.pay(shop.party, 1, agent.mandate(shop, 1))
        assert await payment.verdict() == "settled"
