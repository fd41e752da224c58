"""A token with no gate, a validator that signs for it, and agents with no ledger connection."""

import asyncio
import secrets
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from datetime import timedelta

from tests.support.world import CHAIN, OPERATOR_TOKEN, World, eventually
from validator.api import EnrolmentRequest
from validator.ledger import Ledger, LedgerSettings
from validator.ledger.http import http_client
from validator.ledger.registry import HttpRegistry
from validator.mandates import party_hint
from validator.mandates.times import DAY
from validator.operations.enrol import enroll
from validator.operations.onboarding import onboard
from validator.rules.limits import principal_total
from validator.runtime import Runtime
from validator.sandbox import Simulator
from validator.sandbox.coin_registry import serve_coin
from validator.sandbox.hosting import free_port
from validator.signing.topology import Signing
from validator.wallet import Key, Mandate, Wallet, make_delegation, prove_party, save_key, sign
from validator.wallet.recovery import DirectWallet

CC = 10**10


@dataclass
class Coin:
    """A token on some ledger. Merchants are on the participant at `other_address`."""

    instrument: object
    registry_url: str
    address: str
    admin_address: str
    other_address: str
    tap: object
    preapprove: object
    simulator: object = None
    preapproval_packages: list = field(default_factory=list)


@asynccontextmanager
async def simulated_coin():
    async with Simulator() as simulator, serve_coin(simulator.address) as (registry, url):
        simulator._external.tolerance = 500_000
        addresses = [simulator.address] * 3
        yield Coin(
            registry.instrument, url, *addresses, registry.tap, registry.preapprove, simulator
        )


@dataclass
class CoinAgent:
    world: "CoinWorld"
    key: Key
    owner: Key
    recovery: Key
    party: str
    mandate: Mandate
    wallet: Wallet = None

    async def connect(self):
        self.client = await self.world.client(self.key)
        self.wallet = await self.client.wallet()
        return self

    def pay(self, shop, coins, **options):
        return self.wallet.pay(shop.party, int(coins * CC), self.mandate, **options)

    async def buy(self, shop, coins):
        payment = await self.pay(shop, coins)
        state = await payment.verdict()
        return payment.reason_code or payment.error or state

    def spending(self):
        """Pending and settled, in coins."""
        with self.world.store.transaction() as tx:
            spent = tx.totals.spending(
                principal_total(self.key.did).id, tx.position.record_time, DAY
            )
        return spent.pending / CC, spent.settled / CC

    def direct(self, *keys):
        world = self.world
        packages = frozenset(world.coin.preapproval_packages)
        return DirectWallet(
            ledger=world.ledger,
            registry=world.registry,
            party=self.party,
            keys=keys,
            preapproval_packages=packages,
        )


class CoinWorld(World):
    @classmethod
    @asynccontextmanager
    async def open(cls, coin, folder, databases):
        world = cls()
        world.coin, world.simulator, world.folder, world.databases = (
            coin,
            coin.simulator,
            folder,
            databases,
        )
        world.config, world._tables, world.credentials = folder / "validator.toml", {}, None
        save_key(Key.generate(), folder / "signer.key")
        async with AsyncExitStack() as world._stack:
            enter = world._stack.enter_async_context
            world.ledger = await enter(Ledger(LedgerSettings(address=coin.address)))
            world.other = await enter(Ledger(LedgerSettings(address=coin.other_address)))
            http = await enter(http_client(coin.registry_url, None, seconds=60))
            world.registry = HttpRegistry(http, coin.instrument)
            world.configure(
                ledger={"address": coin.address, "admin_address": coin.admin_address},
                store={"url": databases.new_store()},
                registry={"chain": CHAIN},
                instruments=[world.instrument()],
                api={"address": f"127.0.0.1:{free_port()}", "operator_token": OPERATOR_TOKEN},
                certifier={"drain_seconds": 1 if coin.simulator else 65},
            )
            yield world
            world.reproduce_verdicts()

    def instrument(self, registry_url=None, **signer):
        coin = self.coin
        signer |= {"key_file": "signer.key", "preapproval_packages": coin.preapproval_packages}
        named = {"admin": coin.instrument.admin, "id": coin.instrument.id}
        return named | {"registry_url": registry_url or coin.registry_url, "signer": signer}

    async def person(self, *, key=None, preapproved=True, coins=0):
        """An ordinary party on the other participant, as a wallet."""
        party = await self.other.allocate_party(
            party_hint(key.did) if key else secrets.token_hex(4)
        )
        await eventually(lambda: self._knows(party))
        if preapproved:
            await self.coin.preapprove(party)
        if coins:
            await self.coin.tap(party, str(coins))
        if key:
            await self.enroll(key.did, party=party, proof=prove_party(key, party))
        return Wallet(self.other, party, self.registry, now=self.now)

    async def _knows(self, party):
        return not await self.ledger.lacks_party(party)

    async def enroll(self, did, **terms):
        async with Runtime.open(self.settings) as runtime:
            return await enroll(runtime, EnrolmentRequest(did=did, **terms))

    async def agent(self, signing="joint", *, coins=100, daily=25):
        """Its funds wait as an offer, until its wallet accepts them."""
        key, owner, recovery = Key.generate(), Key.generate(), Key.generate()
        async with Runtime.open(self.settings) as runtime:
            request = EnrolmentRequest(did=key.did, controller=owner.did)
            party = (
                await onboard(runtime, request, Signing(signing), [owner, key], recovery)
            ).party
        limits = {"max_per_transaction": 20 * CC, "max_daily_spend": daily * CC}
        delegation = make_delegation(controller=owner.did, agent=key.did, chain=CHAIN, **limits)
        if coins:
            await self.top_up(party, coins)
        return CoinAgent(
            self, key, owner, recovery, party, Mandate(key.did, sign(owner, delegation))
        )

    async def top_up(self, party, coins):
        await (await self.person(preapproved=False, coins=coins)).pay(party, coins * CC)

    async def coins_of(self, party):
        for ledger in self.ledger, self.other:
            if await ledger.synchronizers(party):
                return await Wallet(ledger, party, self.registry).balance() / CC
        raise LookupError(party)

    async def has(self, wallet, coins):
        """Another participant may show it a moment later."""

        async def is_so():
            return await self.coins_of(wallet.party) == coins

        return await eventually(is_so, 20)

    async def pass_time(self, seconds):
        if self.simulator:
            self.simulator.advance(timedelta(seconds=seconds))
        else:
            await asyncio.sleep(seconds)
