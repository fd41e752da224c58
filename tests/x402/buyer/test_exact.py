"""Buying from a merchant that takes x402's `exact` scheme for Canton."""

import asyncio
import base64
import gzip
import json
import secrets
import zlib
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import httpx
import pytest
from fastapi import FastAPI, Request, Response

from tests.support.coin_world import CC
from tests.support.world import CHAIN, eventually
from validator.ledger import LedgerError
from validator.ledger.external import ExternalParties, fingerprint
from validator.ledger.standard import v1
from validator.mandates.dids import namespace_of
from validator.mcp import Tools
from validator.sandbox.hosting import hosted
from validator.signing.checks import root_arguments
from validator.signing.hashing import V2, transaction_hash
from validator.signing.prepared import decode
from validator.wallet import IdempotencyConflict, Key, issue_grant, load_key, make_intent, sign
from validator.x402 import (
    AlreadyPaid,
    MandateClientScheme,
    PayingTransport,
    PaymentDeclined,
    refusal_of,
)
from validator.x402.buyer import StillPayable

HOUR = timedelta(hours=1)


def header(value):
    return base64.b64encode(json.dumps(value).encode()).decode()


class Merchant:
    """It charges the coins in the path, and executes payloads on the other participant.

    Like x402's reference facilitator, it tells Canton that the key of the sender's namespace has
    signed, which must be one of `keys`. Without `labels_by_namespace` it names the validator's key.
    """

    def __init__(self, world, party):
        self.world, self.party, self.app = world, party, FastAPI()
        self.changes, self.extra, self.presented, self.plan = {}, {}, [], []
        self.labels_by_namespace, self.keys = True, [load_key(world.folder / "signer.key")]
        self.app.get("/{coins}")(self.sell)

    async def sell(self, coins: int, request: Request):
        if not (written := request.headers.get("payment-signature")):
            return await self.challenge(coins, request)
        self.presented.append(payment := json.loads(base64.b64decode(written)))
        step = self.plan.pop(0) if self.plan else "serve"
        if step not in ("serve", "cheat"):
            return await self.challenge(coins, request, step)
        update = None
        with suppress(LedgerError):
            update = await self.settle(payment)
        if step == "cheat" or not update:
            return await self.challenge(coins, request, "invalid_exact_canton_execute_failed")
        settled = {"success": True, "transaction": update, "network": CHAIN}
        return Response("goods", headers={"payment-response": header(settled)})

    async def challenge(self, coins, request, error=None):
        instrument = self.world.coin.instrument
        extra = {
            "assetTransferMethod": "transfer-factory",
            "feePayer": self.party,
            "synchronizerId": await ExternalParties(self.world.other).synchronizer(),
            "instrumentId": {"admin": instrument.admin, "id": instrument.id},
            "executeBeforeSeconds": 30,
            "memo": f"invoice {secrets.token_hex(4)}",
        }
        terms = {"scheme": "exact", "network": CHAIN, "amount": str(coins * CC), "asset": "CC"}
        terms |= {"payTo": self.party, "maxTimeoutSeconds": 60, "extra": extra | self.extra}
        accepts = [terms | {"network": "eip155:1"}, terms | self.changes]
        said = {"x402Version": 2, "resource": {"url": str(request.url)}, "accepts": accepts}
        return Response("{}", 402, {"payment-required": header(said | {"error": error})})

    async def settle(self, payment):
        payload, terms = payment["payload"], payment["accepted"]
        prepared = decode(gzip.decompress(base64.b64decode(payload["preparedTransaction"])))
        transfer = root_arguments(prepared, v1.START_TRANSFER)["transfer"]
        assert transfer["meta"]["values"]["x402.memo"] == terms["extra"]["memo"]
        assert len(transfer["inputHoldingCids"]) <= 3
        keys = {fingerprint(each.public_key): each.public_key for each in self.keys}
        by_namespace = keys[namespace_of(transfer["sender"])]
        key = by_namespace if self.labels_by_namespace else self.keys[0].public_key
        signatures = {key: base64.b64decode(payload["signature"])}
        relay = ExternalParties(self.world.other)
        return await relay.execute(transfer["sender"], prepared.message, 2, signatures)

    def payloads(self):
        return {json.dumps(each["payload"]) for each in self.presented}


@pytest.fixture
async def shop(coins):
    coins.configure(instruments=[coins.instrument() | {"ticker": "CC"}])
    merchant = Merchant(coins, (await coins.person(key=(key := Key.generate()))).party)
    async with coins.serving(), hosted(merchant.app) as merchant.url:
        merchant.did = key.did
        yield merchant


def buyer(agent, shop, mandate=None, *, unsigned=True, **options):
    scheme = MandateClientScheme(agent.client, agent.wallet, mandate or agent.mandate, **options)
    transport = PayingTransport(scheme, unsigned_origins=[shop.url] * unsigned)
    return httpx.AsyncClient(transport=transport, base_url=shop.url, timeout=60)


async def test_only_a_custodial_party_pays_a_merchant_that_labels_by_namespace(coins, shop):
    custodial, certifier = await asyncio.gather(coins.agent("custodial"), coins.agent("certifier"))
    shop.keys.append(certifier.owner)
    async with buyer(await custodial.connect(), shop) as http:
        assert (await http.get("/3")).text == "goods"
    async with buyer(await certifier.connect(), shop) as http:
        with pytest.raises(StillPayable):
            await http.get("/2")
        with pytest.raises(LedgerError, match="valid signatures"):
            await shop.settle(shop.presented[-1])
        shop.labels_by_namespace = False
        assert (await http.get("/2")).text == "goods"
    assert await coins.has(shop, 5) and len(shop.payloads()) == 2

    payload = shop.presented[0]["payload"]
    inflater = zlib.decompressobj(wbits=31)  # It stops after the first gzip member.
    prepared = decode(inflater.decompress(base64.b64decode(payload["preparedTransaction"])))
    assert inflater.eof and not inflater.unused_data
    assert payload["preparedTxHash"] == transaction_hash(prepared, V2).hex()
    assert payload["hashingSchemeVersion"] == "HASHING_SCHEME_VERSION_V2"


async def test_it_shares_the_totals_and_a_retry_never_has_a_second_payload(coins, shop):
    agent = await (await coins.agent("custodial", coins=0)).connect()
    for _ in range(6):  # More holdings than fit in a payload.
        await coins.top_up(agent.party, 5)
    keyed = {"idempotency_key": "order"}
    shop.plan = ["unexpected_canton_ledger_error", "settlement_pending"]
    async with buyer(agent, shop) as http:
        with pytest.raises(StillPayable, match="status 402, but it can execute") as refused:
            await http.get("/18", extensions=keyed)
    assert refusal_of(refused.value.response).reason == "unexpected_canton_ledger_error"
    assert agent.spending() == (18, 0) and await agent.buy(shop, 8) == "daily_limit_exceeded"
    async with buyer(await agent.connect(), shop) as http:
        assert (await http.get("/18", extensions=keyed)).text == "goods"
        await eventually(lambda: agent.spending() == (0, 18))
        with pytest.raises(AlreadyPaid):
            await http.get("/18", extensions=keyed)
        with pytest.raises(IdempotencyConflict):
            await http.get("/1", extensions=keyed)
        over = await http.get("/8")
        assert (over.status_code, refusal_of(over).reason) == (402, "daily_limit_exceeded")
        assert (len(shop.presented), len(shop.payloads())) == (3, 1)

        shop.plan = ["busy", "busy"]  # With no key, the same request finds its payment in memory.
        for _ in range(2):
            with pytest.raises(StillPayable):
                await http.get("/2")
        assert (await http.get("/2")).text == "goods" and len(shop.payloads()) == 2

        shop.plan = ["cheat"]  # A merchant's word that it took nothing releases nothing.
        with pytest.raises((AlreadyPaid, StillPayable)):
            await http.get("/1")
    assert await coins.has(shop, 21)
    await eventually(lambda: agent.spending() == (0, 21))


async def test_a_model_pays_under_its_grant_and_anew_only_once_a_payload_cannot_land(coins, shop):
    agent = await (await coins.agent("custodial")).connect()
    grant = issue_grant(
        agent.owner,
        delegatee=agent.key.did,
        cap_per_tx=5 * CC,
        cap_per_period=7 * CC,
        period=HOUR,
        merchants=[shop.party],
        currencies=["urn:x402:currency:CC"],
        expires_at=coins.now() + HOUR,
        max_chain_length=2,
    )
    agent.wallet.now, asked = coins.now, {"url": f"{shop.url}/5", "max_price": str(5 * CC)}
    async with Tools(
        agent.client, agent.wallet, agent.mandate, grant, [], unsigned_origins=[shop.url]
    ) as tools:
        shop.plan = ["pay elsewhere"] * 2
        for _ in range(2):
            said = (await tools.call("fetch_paid_url", asked)).content
            assert (said["refused"], said["merchant_said"]) == (
                "outcome_unknown",
                "pay elsewhere: ",
            )
            assert "elsewhere" not in said["message"] and len(shop.payloads()) == 1
            assert said["you_may_still"]["remaining"] == str(2 * CC)
        await coins.pass_time(30 + coins.settings.certifier.drain_seconds)
        await eventually(lambda: agent.spending() == (0, 0))
        with pytest.raises(LedgerError):
            await shop.settle(shop.presented[0])
        got = (await tools.call("fetch_paid_url", asked)).content
        assert (got["body"], got["paid"]) == ("goods", str(5 * CC))
        await eventually(lambda: agent.spending() == (0, 5))
        over = await tools.call("fetch_paid_url", asked)
        assert over.is_error and "period" in over.content["refused"].lower()
        listed = (await tools.call("recent_payments", {})).content["payments"]
    assert sorted(each["state"] == "settled" for each in listed) == [False, False, True]
    assert await coins.has(shop, 5) and len(shop.payloads()) == 2


async def test_what_cannot_be_paid_is_declined_with_its_cause(coins, shop, monkeypatch):
    agent, joint = await asyncio.gather(coins.agent("custodial"), coins.agent("joint", coins=0))
    await asyncio.gather(agent.connect(), joint.connect())
    intent = make_intent(
        agent=agent.key.did,
        description="Data",
        max_amount=5 * CC,
        instrument=coins.coin.instrument,
        valid_from=coins.now() - HOUR,
        valid_until=coins.now() + HOUR,
    )
    with_intent = replace(agent.mandate, intent=sign(agent.owner, intent))
    stranger = (await coins.person(preapproved=False)).party

    async def declines(cause, who=agent, changes=None, extra=None, **options):
        shop.changes, shop.extra = changes or {}, extra or {}
        async with buyer(who, shop, **options) as http:
            with pytest.raises(PaymentDeclined, match=cause):
                await http.get("/2")

    await declines("`--signing certifier`, and this one's party signs as `joint`", joint)
    await declines("the challenge: ", unsigned=False)
    await declines("over 1", max_price=1)
    await declines("not one of the merchants", merchants=[stranger, agent.key.did])
    await declines("receipt is required", require_format=True)
    await declines("must name the merchant's DID", mandate=with_intent)
    await declines("does not take .* on canton", changes={"network": "canton:other"})
    await declines("does not take", extra={"instrumentId": {"admin": stranger, "id": "Amulet"}})
    await declines("does not settle on", extra={"synchronizerId": "other::1220"})
    await declines("not the party of", extra={"merchant": agent.key.did})
    await declines("memo: it has more", extra={"memo": "é" * 129})
    await declines("too long", extra={"padding": "x" * 2048})
    await declines("assetTransferMethod", extra={"assetTransferMethod": "allocation"})
    for amount in "0", "1.5", "-1", "9" * 39:
        await declines("amount", changes={"amount": amount})
    await declines("no preapproval", changes={"payTo": stranger})
    with monkeypatch.context() as patch:
        patch.setattr("validator.signing.payloads._MAX_COMPRESSED_BYTES", 100)
        await declines("check `size`")
    assert not shop.presented and agent.spending() == (0, 0)
    async with buyer(agent, shop, with_intent, merchants=[shop.did]) as http:
        assert (await http.get("/2")).text == "goods"
