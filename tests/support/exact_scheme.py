"""A merchant and a buyer for x402's `exact` scheme, on a token with no gate."""

import base64
import gzip
import json
import secrets
from contextlib import suppress

import httpx
from fastapi import FastAPI, Request, Response

from tests.support.coin_world import CC
from tests.support.world import CHAIN
from validator.ledger import LedgerError
from validator.ledger.external import ExternalParties, fingerprint
from validator.ledger.standard import v1
from validator.mandates.dids import namespace_of
from validator.signing.checks import root_arguments
from validator.signing.prepared import decode
from validator.wallet import load_key
from validator.x402 import MandateClientScheme, PayingTransport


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


def buyer(agent, shop, mandate=None, *, unsigned=True, **options):
    scheme = MandateClientScheme(agent.client, agent.wallet, mandate or agent.mandate, **options)
    transport = PayingTransport(scheme, unsigned_origins=[shop.url] * unsigned)
    return httpx.AsyncClient(transport=transport, base_url=shop.url, timeout=60)
