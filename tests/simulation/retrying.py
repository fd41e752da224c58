"""An honest client that is killed again and again, and retries with one idempotency key.

It is the real wallet. Each try is a new process with a new cart, and with a ledger user of its own,
so that Canton's deduplication does not hide a certifier that lets a repeat through.
"""

import asyncio
from contextlib import suppress
from datetime import timedelta
from unittest.mock import patch

from tests.simulation import audit
from tests.simulation.faults import Channel, Process
from validator.ledger import Ledger, LedgerError, LedgerSettings
from validator.ledger.reference_token import PREAPPROVAL_KEY
from validator.ledger.registry import Context, Disclosure, Factory
from validator.mandates import Instrument
from validator.operations import reports
from validator.runtime.errors import Unknown
from validator.store import StoreUnavailable
from validator.wallet import Mandate, OutcomeUnknown, ValidatorError, Wallet, make_cart, sign

KEY = "order-1"
PRICE = 7
FUNDS = [str(PRICE)] * 3
_STEPS = 14
"""A try that pays has about this many: the moments before and after each call to the ledger."""
_LASTING = timedelta(days=99)


class _Try(Process):
    def __init__(self, story, last_step):
        self.weather, self.on_submit, self.is_dead, self.task = story.weather, None, False, None
        self._steps_left = last_step
        settings = LedgerSettings(user_id=f"try-{len(story.payments)}")
        with patch(
            "validator.ledger.client.open_channel", lambda *_: Channel(self, story.services)
        ):
            self.ledger = Ledger(settings)

    def survives_step(self):
        self._steps_left -= 1
        if self._steps_left == 0:
            self.weather.struck["client killed"] += 1
            self.kill()
        return not self.is_dead


class RetryingClient:
    """It also stands in for the token's registry API."""

    decimals = 0

    def __init__(self, story, agent):
        self._story, self._agent = story, agent
        self.instrument = Instrument(**story.instrument)
        self.result = None

    async def run(self):
        chance = self._story.chance
        await asyncio.sleep(chance.uniform(0, 8))
        for _ in range(chance.randint(1, 3)):
            overlapping = range(chance.choice([1, 1, 2]))
            await asyncio.gather(*(self._try(chance.randint(1, _STEPS)) for _ in overlapping))
            await asyncio.sleep(chance.choice([0, 0.5, 3]))
        while not self.result:
            self.result = await self._try(-1)

    def loose_ends(self):
        if self.result != "settled":
            yield f"the retrying client's result is {self.result}"

    async def factory(self, *_):
        story = self._story
        contracts = (story.participant.contracts[id] for id in (story.factory, story.preapproval))
        disclosures = [Disclosure("a:b:c", each.id, each.blob, "") for each in contracts]
        context = {PREAPPROVAL_KEY: ("AV_ContractId", story.preapproval)}
        return Factory(story.factory, Context(context, disclosures))

    async def _try(self, last_step):
        process = _Try(self._story, last_step)
        process.task = asyncio.create_task(self._pay(process.ledger))
        try:
            await asyncio.wait([process.task])
        finally:
            process.kill()
        with suppress(asyncio.CancelledError, LedgerError, OutcomeUnknown):
            return process.task.result()
        return None

    async def _pay(self, ledger):
        story, agent = self._story, self._agent
        (shop, receiver), number = story.shops[0], len(story.payments)
        cart = make_cart(
            intent=agent.intent.body,
            payee=shop.did,
            total_amount=PRICE,
            expires_at=story.now() + _LASTING,
        )
        mandate = Mandate(agent.key.did, agent.delegation, agent.intent, sign(agent.key, cart))
        story.payments.append(audit.Payment(agent, PRICE, cart.nonce, cart.end.instant, key=KEY))

        async def publish(bundle):
            story.bundles[uri := f"https://bundles.example/{number}"] = bundle
            return uri

        ask_key = story.chance.choice([self._ask_key, None])
        wallet = Wallet(ledger, agent.party, self, publish=publish, now=story.now, ask_key=ask_key)
        terms = {"expires_in": _LASTING, "meta": {audit.NUMBER: str(number)}}
        payment = await wallet.pay(receiver, PRICE, mandate, idempotency_key=KEY, **terms)
        return await payment.verdict()

    async def _ask_key(self, hash):
        try:
            runtime = self._story.operator.runtime
            return await reports.idempotency_key(runtime, hash, self._agent.key.did)
        except (StoreUnavailable, Unknown) as error:
            raise ValidatorError(str(error)) from None
