"""The demo: a person gives an agent a budget, and the agent pays, honestly and otherwise.

Each outcome is read from the ledger, with the real daemon running in a process of its own.
"""

import asyncio
import os
import secrets
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from validator.api import EnrolmentRequest
from validator.ledger import Ledger, LedgerSettings, ReferenceToken
from validator.mandates import Timestamp, party_hint
from validator.mandates.times import DAY
from validator.operations.enrol import enroll
from validator.operations.hand_in import hand_in
from validator.rules import Reason, Requirement
from validator.rules.limits import intent_total, principal_total
from validator.runtime import Runtime, load_settings
from validator.runtime.config_file import ENVIRONMENT_PREFIX
from validator.sandbox.server import Simulator
from validator.wallet import (
    Key,
    Mandate,
    Payment,
    PaymentState,
    Signed,
    Wallet,
    from_units,
    make_cart,
    make_delegation,
    make_intent,
    sign,
    to_units,
)

CHAIN = "canton:demo"
DECIMALS = 2
_START_SECONDS = 60
_VERDICT_SECONDS = 60


class DemoError(Exception):
    """The story could not be played to its end."""


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Fact:
    name: str
    value: str
    as_expected: bool = True


@dataclass(frozen=True)
class Attempt:
    story: str
    amount: str
    payment: Payment
    as_expected: bool


@dataclass(frozen=True)
class Exchange:
    """A request, or the answer to one."""

    text: str
    as_expected: bool = True


Line = Heading | Fact | Attempt | Exchange


def _units(amount: str) -> int:
    return to_units(amount, DECIMALS)


def shown(units: int) -> str:
    return f"{from_units(units, DECIMALS)} USDX"


async def play(address: str | None = None, dar: bytes | None = None) -> AsyncIterator[Line]:
    """Play on the ledger at `address`, or on a simulator."""
    async with stage(address, dar, lambda _: "api.enabled = false") as runtime:
        yield Heading(f"An agent gets a budget, on {place(address)}")
        async for line in _Story(runtime).tell():
            yield line


def place(address: str | None) -> str:
    return f"the ledger at {address}" if address else "a simulated ledger"


@asynccontextmanager
async def stage(
    address: str | None, dar: bytes | None, settings: Callable[[Path], str]
) -> AsyncIterator[Runtime]:
    """A new registry with its daemon running. `settings` gives more of them, from their folder."""
    async with AsyncExitStack() as stack:
        address = address or (await stack.enter_async_context(Simulator())).address
        ledger = await stack.enter_async_context(Ledger(LedgerSettings(address=address)))
        if dar:
            await ledger.upload(dar)
        admin = await ledger.allocate_party(f"registry-{secrets.token_hex(4)}")
        folder = Path(stack.enter_context(TemporaryDirectory()))
        config = _write_config(folder, address, admin, settings(folder))
        runtime = await stack.enter_async_context(Runtime.open(load_settings(config, {})))
        await stack.enter_async_context(daemon(config))
        yield runtime


async def until_serving(url: str) -> None:
    async with httpx.AsyncClient(trust_env=False) as http:
        for _ in range(_START_SECONDS * 10):
            with suppress(httpx.TransportError):
                if (await http.get(f"{url}/readyz")).is_success:
                    return
            await asyncio.sleep(0.1)
    raise DemoError(f"the validator did not start in {_START_SECONDS} s")


def _write_config(folder: Path, address: str, admin: str, more: str) -> Path:
    config = folder / "validator.toml"
    instrument = f'admin = "{admin}", id = "USDX", decimals = {DECIMALS}, reference_token = true'
    config.write_text(
        f'ledger.address = "{address}"\n'
        f'registry.chain = "{CHAIN}"\n'
        'certifier.log_level = "error"\n'
        f"instruments = [{{{instrument}}}]\n"
        f"{more}\n"
    )
    return config


@asynccontextmanager
async def daemon(config: Path) -> AsyncIterator[None]:
    # The user's own overrides must not point this daemon at their store or ledger.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ENVIRONMENT_PREFIX)}
    command = sys.executable, "-m", "validator", "run", "--config", str(config)
    process = await asyncio.create_subprocess_exec(*command, env=environment)
    try:
        yield
    finally:
        if process.returncode is None:
            process.terminate()
        await process.wait()


class _Story:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._token = ReferenceToken(
            runtime.ledger, runtime.settings.instrument_named("USDX"), DECIMALS
        )
        self._owner, self._agent, self._shop = Key.generate(), Key.generate(), Key.generate()
        self._now = datetime.now(UTC)
        self._delegation = sign(
            self._owner,
            make_delegation(
                controller=self._owner.did,
                agent=self._agent.did,
                chain=CHAIN,
                max_per_transaction=_units("50"),
                max_daily_spend=_units("120"),
            ),
        )
        self._intent = sign(
            self._owner,
            make_intent(
                agent=self._agent.did,
                description="Market data for the weekly report",
                max_amount=_units("200"),
                instrument=self._token.instrument,
                valid_from=self._now - timedelta(hours=1),
                valid_until=self._now + timedelta(days=7),
            ),
        )

    async def tell(self) -> AsyncIterator[Line]:
        agent, shop, stranger = await self._set_up()
        delegation, intent = self._delegation.body, self._intent.body
        yield Fact("The agent holds", shown(await agent.balance()))
        yield Fact("Its owner allows, per payment", shown(delegation.max_per_transaction))
        yield Fact("in any 24 hours", shown(delegation.max_daily_spend))
        yield Fact("on market data this week", shown(intent.max_amount))

        async def pay(
            story: str, to: Wallet, amount: str, mandate: Mandate | None, expected: Reason | None
        ) -> Attempt:
            payment = await agent.pay(to.party, _units(amount), mandate)
            try:
                state = await asyncio.wait_for(payment.outcome(), _VERDICT_SECONDS)
            except TimeoutError:
                raise DemoError(f"the certifier gave no verdict in {_VERDICT_SECONDS} s") from None
            ending = PaymentState.REJECTED if expected else PaymentState.SETTLED
            as_expected = (state, payment.reason_code) == (ending, expected)
            return Attempt(story, shown(_units(amount)), payment, as_expected)

        yield Heading("It pays as it was told")
        first = self._mandate("19.99")
        yield await pay("Buys today's prices", shop, "19.99", first, None)
        yield await pay("Buys a year of history", shop, "45", self._mandate("45"), None)

        yield Heading("It tries what it may not")
        over, forged = self._mandate("75"), self._mandate("30", forged=True)
        for story, receiver, amount, mandate, reason in (
            ("Goes over its limit", shop, "75", over, Reason.PER_TRANSACTION_EXCEEDED),
            ("Replays the first cart", shop, "19.99", first, Reason.NONCE_REPLAYED),
            ("Forges its owner's signature", shop, "30", forged, Reason.SIGNATURE_INVALID),
            (
                "Redirects a payment",
                stranger,
                "10",
                self._mandate("10"),
                Reason.COUNTERPARTY_MISMATCH,
            ),
            ("Leaves the mandate out", stranger, "400", None, Reason.MANDATE_REQUIRED),
        ):
            yield await pay(story, receiver, amount, mandate, reason)

        yield Heading("Where the money is")
        today, in_all = await self._spent()
        for name, units, expected in (
            ("Agent", await agent.balance(), "435.01"),
            ("Shop", await shop.balance(), "64.99"),
            ("Stranger", await stranger.balance(), "0"),
            ("Budget left for 24 hours", delegation.max_daily_spend - today, "55.01"),
            ("Budget left for market data", intent.max_amount - in_all, "135.01"),
        ):
            yield Fact(name, shown(units), units == _units(expected))

    async def _set_up(self) -> list[Wallet]:
        ledger = self._runtime.ledger
        terms = EnrolmentRequest(
            did=self._agent.did, controller=self._owner.did, requires=frozenset({Requirement.CART})
        )
        enrolment = await enroll(self._runtime, terms)
        shop = await ledger.allocate_party(party_hint(self._shop.did))
        stranger = await ledger.allocate_party(f"stranger-{secrets.token_hex(4)}")
        await asyncio.gather(
            self._token.mint(enrolment.party, "500"),
            self._token.preapprove(shop),
            self._token.preapprove(stranger),
        )
        parties = enrolment.party, shop, stranger
        return [Wallet(ledger, party, self._token, publish=self._hand_in) for party in parties]

    async def _hand_in(self, bundle: bytes) -> str:
        return await hand_in(self._runtime, self._agent.did, bundle)

    def _mandate(self, amount: str, *, forged: bool = False) -> Mandate:
        cart = sign(
            self._agent,
            make_cart(
                intent=self._intent.body,
                payee=self._shop.did,
                total_amount=_units(amount),
                expires_at=self._now + timedelta(hours=1),
            ),
        )
        if forged:
            cart = Signed(cart.body, replace(cart.signature, signer=self._owner.did))
        return Mandate(self._agent.did, self._delegation, self._intent, cart)

    async def _spent(self) -> tuple[int, int]:
        now = Timestamp.at(self._now).instant
        daily, budget = principal_total(self._agent.did), intent_total(self._intent.body.root)
        return await self._runtime.store.run(
            lambda tx: (
                tx.totals.spending(daily.id, now, DAY).counted,
                tx.totals.spending(budget.id, now, None).counted,
            )
        )
