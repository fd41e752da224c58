"""Buying from a merchant that takes x402's `exact` scheme for Canton."""

import asyncio
import base64
import zlib
from dataclasses import replace
from datetime import timedelta

import pytest

from tests.support.coin_world import CC
from tests.support.exact_scheme import Merchant, buyer
from tests.support.world import eventually
from validator.ledger import LedgerError
from validator.mcp import Tools
from validator.sandbox.hosting import hosted
from validator.signing.hashing import V2, transaction_hash
from validator.signing.prepared import decode
from validator.wallet import IdempotencyConflict, Key, issue_grant, make_intent, sign
from validator.x402 import (
    AlreadyPaid,
    PaymentDeclined,
    refusal_of,
)
from validator.x402.buyer import StillPayable

HOUR = timedelta(hours=1)


@pytest.fixture
async def shop(coins):
    coins.configure(instruments=[coins.instrument() | {"ticker": "CC"}])
    merchant = Merchant(coins, (await coins.person(key=(key := Key.generate()))).party)
    async with coins.serving(), hosted(merchant.app) as merchant.url:
        merchant.did = key.did
        yield merchant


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
