"""A retry with the same key pays nothing, whoever makes it and whatever has been lost."""

import asyncio
from contextlib import suppress
from itertools import count

import pytest

from tests.support.stores import on_both
from tests.support.world import HOUR, eventually
from validator.certifier.holds import confirm_records
from validator.ledger import Ledger, LedgerSettings
from validator.mandates import Malformed
from validator.wallet import IdempotencyConflict, Wallet, WalletError


@pytest.fixture
def without_deduplication(monkeypatch):
    """As if each try came after Canton's deduplication period, or from another ledger user."""
    transact = Ledger.transact

    def with_new_id(ledger, *arguments, command_id=None, **options):
        return transact(ledger, *arguments, **options)

    monkeypatch.setattr(Ledger, "transact", with_new_id)


async def with_validator(world, agent):
    return await (await world.client(agent.key)).wallet(world.ledger)


def pay(wallet, agent, shop, amount=100, key="order 1"):
    return wallet.pay(shop.party, amount, agent.mandate(shop, amount), idempotency_key=key)


@pytest.mark.parametrize("deduplicates", [True, False])
async def test_a_repeat_gives_the_first_result_and_uses_nothing(either, deduplicates, request):
    if not deduplicates:
        request.getfixturevalue("without_deduplication")
    agent, shop = await either.agent(), await either.shop(preapproved=False)
    async with either.serving():
        first = await pay(agent.wallet, agent, shop)
        assert await first.verdict() == "certified"
        unused = agent.mandate(shop, 100)
        for wallet in either.wallet(agent.wallet.account), await with_validator(either, agent):
            again = await wallet.pay(shop.party, 100, unused, idempotency_key="order 1")
            assert (await again.verdict(), again.id, again.is_repeat) == (
                "certified",
                first.id,
                True,
            )
        await shop.wallet.accept(first.contract_id)
        assert await again.outcome() == "settled"
        await either.recorded(first)
        assert agent.spending() == (0, 100)
        other = await agent.wallet.pay(shop.party, 100, unused)
        assert (await other.verdict(), other.is_repeat) == ("certified", False)


@pytest.mark.parametrize("deduplicates", [True, False])
async def test_tries_at_the_same_moment_pay_once(world, deduplicates, request):
    if not deduplicates:
        request.getfixturevalue("without_deduplication")
    agent, shop = await world.agent(funds=["1", "2", "3", "4"]), await world.shop()
    wallets = [world.wallet(agent.party) for _ in range(3)]
    payments = await asyncio.gather(*(pay(each, agent, shop) for each in wallets))
    async with world.certifier():
        assert [await each.verdict() for each in payments] == ["settled"] * 3
    assert (len({each.id for each in payments}), await shop.wallet.balance()) == (1, 100)


@pytest.mark.parametrize("deduplicates", [True, False])
async def test_other_terms_are_an_error_that_shows_both(world, deduplicates, request):
    if not deduplicates:
        request.getfixturevalue("without_deduplication")
    agent, shop, other = await world.agent(), await world.shop(), await world.shop()
    async with world.serving():
        await world.recorded(await pay(agent.wallet, agent, shop))
        for wallet in agent.wallet, await with_validator(world, agent):
            with pytest.raises(IdempotencyConflict, match=r"of 1 USDX.* of 2\.5 USDX"):
                await (await pay(wallet, agent, shop, 250)).verdict()
            with pytest.raises(IdempotencyConflict, match=f"{shop.party}.*{other.party}"):
                await (await pay(wallet, agent, other)).verdict()
    assert await agent.wallet.balance() == 9900


async def test_a_key_belongs_to_its_sender_and_keeps_a_rejection(world):
    poor, rich, shop = await world.agent(daily=1), await world.agent(), await world.shop()
    async with world.serving():
        await world.recorded(refused := await pay(poor.wallet, poor, shop))
        assert await (await pay(rich.wallet, rich, shop)).verdict() == "settled"
        again = await pay(await with_validator(world, poor), poor, shop)
        assert (again.id, again.reason_code) == (refused.id, "daily_limit_exceeded")
    for key in "", "a\nb", "k" * 256:
        with pytest.raises(Malformed, match="not an idempotency key"):
            await pay(rich.wallet, rich, shop, key=key)


async def test_a_retry_is_not_told_that_the_funds_which_it_spent_are_lacking(world):
    agent, shop = await world.agent(funds=["1"]), await world.shop()
    first = await pay(agent.wallet, agent, shop)
    assert (await pay(world.wallet(agent.party), agent, shop)).id == first.id
    with pytest.raises(WalletError, match="has only 0"):
        await pay(agent.wallet, agent, shop, key="order 2")


async def test_an_allocation_takes_a_key(either, without_deduplication):
    agent, shop = await either.agent(), await either.shop()
    terms = {"executors": [shop.party], "settlement_id": "s", "leg_id": "l", "idempotency_key": "k"}
    async with either.certifier():
        ids = set()
        for _ in range(2):
            payment = await agent.wallet.allocate(shop.party, 9, agent.mandate(shop, 9), **terms)
            assert await payment.verdict() == "certified"
            ids.add(payment.id)
    assert (len(ids), agent.spending()) == (1, (9, 0))


@on_both
async def test_a_lost_store_learns_the_keys_from_the_ledger(world, without_deduplication):
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier():
        await world.recorded(first := await pay(agent.wallet, agent, shop))
    world.replace_store()
    again = await pay(agent.wallet, agent, shop)
    await world.enroll(agent.key.did, controller=agent.owner.did)
    async with world.certifier():
        await eventually(lambda: world.store.run(confirm_records))
        assert (await again.verdict(), again.id) == ("settled", first.id)
    assert await shop.wallet.balance() == 100


async def test_a_key_outlives_pruning_and_a_month(simulated, without_deduplication):
    agent, shop = await simulated.agent(), await simulated.shop(preapproved=False)
    async with simulated.serving():
        wallet = await with_validator(simulated, agent)
        wallet.now = simulated.now
        terms = {"idempotency_key": "k", "expires_in": 900 * HOUR}
        first = await wallet.pay(shop.party, 5, agent.mandate(shop, 5), **terms)
        await first.verdict()
        simulated.simulator.advance(31 * 24 * HOUR)
        await eventually(lambda: simulated.instruction(first).certified)
        simulated.simulator.prune()
        again = await wallet.pay(shop.party, 5, agent.mandate(shop, 5), **terms)
        assert (again.state, again.id) == ("certified", first.id)
        await shop.wallet.accept(again.contract_id)
        assert await again.outcome() == "settled"


async def test_shadow_mode_refuses_a_repeat(world, without_deduplication):
    world.configure(mode="shadow")
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier():
        for _ in range(2):
            assert await (await pay(agent.wallet, agent, shop)).verdict() == "settled"
    assert await shop.wallet.balance() == 100


async def test_cancelling_at_any_call_leaves_the_wallet_working_and_pays_once(simulated):
    class Cancelling(Ledger):
        steps, task = 0, None

        async def _call(self, *arguments, **options):
            self._step()
            result = await super()._call(*arguments, **options)
            self._step()
            await asyncio.sleep(0)
            return result

        def _step(self):
            self.steps -= 1
            if not self.steps:
                self.task.cancel()

    async def buy(key):
        return await (await pay(wallet, agent, shop, 1, key)).verdict()

    agent, shop = await simulated.agent(), await simulated.shop()
    async with (
        simulated.certifier(),
        Cancelling(LedgerSettings(address=simulated.address)) as ledger,
    ):
        wallet = Wallet(ledger, agent.party, simulated.token, publish=simulated.host.publish)
        for step in count(1):
            ledger.steps, ledger.task = step, asyncio.create_task(buy(str(step)))
            with suppress(asyncio.CancelledError):
                await ledger.task
            ledger.steps = -1
            assert (await buy(str(step)), await shop.wallet.balance()) == ("settled", step)
            if not ledger.task.cancelled():
                break
        assert step > 8
        with pytest.raises(WalletError, match="has only"):
            await wallet.pay(shop.party, 10**6)
