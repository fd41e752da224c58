"""Transfers at the gate and through a provider, and what is the provider's alone."""

import asyncio
import json
import os
from collections import Counter

import grpc
import pytest

from examples import provider_token
from tests.support.command import canton_mandate
from tests.support.fork_server import start_python
from tests.support.world import HOUR, eventually
from validator.ledger import LedgerError
from validator.ledger.standard import v1, v2
from validator.rules import Revocation
from validator.sandbox.hosting import free_port
from validator.wallet import Account, PaymentState, save_key


async def test_a_payment_is_reserved_and_settled_or_released(either):
    world = either
    agent, shop = await world.agent(), await world.shop(preapproved=False)
    async with world.certifier():
        for end, state, spending in (
            (shop.wallet.accept, PaymentState.SETTLED, (0, 100)),
            (shop.wallet.decline, PaymentState.RETURNED, (0, 100)),
            (agent.wallet.withdraw, PaymentState.RETURNED, (0, 100)),
            (
                lambda id: world.exercise(shop.party, v1.ACCEPT_TRANSFER, id),
                PaymentState.SETTLED,
                (0, 200),
            ),
        ):
            payment = await agent.pay(shop, 100)
            assert (await payment.verdict(), agent.spending()[0]) == (PaymentState.CERTIFIED, 100)
            await end(payment.contract_id)
            await world.recorded(payment)
            assert (await payment.outcome(), agent.spending()) == (state, spending)
    assert [await each.wallet.balance() for each in (agent, shop)] == [9800, 200]


async def test_a_refusal_leaves_the_funds_and_says_why(either):
    agent, shop = await either.agent(), await either.shop()
    async with either.certifier():
        assert await agent.buy(shop, 5001) == "per_transaction_exceeded"
        await (keyless := await agent.wallet.pay(shop.party, 1)).verdict()
    assert (keyless.reason_code, await agent.wallet.balance()) == ("mandate_required", 10_000)


async def test_payments_at_once_stay_within_the_budget(either):
    agent, shop = (
        await either.agent(funds=["1"] * 8, daily=300),
        await either.shop(preapproved=False),
    )
    async with either.certifier():
        payments = await asyncio.gather(*(agent.pay(shop, 100) for _ in range(8)))
        await asyncio.gather(*(each.verdict() for each in payments))
    assert Counter(each.reason_code for each in payments) == {None: 3, "daily_limit_exceeded": 5}


async def test_an_empty_store_rebuilds_its_totals(either):
    agent, shop = await either.agent(), await either.shop(preapproved=False)
    async with either.certifier():
        assert await agent.buy(shop, 100) == "certified"
    either.replace_store()
    async with either.certifier():
        assert agent.spending() == (100, 0)


async def test_a_party_to_it_cannot_pass_for_the_certifier(either):
    agent, shop = await either.agent(), await either.shop(preapproved=False)
    forged = {
        "canton-mandate/verdict": "ab" * 32,
        "splice.lfdecentralizedtrust.org/reason": "revoked: x",
    }
    async with either.certifier():
        for choice in v2.ACCEPT_TRANSFER, v2.REJECT_TRANSFER:
            await (payment := await agent.pay(shop, 100)).verdict()
            await either.exercise(shop.party, choice, payment.contract_id, forged)
            await payment.outcome(), await either.recorded(payment)
            assert (payment.reason, either.instruction(payment).rejection) == (None, None)
    assert await either.store.run(lambda tx: tx.position.hold) is None


async def test_shadow_mode_lets_everything_through_and_records_it(either, caplog):
    world = either
    agent, shop = await world.agent(daily=6000), await world.shop(preapproved=False)
    world.configure(mode="shadow")
    world.host.routes["/down"] = lambda request: request.answer(503)
    async with world.certifier():
        payments = [
            await agent.pay(shop, 5001),
            await agent.wallet.pay(shop.party, 1),
            await agent.pay(
                shop, 1, meta={"tenzro.network/agent.mandate_uri": world.host.url("/down")}
            ),
            await agent.pay(shop, 1),
        ]
        assert [await each.verdict() for each in payments] == [PaymentState.CERTIFIED] * 4
    assert "SHADOW MODE: every payment is let through" in caplog.text
    listed = (
        await canton_mandate("refusals", "--json", "--config", world.config)
    ).stdout.splitlines()
    assert {(each["reason"], each["shadow"]) for each in map(json.loads, listed)} == {
        (reason, True)
        for reason in ("per_transaction_exceeded", "mandate_required", "body_missing")
    }
    world.configure(mode="enforce")
    async with world.certifier():  # What was let through has really been spent.
        assert await agent.buy(shop, 998) == "daily_limit_exceeded"
        assert await agent.buy(shop, 997) == "certified"


async def test_incoming_funds_are_approved_unjudged_and_a_begun_rejection_is_seconded(provided):
    world = provided
    agent, shop = await world.agent(funds=[]), await world.shop()
    await world.token.mint(shop.wallet.account, "5")
    async with world.certifier():
        for end, state in (agent.wallet.accept, "settled"), (agent.wallet.decline, "returned"):
            payment = await shop.wallet.pay(agent.wallet.account, 200)
            await end(payment.contract_id)
            assert await payment.outcome() == state
    assert [await each.wallet.balance() for each in (agent, shop)] == [200, 300]
    assert world.store._database.one("SELECT COUNT(*) FROM verdicts") == (0,)


async def test_between_two_of_its_accounts_the_provider_judges(provided):
    agent, other = await provided.agent(), await provided.agent(funds=[])
    async with provided.certifier():
        await (keyless := await agent.wallet.pay(other.wallet.account, 100)).verdict()
        payment = await agent.wallet.pay(other.wallet.account, 100, agent.mandate(other, 100))
        await payment.verdict()
        await other.wallet.accept(payment.contract_id)
        await provided.recorded(payment)
    assert (keyless.reason_code, agent.spending(), await other.wallet.balance()) == (
        "mandate_required",
        (0, 100),
        100,
    )


async def test_an_agent_cannot_move_funds_to_its_own_unguarded_account(provided):
    agent = await provided.agent()
    async with provided.certifier():
        for account, reason in (
            (Account(agent.party), "mandate_required"),
            (agent.wallet.account, None),
        ):
            await (payment := await agent.wallet.pay(account, 100)).verdict()
            assert payment.reason_code == reason
    assert await provided.wallet(agent.party).balance() == 0


async def test_a_provider_cannot_take_back_what_it_certified_so_it_stays_counted(provided):
    agent, shop = await provided.agent(), await provided.shop()
    async with provided.certifier():
        await (payment := await agent.pay(shop, 100)).verdict()
        await provided.store.run(lambda tx: tx.revocations.add(Revocation(agent.key.did)))
        assert await agent.buy(shop, 1) == "revoked"
    assert (provided.instruction(payment).rejection, agent.spending()) == (None, (100, 0))


async def test_an_outage_of_the_registry_api_only_delays(provided, monkeypatch, caplog):
    agent, shop = await provided.agent(), await provided.shop()
    payment = await agent.pay(shop, 100)
    async with provided.certifier():
        with monkeypatch.context() as patch:
            patch.setattr("validator.web.guard.MAX_BODY_BYTES", 0)
            await eventually(lambda: "the registry API at" in caplog.text)
        assert await payment.verdict() is PaymentState.CERTIFIED


async def test_the_commands_pay_from_the_provided_account(provided, monkeypatch):
    world = provided
    agent, shop = await world.agent(), await world.shop()
    monkeypatch.chdir(world.folder)
    save_key(agent.key, world.folder / "agent.key")
    (world.folder / "d.json").write_bytes(agent.delegation.to_bundle())
    environment = {"CANTON_MANDATE_VALIDATOR": world.url} | world.environment(world.wallet_user)
    async with world.serving():
        for amount, shown in (
            ("19.99", "Certified: 19.99"),
            ("50.01", "Rejected, per_transaction_exceeded"),
        ):
            arguments = "--to", shop.key.did, "--key", "agent.key", "--mandate", "d.json"
            assert (
                await canton_mandate("pay", amount, *arguments, env=environment)
            ).stdout.startswith(shown)
        refused = await canton_mandate("token", "preapprove", "--key", "agent.key", env=environment)
    assert "only the reference token" in refused.stderr
    assert await agent.wallet.balance() == 8001


async def test_one_daemon_serves_several_parties_and_both_ways_in(provided, world):
    world.configure(store={"url": provided.settings.store.url})
    first, second = await provided.agent(), await world.agent()
    shops = await provided.shop(), await world.shop()
    await world.ledger.adopt(provided.provider, world.user)
    world.configure(instruments=world._tables["instruments"] + provided._tables["instruments"])
    async with world.certifier():
        assert [await first.buy(shops[0], 1), await second.buy(shops[1], 1)] == [
            "certified",
            "settled",
        ]


async def test_the_example_serves_the_token_and_funds_an_account(provided):
    world, port = provided, free_port()
    agent = await world.agent(funds=[])
    [instrument] = world._tables["instruments"]
    instrument["provider"]["registry_url"] = f"http://127.0.0.1:{port}"
    world.configure()

    def example(action, *arguments):
        return start_python(
            *(provider_token.__file__, action, *arguments),
            *("--admin", world.admin, "--instrument", "USDX"),
            env=os.environ | world.environment(world.wallet_user),
        )

    async def is_funded():
        return await agent.wallet.balance() == 750

    serving = await example("serve", "--port", str(port))
    try:
        funding = await example("fund", "--provider", world.provider, "--owner", agent.party, "7.5")
        assert await funding.wait() == 0
        async with world.certifier():
            await eventually(is_funded)
    finally:
        serving.terminate()
        await serving.wait()


async def test_a_certification_that_cannot_land_does_not_hold_its_amount_for_ever(provided):
    if not provided.simulator:
        pytest.skip("it steers the simulator")
    agent, shop = await provided.agent(), await provided.shop()
    async with provided.certifier() as runtime:
        runtime.ledger.submit = lambda *_: refuse("CONTRACT_NOT_FOUND")
        payment = await agent.pay(shop, 100)
        await eventually(lambda: agent.spending() == (100, 0))
        provided.simulator.advance(HOUR)
        await eventually(lambda: provided.instruction(payment).rejection)
        provided.simulator.advance(HOUR)
        await eventually(lambda: agent.spending() == (0, 0))


async def refuse(error_id):
    raise LedgerError(grpc.StatusCode.NOT_FOUND, "refused", error_id=error_id)


async def test_the_doctor_doubts_a_wrong_id_and_a_missing_provider(provided):
    await provided.agent()
    await provided.ledger.adopt(provided.admin, provided.user)
    for id, doubt in ("USDX", "set its `provider`"), ("USDXX", "only of 'USDX'"):
        provided.configure(instruments=[{"admin": provided.admin, "id": id}])
        assert doubt in (await canton_mandate("doctor", "--config", provided.config)).stdout
