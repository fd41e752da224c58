"""The demo that keeps running: agents go on paying, mostly as they should, for the console."""

import asyncio
import random
import secrets
import socket
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import NamedTuple

from validator.api import EnrolmentRequest
from validator.ledger import ReferenceToken
from validator.operations.enrol import enroll
from validator.operations.hand_in import hand_in
from validator.rules import Requirement
from validator.runtime import Runtime
from validator.sandbox.demo import CHAIN, DECIMALS, stage, until_serving
from validator.sandbox.server import Simulator
from validator.wallet import (
    Key,
    Mandate,
    Wallet,
    make_cart,
    make_delegation,
    make_intent,
    sign,
)

_PAST = timedelta(hours=1)
_PAUSE_SECONDS = 2
_ACTOR = "the demo"
_AGENTS = (
    ("Market data for the weekly report", 5000, 400_000),
    ("Compute for the nightly build", 2500, 250_000),
    ("Translations of support tickets", 1000, 100_000),
)


class Serving(NamedTuple):
    url: str
    token: str


@dataclass
class _Agent:
    key: Key
    wallet: Wallet
    mandate: Mandate
    ceiling: int
    last: Mandate | None = None


async def serve(port: int) -> AsyncIterator[Serving]:
    """Says where the console is, once, and then pays until it is cancelled."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError as error:
            raise OSError(f"cannot listen on port {port}: {error.strerror}") from None
    serving = Serving(f"http://127.0.0.1:{port}", secrets.token_urlsafe(24))
    settings = f'api = {{address = "127.0.0.1:{port}", operator_token = "{serving.token}"}}'
    async with Simulator() as simulator:
        # It begins an hour ago and hurries to the present, so that the chart has a past.
        simulator.advance(-_PAST, announce=False)
        async with stage(simulator.address, None, lambda _: settings) as runtime:
            traffic = _Traffic(runtime, simulator)
            await traffic.set_up()
            await until_serving(serving.url)
            yield serving
            for _ in range(_PAST // timedelta(minutes=1)):
                await asyncio.gather(*(traffic.pay(80) for _ in range(random.randint(1, 5))))
                simulator.advance(timedelta(minutes=1))
            while True:
                await asyncio.sleep(_PAUSE_SECONDS)
                await traffic.pay(4)


class _Traffic:
    def __init__(self, runtime: Runtime, simulator: Simulator) -> None:
        self._runtime, self._now = runtime, simulator.now
        instrument = runtime.settings.instrument_named(None)
        self._token = ReferenceToken(runtime.ledger, instrument, DECIMALS)
        self._agents: list[_Agent] = []
        self._shops: list[tuple[str, str]] = []

    async def set_up(self) -> None:
        owner = Key.generate()
        for accepts_all in True, True, False:
            shop = await enroll(self._runtime, EnrolmentRequest(did=Key.generate().did), by=_ACTOR)
            self._shops.append((shop.did, shop.party))
            if accepts_all:
                await self._token.preapprove(shop.party)
        for purpose, ceiling, daily in _AGENTS:
            self._agents.append(await self._agent(owner, purpose, ceiling, daily))

    async def _agent(self, owner: Key, purpose: str, ceiling: int, daily: int) -> _Agent:
        key, runtime = Key.generate(), self._runtime
        terms = EnrolmentRequest(
            did=key.did, controller=owner.did, requires=frozenset({Requirement.CART})
        )
        party = (await enroll(runtime, terms, by=_ACTOR)).party
        await self._token.mint(party, *["100000"] * 5)
        delegation = make_delegation(
            controller=owner.did,
            agent=key.did,
            chain=CHAIN,
            max_per_transaction=ceiling,
            max_daily_spend=daily,
        )
        intent = make_intent(
            agent=key.did,
            description=purpose,
            max_amount=3 * daily,
            instrument=self._token.instrument,
            valid_from=self._now() - _PAST,
            valid_until=self._now() + timedelta(days=30),
        )
        publish = partial(hand_in, runtime, key.did)
        wallet = Wallet(runtime.ledger, party, self._token, publish=publish, now=self._now)
        mandate = Mandate(key.did, sign(owner, delegation), sign(owner, intent))
        return _Agent(key, wallet, mandate, ceiling)

    async def pay(self, percent_of_ceiling: int) -> None:
        agent = random.choice(self._agents)
        [(payee, receiver)] = random.choices(self._shops, [15, 15, 1])
        [slip] = random.choices(["none", "over", "replay", "redirect", "bare"], [80, 8, 5, 4, 3])
        amount = random.randint(1, agent.ceiling * percent_of_ceiling // 100)
        amount += agent.ceiling if slip == "over" else 0
        intent, ends = agent.mandate.intent, self._now() + timedelta(minutes=30)
        mandate: Mandate | None = None
        if slip == "replay" and (last := agent.last) and last.cart:
            mandate, amount = last, last.cart.body.total_amount
            receiver = dict(self._shops)[last.cart.body.counterparty_did]
        elif intent and slip != "bare":
            cart = make_cart(intent=intent.body, payee=payee, total_amount=amount, expires_at=ends)
            mandate = replace(agent.mandate, cart=sign(agent.key, cart))
        if slip == "none":
            agent.last = mandate
        elif slip == "redirect":
            receiver = next(party for did, party in self._shops if did != payee)
        await (await agent.wallet.pay(receiver, amount, mandate)).verdict()
