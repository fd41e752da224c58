"""The demo on a token that knows nothing of us, with an agent that has no ledger connection."""

import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from validator.api import EnrolmentRequest
from validator.ledger import LedgerError
from validator.mandates.amounts import from_units, show_amount, to_units
from validator.operations.onboarding import onboard
from validator.rules import Reason
from validator.runtime import Runtime, load_settings
from validator.sandbox.coin_registry import CoinRegistry, serve_coin
from validator.sandbox.demo import (
    CHAIN,
    Attempt,
    DemoError,
    Exchange,
    Fact,
    Heading,
    Line,
    daemon,
    until_serving,
)
from validator.sandbox.hosting import free_port
from validator.sandbox.server import Simulator
from validator.signing.topology import Signing, party_of
from validator.wallet import (
    Key,
    Mandate,
    PaymentState,
    ValidatorClient,
    Wallet,
    make_delegation,
    save_key,
    sign,
)
from validator.wallet.recovery import DirectWallet, recover

_SETTINGS = """
ledger = {{address = "{address}", admin_address = "{address}"}}
registry.chain = "{chain}"
certifier.log_level = "error"
api.address = "127.0.0.1:{port}"

[[instruments]]
admin = "{admin}"
id = "Amulet"
registry_url = "{url}"
signer.key_file = "signer.key"
"""


def _units(amount: str) -> int:
    return to_units(amount, CoinRegistry.decimals)


def _shown(units: int) -> str:
    return show_amount(from_units(units, CoinRegistry.decimals), "CC")


async def play(address: str | None = None, dar: bytes | None = None) -> AsyncIterator[Line]:
    if address or dar:
        raise DemoError("the coin's story has a simulator of its own")
    async with AsyncExitStack() as stack:
        address = (await stack.enter_async_context(Simulator())).address
        coin, url = await stack.enter_async_context(serve_coin(address))
        config = Path(stack.enter_context(TemporaryDirectory())) / "validator.toml"
        save_key(Key.generate(), config.with_name("signer.key"))
        terms = {"address": address, "admin": coin.instrument.admin, "url": url}
        config.write_text(_SETTINGS.format(chain=CHAIN, port=free_port(), **terms))
        runtime = await stack.enter_async_context(Runtime.open(load_settings(config, {})))
        story = _Story(runtime, coin)
        await story.set_up()
        async with daemon(config):
            async for line in story.with_the_validator():
                yield line
        async for line in story.without_the_validator():
            yield line


class _Story:
    def __init__(self, runtime: Runtime, coin: CoinRegistry) -> None:
        self._runtime, self._ledger, self._coin = runtime, runtime.ledger, coin
        self._owner, self._recovery, self._agent = Key.generate(), Key.generate(), Key.generate()
        self._party = party_of(self._agent.did, self._owner.public_key)

    async def set_up(self) -> None:
        request = EnrolmentRequest(did=self._agent.did, controller=self._owner.did)
        await onboard(
            self._runtime, request, Signing.JOINT, [self._owner, self._agent], self._recovery
        )
        self._shop, self._home = [await self._ledger.allocate_party(n) for n in ("shop", "owner")]
        for party in self._shop, self._home:
            await self._coin.preapprove(party)
        await self._coin.top_up(self._party, _units("100"))

    async def with_the_validator(self) -> AsyncIterator[Line]:
        await until_serving(url := f"http://{self._runtime.settings.api.address}")
        delegation = make_delegation(
            controller=self._owner.did,
            agent=self._agent.did,
            chain=CHAIN,
            max_per_transaction=_units("20"),
            max_daily_spend=_units("50"),
        )
        mandate = Mandate(self._agent.did, sign(self._owner, delegation))
        async with (
            ValidatorClient(url, self._agent) as agent,
            ValidatorClient(url, self._owner) as owner,
        ):
            wallet = await agent.wallet()

            async def pay(story: str, amount: str, expected: Reason | None) -> Attempt:
                payment = await wallet.pay(self._shop, _units(amount), mandate)
                ending = PaymentState.REJECTED if expected else PaymentState.SETTLED
                as_expected = (await payment.outcome(), payment.reason_code) == (ending, expected)
                return Attempt(story, _shown(_units(amount)), payment, as_expected)

            yield Heading("An agent gets a budget in simulated Canton Coin, a token with no gate")
            yield Fact("The agent holds", _shown(await wallet.balance()))
            yield Fact("Its owner allows, per payment", _shown(delegation.max_per_transaction))
            yield Heading("It pays with only its key and the validator's URL")
            yield await pay("Buys today's prices", "12.5", None)
            yield await pay("Goes over its limit", "30", Reason.PER_TRANSACTION_EXCEEDED)
            yield Heading("It goes straight to the ledger, with its own key alone")
            yield await self._pay_alone()
            yield Heading("Its owner revokes it")
            await owner.revoke([self._agent.did])
            yield await pay("Tries to pay again", "5", Reason.REVOKED)

    async def without_the_validator(self) -> AsyncIterator[Line]:
        yield Heading("With the validator stopped, the owner takes the funds back")
        async for done in recover(self._direct(self._owner, self._recovery), self._home):
            yield Exchange(done.partition("::")[0])
        yield Heading("Where the money is")
        for name, party, expected in (
            ("Agent", self._party, "0"),
            ("Shop", self._shop, "12.5"),
            ("Owner", self._home, "87.5"),
        ):
            balance = await Wallet(self._ledger, party, self._coin).balance()
            yield Fact(name, _shown(balance), balance == _units(expected))

    async def _pay_alone(self) -> Exchange:
        wallet = self._direct(self._agent)
        inputs = list((await wallet.holdings.read())[0])
        try:
            await wallet.send(self._shop, _units("30"), inputs, time.time_ns() // 1000)
        except LedgerError as error:
            refusal = str(error).partition(": ")[2]
            return Exchange(f"The ledger refuses: {refusal}", "signatures" in refusal)
        return Exchange("The ledger took it", as_expected=False)

    def _direct(self, *keys: Key) -> DirectWallet:
        return DirectWallet(ledger=self._ledger, registry=self._coin, party=self._party, keys=keys)
