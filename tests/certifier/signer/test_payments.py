"""Paying a token that has no gate, through the validator alone."""

import asyncio
from dataclasses import replace
from datetime import timedelta

import pytest

from tests.support.coin_world import CC
from tests.support.command import canton_mandate
from tests.support.stores import on_both
from tests.support.world import eventually
from validator.ledger import LedgerError
from validator.mandates import Timestamp
from validator.wallet import IdempotencyConflict, Mandate, ValidatorError, WalletError, sign
from validator.wallet.recovery import recover

each_signing = pytest.mark.parametrize("signing", ["joint", "certifier", "custodial"])


@on_both
@each_signing
async def test_four_payments_at_once_under_a_limit_for_two_pay_exactly_two(coins, signing):
    agent, shop = await coins.agent(signing), await coins.person()
    async with coins.serving():
        await agent.connect()
        endings = await asyncio.gather(*(agent.buy(shop, 10) for _ in range(4)))
        assert sorted(endings) == ["daily_limit_exceeded"] * 2 + ["settled"] * 2
        assert await agent.wallet.balance() == 80 * CC and await coins.has(shop, 20)
    assert agent.spending() == (0, 20)
    audit = await canton_mandate("audit", "--config", coins.config)
    assert "4 verdicts judged again, and 2 compared with the ledger: all agree" in audit.stdout


async def test_an_offer_counts_until_it_is_accepted_or_has_expired_and_is_taken_back(coins):
    agent, shop = await coins.agent(), await coins.person(preapproved=False)
    async with coins.serving():
        await agent.connect()
        accepted = await agent.pay(shop, 10)
        expiring = await agent.pay(shop, 7, expires_in=timedelta(seconds=12))
        assert [await accepted.verdict(), await expiring.verdict()] == ["certified"] * 2
        assert agent.spending() == (17, 0)
        await eventually(shop.under_way)
        await shop.accept(accepted.contract_id)
        assert await accepted.outcome() == "settled"
        await coins.pass_time(13)
        assert await agent.wallet.balance() == 90 * CC
        assert await expiring.outcome() == "returned"
    assert agent.spending() == (0, 10) and await coins.has(shop, 10)


@each_signing
async def test_a_revoked_agents_offer_is_withdrawn(coins, signing):
    agent, shop = await coins.agent(signing), await coins.person(preapproved=False)
    async with coins.serving():
        offer = await (await agent.connect()).pay(shop, 10)
        await offer.verdict()
        await (owner := await coins.client(agent.owner)).revoke([agent.key.did])
        assert await agent.buy(shop, 1) == "revoked"
        if signing == "joint":
            await (await owner.wallet(agent=agent.key.did)).withdraw(offer.contract_id)
        assert await offer.outcome() == ("returned" if signing == "joint" else "rejected")
    assert agent.spending() == (0, 0) and await coins.has(agent, 100)


async def test_no_single_key_but_the_controllers_two_can_move_the_funds(coins):
    agent, shop, home = await coins.agent(), await coins.person(), await coins.person()
    slow = await coins.person(preapproved=False)
    async with coins.serving():
        assert await (await agent.connect()).buy(slow, 10) == "certified"
    await coins.top_up(agent.party, 5)
    alone, now = agent.direct(agent.key), Timestamp.at(coins.now()).instant
    with pytest.raises(LedgerError, match="FAILED_TO_EXECUTE_TRANSACTION"):
        await alone.send(shop.party, CC, list((await alone.holdings.read())[0]), now)
    done = [line async for line in recover(agent.direct(agent.owner, agent.recovery), home.party)]
    assert len(done) == 3 and await coins.has(home, 105) and await coins.has(agent, 0)
    async with coins.serving():  # That party is not the controller's enrolled one.
        await eventually(lambda: agent.spending() == (0, 105))
    assert (
        "a loss with no verdict"
        in (await canton_mandate("changes", "--config", coins.config)).stdout
    )


async def test_funds_can_go_home_without_a_mandate_and_nowhere_else(coins):
    agent, shop = await coins.agent(), await coins.person()
    home = await coins.person(key=agent.owner)
    async with coins.serving():
        wallet = (await agent.connect()).wallet
        assert (await wallet.pay(shop.party, CC)).reason_code == "mandate_required"
        assert await (await wallet.pay(home.party, 60 * CC)).outcome() == "settled"
        with pytest.raises(WalletError, match="has only 40"):
            await wallet.pay(home.party, 60 * CC)
        with pytest.raises(WalletError, match="the validator's to write"):
            await agent.pay(shop, 1, meta={"canton-mandate/verdict": "0" * 64})
        with pytest.raises(WalletError, match="unsupported_instruction"):
            await wallet.allocate(shop.party, 1, executors=[], settlement_id="", leg_id="")
    assert agent.spending() == (0, 0)


async def test_a_key_pays_once(coins):
    agent, shop = await coins.agent(), await coins.person()
    async with coins.serving():
        await agent.connect()
        tries = await asyncio.gather(
            *(agent.pay(shop, 3, idempotency_key="order") for _ in range(3))
        )
        assert [await each.outcome() for each in tries] == ["settled"] * 3
        assert sorted(each.is_repeat for each in tries) == [False, True, True]
        with pytest.raises(IdempotencyConflict):
            await agent.pay(shop, 4, idempotency_key="order")
    assert await coins.has(shop, 3)


async def test_one_holding_is_split_for_a_burst(coins):
    agent, shop = await coins.agent(), await coins.person()
    async with coins.serving():
        await (await agent.connect()).wallet.balance()
        if coins.simulator:
            coins.simulator.delay_finality(0.5)
        assert await asyncio.gather(*(agent.buy(shop, 1) for _ in range(12))) == ["settled"] * 12
    assert len((await agent.direct().holdings.read())[0]) > 2 and await coins.has(agent, 88)


async def test_a_wallet_may_sign_a_split_without_waiting_for_the_ledger(coins):
    """Otherwise each split of a round would wait for the one before it."""
    agent, shop = await coins.agent(), await coins.person()
    async with coins.serving():
        wallet, answers = (await agent.connect()).wallet, []
        await wallet.balance()
        if coins.simulator:
            coins.simulator.delay_finality(0.5)

        async def tell(target, message, tell=wallet._tell):
            answers.append(await tell(target, message))
            return answers[-1]

        wallet._tell = tell
        await asyncio.gather(*(agent.buy(shop, 1) for _ in range(5)))
    splits = [each.status for each in answers if each.transfer.receiver == agent.party]
    assert set(splits) == {"signed"}


async def test_a_bundle_comes_with_its_payment_and_is_verified(coins):
    agent, other, shop = await coins.agent(), await coins.agent(coins=0), await coins.person()
    async with coins.serving():
        wallet = (await agent.connect()).wallet
        with pytest.raises(WalletError, match="not yours to act for"):
            await wallet.pay(shop.party, CC, other.mandate)
        forged = Mandate(agent.key.did, sign(agent.key, agent.mandate.delegation.body))
        with pytest.raises(WalletError, match="may not sign the delegation"):
            await wallet.pay(shop.party, CC, forged)
        assert [await agent.buy(shop, 1) for _ in range(2)] == ["settled"] * 2
        assert len((await agent.client.agent()).mandates) == 1


async def test_a_bundle_that_the_payment_does_not_cite_uses_up_no_key(coins):
    agent, shop = await coins.agent(), await coins.person()
    async with coins.serving():
        await agent.connect()
        elsewhere = {"tenzro.network/agent.mandate_uri": "https://bundles.example/other"}
        with pytest.raises(WalletError, match=r"its URI is ipfs://\w+, but the meta cites"):
            await agent.pay(shop, 1, idempotency_key="order", meta=elsewhere)
        assert await (await agent.pay(shop, 1, idempotency_key="order")).outcome() == "settled"


async def test_a_retry_finds_its_payment_although_its_new_bundle_is_refused(coins):
    coins.configure(api={"bundles_per_caller": 1})
    agent, shop = await coins.agent(), await coins.person()
    async with coins.serving():
        await (await (await agent.connect()).pay(shop, 1, idempotency_key="order")).outcome()
        lowered = replace(agent.mandate.delegation.body, max_per_transaction=CC)
        agent.mandate = Mandate(agent.key.did, sign(agent.owner, lowered))
        retry = await agent.pay(shop, 1, idempotency_key="order")
        assert (retry.is_repeat, retry.state) == (True, "settled")
        with pytest.raises(WalletError, match="already has 1 bundles"):
            await agent.pay(shop, 1)


async def test_only_whoever_may_see_a_payment_may_sign_it(coins):
    agent, other, shop = await coins.agent(), await coins.agent(coins=0), await coins.person()
    async with coins.serving():
        wallet, stranger = (await agent.connect()).wallet, (await other.connect()).wallet
        await wallet.balance()

        async def go_on(info, approve, go_on=wallet.go_on):
            if info.status == "needs_signature":
                with pytest.raises(ValidatorError, match="not yours to see"):
                    await stranger.go_on(info, approve)
                assert (await wallet.read(info.id)).status == "needs_signature"
            return await go_on(info, approve)

        wallet.go_on = go_on
        assert await agent.buy(shop, 1) == "settled"
