"""A registry with its token, its validator and some agents, on a simulator or on Canton."""

import asyncio
import json
import secrets
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from resolvers import ipfs
from tests.support.credentials import ADMINISTRATOR, OAuthServer
from tests.support.fork_server import start_python
from tests.support.host import Host
from tests.support.stores import SqliteFiles
from validator import web
from validator.api import EnrolmentRequest
from validator.audit.cases import check_case
from validator.certifier import Certifier
from validator.ledger import Ledger, LedgerSettings, ReferenceToken, protos, standard
from validator.ledger.reference_token import MINT
from validator.ledger.standard import v1
from validator.mandates import Bundle, Instrument, Timestamp, party_hint
from validator.mandates.times import DAY
from validator.operations.enrol import enroll
from validator.rules.limits import principal_total
from validator.runtime import Runtime, load_settings
from validator.sandbox.hosting import free_port
from validator.store import Store
from validator.wallet import (
    Key,
    Mandate,
    Payment,
    Signed,
    ValidatorClient,
    Wallet,
    from_units,
    make_cart,
    make_delegation,
    make_intent,
    sign,
)

CHAIN = "canton:test"
OPERATOR_TOKEN = "the-operators-token-for-these-tests"
HOUR = timedelta(hours=1)
HOSTILE = '=cmd|calc!A1,"<script>alert(1)</script>\r\nERROR forged\x1b[2J\x9b\u202e'
"""Text that a spreadsheet, a browser, a log and a terminal would each take for something else."""


async def eventually(condition, seconds=120):
    """Wait until `condition`, which may be a coroutine function, gives something true."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value := await value if asyncio.iscoroutine(value) else value:
            return value
        assert time.monotonic() < deadline, "it never came true"
        await asyncio.sleep(0.02)


def to_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {to_toml(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(to_toml, value)) + "]"
    return json.dumps(value)


@dataclass
class Shop:
    key: Key
    wallet: Wallet

    @property
    def party(self):
        return self.wallet.party


@dataclass
class Agent:
    world: "World"
    key: Key
    owner: Key
    wallet: Wallet
    delegation: Signed
    intent: Signed

    @property
    def party(self):
        return self.wallet.party

    def mandate(self, shop, amount, lasting=HOUR):
        cart = sign(
            self.key,
            make_cart(
                intent=self.intent.body,
                payee=shop.key.did,
                total_amount=amount,
                expires_at=self.world.now() + lasting,
            ),
        )
        return Mandate(self.key.did, self.delegation, self.intent, cart)

    async def pay(self, shop, amount, **options):
        return await self.wallet.pay(shop.party, amount, self.mandate(shop, amount), **options)

    async def buy(self, shop, amount):
        """Pay, and return the reason for a rejection or else the state."""
        payment = await self.pay(shop, amount)
        state = await payment.verdict()
        return payment.reason_code or state

    def spending(self):
        """Pending and settled, in the last 24 hours."""
        now = Timestamp.at(self.world.now()).instant
        with self.world.store.transaction() as tx:
            return tuple(tx.totals.spending(principal_total(self.key.did).id, now, DAY))

    async def _hand_in(self, bundle):
        uri, bodies = ipfs.uri_of(bundle), Bundle.parse(bundle).bodies()
        with self.world.store.transaction() as tx:
            tx.bundles.put(uri, bundle, bodies, owner=self.key.did, now=0)
        return uri

    async def pay_many(self, shop, amount, count, *, hand_in=False):
        """Start many payments in a few transactions, each with fresh funds and its own cart."""
        world, payments = self.world, []
        publish = self._hand_in if hand_in else world.host.publish
        factory = await world.factory(self, shop)
        decimal, instrument = from_units(amount, 2), world.token.instrument
        for start in range(0, count, 50):
            mint = [MINT.command(factory.contract_id, owner=self.party, amount=decimal)]
            minted = await world.ledger.transact(world.admin, mint * min(50, count - start))
            commands = []
            for holding in (e.created.contract_id for e in minted.events if e.HasField("created")):
                mandate = self.mandate(shop, amount)
                transfer = {
                    "sender": self.party,
                    "receiver": shop.party,
                    "amount": decimal,
                    "instrumentId": {"admin": instrument.admin, "id": instrument.id},
                    "requestedAt": Timestamp.at(world.now() - HOUR).instant,
                    "executeBefore": Timestamp.at(world.now() + HOUR).instant,
                    "inputHoldingCids": [holding],
                    "meta": {"values": mandate.meta(await publish(mandate.bundle()))},
                }
                extra = standard.extra_args(factory.context.values)
                commands.append(
                    v1.START_TRANSFER.command(
                        factory.contract_id,
                        expectedAdmin=world.admin,
                        transfer=transfer,
                        extraArgs=extra,
                    )
                )
            done = await world.ledger.transact(
                self.party, commands, disclosed=factory.context.disclosed
            )
            payments += [
                Payment(world.ledger, self.party, event.created.contract_id, done.offset)
                for event in done.events
                if event.created.template_id.entity_name == "PendingTransfer"
            ]
        return payments


class EveryonesLedger(Ledger):
    """The tests' own connection, which may act as every party that it allocates."""

    administrator = user = None

    async def allocate_party(self, hint):
        return await self.adopt(await (self.administrator or super()).allocate_party(hint))

    async def adopt(self, party, user=None):
        if self.administrator:
            user = user or self.user
            request = protos.admin.GrantUserRightsRequest(
                user_id=user, rights=[{"can_act_as": {"party": party}}]
            )
            await self.administer("GrantUserRights", request)
        return party

    def administer(self, method, request):
        users = protos.admin.UserManagementServiceStub(self.administrator._channel)
        return self.administrator._call(getattr(users, method), request)


class World:
    """With credentials, the validator's user may act as its one party and no more."""

    @classmethod
    @asynccontextmanager
    async def open(
        cls, address, simulator, folder, host, credentials=None, dars=(), databases=None
    ):
        world = cls()
        world.databases = databases or SqliteFiles(folder)
        world.simulator, world.host, world.folder = simulator, host, folder
        world.config, world.credentials, world.oauth = folder / "validator.toml", credentials, None
        world._tables, world.user = {}, f"certifier-{secrets.token_hex(4)}"
        async with AsyncExitStack() as world._stack:
            await world._connect(address)
            while dars:
                await (world.ledger.administrator or world.ledger).upload(dars.pop().read_bytes())
            world.admin = await world.ledger.allocate_party(f"registry-{secrets.token_hex(4)}")
            instrument = {"admin": world.admin, "id": "USDX", "decimals": 2}
            world.configure(
                ledger=world.connection(world.user),
                store={"url": world.databases.new_store()},
                registry={"chain": CHAIN, "did_methods": ["key", "web"]},
                instruments=[instrument | await world._make_token(Instrument(world.admin, "USDX"))],
                resolvers={"hosts": [host.allowed]},
                api={"address": f"127.0.0.1:{free_port()}", "operator_token": OPERATOR_TOKEN},
                certifier={"drain_seconds": 0.5},
            )
            await world.ledger.adopt(world.settings.instruments[0].party, world.user)
            yield world
            world.reproduce_verdicts()

    async def _connect(self, address):
        self.address, self.wallet_user, enter = (
            address,
            f"wallet-{self.user}",
            self._stack.enter_async_context,
        )
        # Fetching tokens would be a third of a simple test's work, so the simulator's are fixed.
        if self.credentials and not self.simulator:
            self._start_oauth()
        self.ledger = await enter(
            EveryonesLedger(LedgerSettings(**self.connection(self.wallet_user)))
        )
        if self.credentials:
            self.ledger.user = self.wallet_user
            self.ledger.administrator = await enter(
                Ledger(LedgerSettings(**self.connection(ADMINISTRATOR)))
            )
            for user in self.user, self.wallet_user:
                await self.ledger.administer(
                    "CreateUser", protos.admin.CreateUserRequest(user={"id": user})
                )

    def _start_oauth(self):
        """Its tokens are short-lived, so that they expire within most tests."""
        issuer = self._stack.enter_context(Host(self.folder))
        self.oauth = OAuthServer(issuer, self.credentials, seconds=2 if self.simulator else 5)

    def use_oauth(self):
        """From now on, new connections get their tokens from an OAuth server."""
        if not self.oauth:
            self._start_oauth()
            del self._tables["ledger"]["token"]
            self.configure(ledger=self.connection(self.user))

    async def _make_token(self, instrument):
        self.token = ReferenceToken(self.ledger, instrument, decimals=2)
        return {"reference_token": True}

    def connection(self, user):
        if not self.credentials:
            return {"address": self.address}
        secure = {"address": self.address, "tls": self.credentials.client_tls}
        if self.oauth:
            return secure | {"oauth": self.oauth.settings(user)}
        return secure | {"token": self.credentials.lasting_token(user)}

    def environment(self, user):
        """What makes a command connect as `user`."""
        return {
            f"CANTON_MANDATE_LEDGER__{name.upper()}": value
            if isinstance(value, str)
            else to_toml(value)
            for name, value in self.connection(user).items()
        }

    def configure(self, **tables):
        earlier = self._tables.get("store")
        for name, table in tables.items():
            is_table = isinstance(table, dict)
            self._tables[name] = self._tables.get(name, {}) | table if is_table else table
        lines = [f"{name} = {to_toml(table)}\n" for name, table in self._tables.items()]
        self.config.write_text("".join(lines))
        self.settings = load_settings(self.config, {})
        if not hasattr(self, "store") or earlier != self._tables.get("store"):
            self.store = self._stack.enter_context(Store(self.settings.store.url))

    def issue_lasting_tokens(self):
        """For a burst, in which a call on a busy machine can wait until its token has expired."""
        if self.oauth:
            self.oauth.seconds = 300

    def replace_store(self):
        self.configure(store={"url": self.databases.new_database()})

    def now(self):
        return self.simulator.now() if self.simulator else datetime.now(UTC)

    def wallet(self, party):
        options = {"publish": self.host.publish, "ask_refusal": self._refusal, "now": self.now}
        return Wallet(self.ledger, party, self.token, **options)

    async def _refusal(self, id):
        def read(tx):
            verdict = (known := tx.instructions.get(id)) and tx.verdicts.get(known.rejection)
            return verdict and verdict.reason

        return await self.store.run(read)

    async def enroll(self, did, **terms):
        async with Runtime.open(
            load_settings(self.config, self.environment(ADMINISTRATOR))
        ) as runtime:
            enrolment = await enroll(runtime, EnrolmentRequest(did=did, **terms))
        await self.ledger.adopt(enrolment.party)
        return enrolment

    async def fund(self, party, amounts):
        """Returns the wallet's account."""
        if amounts:
            await self.token.mint(party, *amounts)
        return party

    async def factory(self, sender, receiver):
        transfer = {"sender": sender.party, "receiver": receiver.party}
        return await self.token.factory(v1.START_TRANSFER, {"transfer": transfer})

    async def exercise(self, parties, choice, contract_id, meta=None, **more):
        """A step of either version, with its choice context, by one party or several."""
        actors = [parties] if isinstance(parties, str) else parties
        context = await self.token.context(choice, contract_id)
        extra = standard.extra_args(context.values, meta)
        command = choice.command(contract_id, actors=actors, extraArgs=extra, **more)
        await self._submit_as(actors, command, context.disclosed)

    async def _submit_as(self, actors, command, disclosed):
        envelope = self.ledger._envelope(actors[0], [command], secrets.token_hex(), disclosed)
        request = protos.api.SubmitAndWaitRequest(
            commands=envelope | {"act_as": sorted(set(actors))}
        )
        await self.ledger._call(self.ledger._commands.SubmitAndWait, request)

    async def use_factory(self, party, choice, **arguments):
        """For one party, returns the id of the contract that it leaves, and the offset."""
        actors = [party] if isinstance(party, str) else party
        arguments |= {"actors": actors, "expectedAdmin": self.admin}
        factory = await self.token.factory(choice, arguments)
        extra = standard.extra_args(factory.context.values)
        command = choice.command(factory.contract_id, **arguments, extraArgs=extra)
        if actors is party:
            return await self._submit_as(actors, command, factory.context.disclosed)
        done = await self.ledger.transact(party, [command], disclosed=factory.context.disclosed)
        _, detail = choice.result.read(done.events[0].exercised.exercise_result).get(
            "output", (0, {})
        )
        return next(iter(detail.values()), None), done.offset

    async def shop(self, *, preapproved=True):
        key = Key.generate()
        party = await self.ledger.allocate_party(party_hint(key.did))
        if preapproved:
            await self.token.preapprove(party)
        return Shop(key, self.wallet(party))

    async def agent(
        self, *, funds=("100",), daily=10_000, budget=10**9, key=None, owner=None, purpose="Tests"
    ):
        """Amounts are in cents, except `funds`, which lists holdings."""
        key, owner = key or Key.generate(), owner or Key.generate()
        enrolment = await self.enroll(key.did, controller=owner.did)
        account = await self.fund(enrolment.party, funds)
        delegation = sign(
            owner,
            make_delegation(
                controller=owner.did,
                agent=key.did,
                chain=CHAIN,
                max_per_transaction=5000,
                max_daily_spend=daily,
                operations=["transfer", "allocation"],
            ),
        )
        intent = sign(
            owner,
            make_intent(
                agent=key.did,
                description=purpose,
                max_amount=budget,
                instrument=self.token.instrument,
                valid_from=self.now() - HOUR,
                valid_until=self.now() + 1000 * HOUR,
            ),
        )
        return Agent(self, key, owner, self.wallet(account), delegation, intent)

    @asynccontextmanager
    async def certifier(self, **options):
        """The daemon, in this process, on connections of its own."""
        async with Runtime.open(self.settings) as runtime, running(Certifier(runtime, **options)):
            yield runtime

    @asynccontextmanager
    async def serving(self):
        """The daemon with its HTTP API."""
        async with self.certifier() as runtime:
            server = asyncio.create_task(web.serve(runtime))
            await asyncio.sleep(0.01)
            try:
                yield runtime
            finally:
                server.cancel()
                with suppress(asyncio.CancelledError):
                    await server

    @property
    def url(self):
        return f"http://{self.settings.api.address}"

    async def client(self, key):
        return await self._stack.enter_async_context(ValidatorClient(self.url, key))

    @asynccontextmanager
    async def process(self, *arguments, is_forked=False, **options):
        """The daemon, as the operator runs it. A fork starts sooner, but cannot be frozen."""
        command = ["-m", "validator", "run", "--config", str(self.config), *arguments]
        if is_forked:
            process = await start_python(*command, **options)
        else:
            process = await asyncio.create_subprocess_exec(sys.executable, *command, **options)
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    def instruction(self, payment):
        with self.store.transaction() as tx:
            return tx.instructions.get(payment.id)

    async def recorded(self, *payments):
        """Wait until the store has seen these end."""
        for payment in payments:
            await eventually(lambda p=payment: (known := self.instruction(p)) and known.outcome)

    def reproduce_verdicts(self):
        """After every test: each verdict that the daemon stored gives the same one offline."""
        with self.store.transaction() as tx:
            stored = tx.verdicts.among([hash for hash, _ in tx.verdicts.hashes_after("", 60)])
        for hash, verdict in stored.items():
            assert (check_case(verdict.record).reason, verdict.hash) == (verdict.reason, hash)


@asynccontextmanager
async def running(certifier):
    task = asyncio.create_task(certifier.run())
    ready = asyncio.create_task(certifier.ready())
    try:
        await asyncio.wait([task, ready], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            task.result()
        yield
    finally:
        ready.cancel()
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
