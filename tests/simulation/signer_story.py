"""One run on a token with no gate: agents pay, stall and hoard, while daemons and stores fail."""

import asyncio
import base64
import json
import logging
import tempfile
import time
from collections import Counter
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import timedelta
from hashlib import sha256
from pathlib import Path
from unittest.mock import patch
from urllib.parse import parse_qs, urlsplit

import grpc

from resolvers import Unavailable
from tests.simulation import virtual
from tests.simulation.faults import Process
from tests.simulation.story import _KEYS, CHAIN, DRAIN_SECONDS, OWNER, Result, _Errors, _Story
from tests.support.stores import SqliteFiles
from validator import api
from validator.certifier.holds import confirm_records
from validator.ledger import LedgerError
from validator.ledger.external import ExternalParties
from validator.mandates.meta import IDEMPOTENCY_KEY
from validator.mandates.times import DAY, SECOND
from validator.operations import payments
from validator.operations.onboarding import onboard
from validator.operations.revoke import revoke
from validator.rules.limits import principal_total
from validator.runtime import Settings
from validator.runtime.errors import NotReady, QuotaExceeded, Refusal, Unknown
from validator.sandbox.coin_registry import CoinRegistry
from validator.sandbox.engine import Draft, Scope
from validator.sandbox.tokens import coin
from validator.signing.prepared import decode
from validator.signing.topology import Signing
from validator.store import StoreUnavailable
from validator.wallet import (
    Key,
    Mandate,
    OutcomeUnknown,
    ValidatorError,
    Wallet,
    WalletError,
    make_delegation,
    save_key,
    sign,
)
from validator.wallet.cosigning import Cosigning
from validator.wallet.remote import RemoteWallet

CC = 10**10
MAX_SECONDS = 25
STORMY_SECONDS = 60
CALM_SECONDS = 300
_TOLERANCE = (DRAIN_SECONDS - 2) * SECOND


@dataclass(eq=False)
class Agent:
    key: Key
    signing: Signing
    daily: int
    party: str = ""
    mandate: Mandate = None
    is_revoked: bool = False


def play(seed, postgres=None):
    with tempfile.TemporaryDirectory() as folder:
        databases, key_file = postgres or SqliteFiles(Path(folder)), Path(folder) / "signer.key"
        save_key(Key(bytes(range(32))), key_file)
        with postgres.temporary_databases() if postgres else nullcontext(), _polling(seed):
            return virtual.run(
                seed, lambda chance: _SignerStory(chance, databases, key_file).play()
            )


@contextmanager
def _polling(seed):
    """Most runs poll the store more slowly than a validator does, since no promise needs it."""
    seconds = 0.25 if seed % 8 == 0 else 2
    with (
        patch("validator.runtime.signals._LOOK_AGAIN_SECONDS", seconds),
        patch("validator.certifier.sweep._TICK_SECONDS", seconds),
        patch("validator.wallet.remote._RETRY_SECONDS", 2 * seconds),
    ):
        yield


class _FlakyRegistry:
    def __init__(self, story, process):
        self._story, self._registry, self._process = story, story.registry, process
        self.instrument = story.registry.instrument

    def __getattr__(self, name):
        async def call(*arguments):
            await self._process.pause("slow resolver")
            await asyncio.sleep(self._story.registry_delay)
            if self._process.strikes("resolver outage"):
                raise LedgerError(grpc.StatusCode.UNAVAILABLE, "the registry API answered 503")
            return await getattr(self._registry, name)(*arguments)

        return call if name != "close" else lambda: asyncio.sleep(0)


class _SignerStory(_Story):
    """The API's side runs in the operator's process, which does not fail."""

    def __init__(self, chance, databases, key_file):
        super().__init__(chance, databases)
        self.key_file, self.registry, self.registry_delay = key_file, None, 0
        self.services._external.tolerance = _TOLERANCE
        self.honest = Agent(_KEYS[0], Signing.JOINT, 10**6)
        self.staller, self.hoarder = (
            Agent(_KEYS[1], Signing.JOINT, 25),
            Agent(_KEYS[2], Signing.CERTIFIER, 25),
        )
        self.everyone = self.honest, self.staller, self.hoarder

    def process(self, weather):
        signer = {"key_file": self.key_file, "max_seconds": MAX_SECONDS, "sign_seconds": 12}
        named = {"admin": self.admin, "id": coin.ID, "registry_url": "https://registry.example"}
        settings = Settings(
            registry={"chain": CHAIN},
            ledger={"admin_address": "127.0.0.1:1"},
            instruments=[named | {"signer": signer}],
            store={"url": self.url},
            certifier=self.limits,
        )
        process = Process(settings, self.services, self.bundles, weather, self.check_sending)
        if self.registry:
            process.runtime._registries[self.registry.instrument] = _FlakyRegistry(self, process)
        return process

    def check_sending(self, request):
        if not (prepared := getattr(request, "prepared_transaction", None)):
            return
        [party] = prepared.metadata.submitter_info.act_as
        is_payment = IDEMPOTENCY_KEY.encode() in prepared.transaction.nodes[0].SerializeToString()
        if is_payment and any(each.is_revoked and each.party == party for each in self.everyone):
            self.faults.append("a payment was signed after its agent's revocation")

    async def set_up(self):
        self.operator = self.process(None)
        self.ledger = (bystander := self.process(None)).runtime.ledger
        self.bystander = bystander
        finality, self.ledger_faults.finality = self.ledger_faults.finality, 0
        bystander.on_submit = None
        self.registry = await CoinRegistry.open(self.ledger, self.admin)
        self.shops = [self.participant.allocate(name) for name in ("direct", "slow")]
        await self.registry.preapprove(self.shops[0])
        for agent in self.everyone:
            request = api.EnrolmentRequest(did=agent.key.did, controller=OWNER.did)
            enrolment = await onboard(
                self.operator.runtime, request, agent.signing, [OWNER, agent.key], _KEYS[3]
            )
            limits = {"max_per_transaction": 20 * CC, "max_daily_spend": agent.daily * CC}
            delegation = make_delegation(
                controller=OWNER.did, agent=agent.key.did, chain=CHAIN, **limits
            )
            agent.party, agent.mandate = (
                enrolment.party,
                Mandate(agent.key.did, sign(OWNER, delegation)),
            )
            self.give(agent.party, self.chance.choice([["200"], ["50"] * 4]))
        self.ledger_faults.finality = finality

    def give(self, party, amounts):
        draft = Draft(self.participant.now(), lambda _: None)
        for amount in amounts:
            Scope(draft, frozenset([self.admin, party])).create(
                coin.COIN, **coin._coin(self.admin, party, amount)
            )
        self.participant._commit(draft, "funding", frozenset())

    async def play(self):
        chance = self.chance
        asyncio.get_running_loop().pause = self.weather.store_pause
        logging.getLogger("validator").addHandler(errors := _Errors(self.faults))
        await self.set_up()
        keeper = asyncio.create_task(self.keep_running(chance.choice([1, 1, 2])))
        payers = [self.honest] * 2 + chance.choices([self.staller, self.hoarder], [1, 3], k=6)
        paying = [asyncio.create_task(self.pay_as(agent, n)) for n, agent in enumerate(payers)]
        try:
            await self.operate()
            await asyncio.wait(paying, timeout=STORMY_SECONDS)
            self.weather.odds, deadline = {}, time.monotonic() + CALM_SECONDS
            while (
                any(self.unfinished(paying)) and time.monotonic() < deadline and not keeper.done()
            ):
                await self.operator.runtime.store.run(confirm_records)
                await asyncio.sleep(1)
            self.faults += self.unfinished(paying)
            await self.stop_daemons()
            self.faults = [*self.overspending(), *self.faults]
            for task in (*paying, keeper):
                task.done() and task.result()
        finally:
            for task in (*paying, keeper):
                task.cancel()
            await asyncio.gather(*paying, keeper, return_exceptions=True)
            logging.getLogger("validator").removeHandler(errors)
            for process in self.operator, self.bystander, *self.daemons:
                await process.close()
        history = [(entry.id, entry.record_time) for entry in self.participant.log]
        return Result(self.faults, self.weather.struck, sha256(repr(history).encode()).hexdigest())

    def wallet_of(self, agent):
        async def call(_, target, body=b""):
            try:
                return await self.route(agent.key.did, urlsplit(target), body)
            except (NotReady, Unavailable, LedgerError, StoreUnavailable) as error:
                raise ValidatorError(str(error), 503) from None
            except Refusal as error:
                status = (
                    404
                    if isinstance(error, Unknown)
                    else 409
                    if isinstance(error, QuotaExceeded)
                    else 422
                )
                raise ValidatorError(str(error), status) from None

        cosigning = Cosigning(
            agent.party, self.registry.instrument, self.participant.synchronizer, True, frozenset()
        )
        wallet = RemoteWallet(call, agent.key, agent.key.did, cosigning, self.registry)
        wallet.now = self.now
        return wallet

    def route(self, caller, url, body):
        runtime, query = self.operator.runtime, parse_qs(url.query)
        match url.path.split("/")[2:]:
            case ["funds"]:
                return payments.funds(runtime, caller, caller)
            case ["offers", id]:
                return payments.answer_offer(
                    runtime, caller, id, api.OfferAnswer(**json.loads(body))
                )
            case ["payments"]:
                return payments.pay(runtime, caller, api.PaymentRequest(**json.loads(body)))
            case ["payments", id]:
                return payments.watch(runtime, caller, id, query.get("wait_while", [None])[0])
            case ["payments", id, "signature"]:
                return payments.cosign(runtime, caller, id, api.Cosignature(**json.loads(body)))
            case ["payments", id, "cancellation"]:
                return payments.cancel(runtime, caller, id)

    async def pay_as(self, agent, number):
        """Each try is a new process with the same idempotency key."""
        chance, wallet = self.chance, self.wallet_of(agent)
        await asyncio.sleep(chance.choice([0, chance.uniform(0, STORMY_SECONDS)]))
        as_payload = agent is self.hoarder and chance.random() < 0.7
        shop = self.shops[0] if as_payload else chance.choice(self.shops)
        terms = {
            "idempotency_key": str(number),
            "expires_in": timedelta(hours=1),
            "as_payload": as_payload,
        }
        if agent is self.staller:
            wallet.go_on = self.stalling(wallet.go_on)
        amount = chance.choice([10, 20]) * CC
        while True:
            with suppress(OutcomeUnknown, ValidatorError, WalletError):
                payment = await wallet.pay(shop, amount, agent.mandate, **terms)
                if payment.transaction:
                    return await self.hoard(agent, wallet, payment)
                if await payment.verdict() == "certified":
                    await self.answer_offer(shop, payment.contract_id)
                if agent is self.honest and payment.state == "rejected":
                    self.faults.append(f"an honest payment was rejected: {payment.reason}")
                return None
            await asyncio.sleep(2)

    def stalling(self, go_on):
        async def late(*arguments):
            await asyncio.sleep(self.chance.choice([0, 0, 5, 15]))
            return await go_on(*arguments)

        return late

    async def hoard(self, agent, wallet, payment):
        """It tries to get its budget back and spend it, and then executes at the last moment."""
        given, latest = payment.transaction, time.monotonic() + MAX_SECONDS + DRAIN_SECONDS
        self.weather.struck["hoarded payload"] += 1
        self.weather.note_certification(None)
        message = decode(base64.b64decode(given.prepared)).message
        message.metadata.ClearField("max_record_time")
        with suppress(WalletError, ValidatorError):
            await wallet.withdraw(payment.id)
        left = (
            message.metadata.max_ledger_effective_time + _TOLERANCE - self.participant.now()
        ) / SECOND
        wait = self.chance.choice([0, left - 3, left - 3, left - 3, latest - time.monotonic()])
        await asyncio.sleep(wait - 6)
        self.give(agent.party, ["20"])  # Or the next payment might spend the payload's input.
        with suppress(WalletError, ValidatorError, TimeoutError):
            async with asyncio.timeout(min(6, wait)):
                await wallet.pay(self.shops[0], 20 * CC, agent.mandate)
        signatures = {bytes.fromhex(k): bytes.fromhex(v) for k, v in given.signatures.items()}
        with suppress(LedgerError):
            await ExternalParties(self.ledger).execute(
                agent.party, message, given.hashing_scheme, signatures
            )

    async def answer_offer(self, shop, offer):
        await asyncio.sleep(self.chance.uniform(0, 5))
        wallet = Wallet(self.ledger, shop, self.registry)
        with suppress(WalletError, LedgerError):
            await self.chance.choice([wallet.accept, wallet.accept, wallet.decline])(offer)

    async def operate(self):
        chance, backup = self.chance, self.databases.dump(self.url)
        for _ in range(chance.randint(0, 2)):
            action = chance.choice(["revocation", "restore", "live restore"])
            # So that a revocation often comes between a verdict and its signature.
            self.registry_delay = 4 * (action == "revocation")
            self.weather.certifying.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(chance.uniform(0, STORMY_SECONDS / 2)):
                    await self.weather.certifying.wait()
                await asyncio.sleep(chance.choice([0, 0.1, 1, 5]))
            self.weather.struck[action] += 1
            if action == "revocation":
                agent = chance.choice([self.staller, self.hoarder, self.hoarder])
                await revoke(self.operator.runtime, [agent.key.did])
                agent.is_revoked = True
            else:
                await self.recover(action, backup)
            self.registry_delay = 0

    def ledger_shows(self, agent):
        """From the log alone: what is offered, what is paid, and how often each key has paid."""
        offered, paid, keys = 0, 0, Counter()
        for node in (
            node for entry in self.participant.log for node in entry.nodes if node.handler
        ):
            name, terms = (
                node.handler.choice.name,
                node.argument.get("transfer") or node.contract.payload.get("transfer"),
            )
            if not terms or terms["sender"] != agent.party or terms["receiver"] == agent.party:
                continue
            amount, ending = (
                int(float(terms["amount"])),
                node.result["output"][0].rpartition("_")[2],
            )
            keys[terms["meta"]["values"][IDEMPOTENCY_KEY]] += name == "TransferFactory_Transfer"
            offered += amount * ((ending == "Pending") - name.startswith("TransferInstruction_"))
            paid += amount * (ending == "Completed")
        return offered, paid, keys

    def overspending(self):
        for agent in self.everyone:
            offered, paid, keys = self.ledger_shows(agent)
            if offered + paid > agent.daily:
                yield f"{offered + paid} is paid or offered, over a daily limit of {agent.daily}"
            if max(keys.values(), default=0) > 1:
                yield "an idempotency key was paid twice"

    def unfinished(self, paying):
        if not all(task.done() for task in paying):
            yield "a payment has no verdict"
            return
        with self.operator.runtime.store.transaction() as tx:
            now = self.participant.now()
            stored = [
                tx.totals.spending(principal_total(a.key.did).id, now, DAY) for a in self.everyone
            ]
        for agent, spending in zip(self.everyone, stored, strict=True):
            if (shown := tuple(CC * each for each in self.ledger_shows(agent)[:2])) != spending:
                yield f"the store has the totals {spending}, and the ledger {shown}"
