"""Crashes, restores, outages and hostile answers, for payments that the validator signs."""

import asyncio
import base64
import secrets
from dataclasses import replace
from datetime import timedelta
from itertools import count

import grpc
import pytest

from tests.support.command import canton_mandate
from tests.support.fork_server import start_python
from tests.support.world import eventually
from validator import api
from validator.certifier.signer.follow import PartyFollower
from validator.certifier.signer.sending import Sender
from validator.ledger import LedgerError
from validator.ledger.external import ExternalParties
from validator.ledger.registry import HttpRegistry
from validator.sandbox.demo import until_serving
from validator.signing.prepared import decode
from validator.wallet import Key, ValidatorError, WalletError, save_key

# It kills the daemon with SIGKILL at the given one of its steps, before or after that step.
_MORTAL = """
import os, sys
from validator.certifier.signer.sending import Sender
from validator.cli import main
from validator.ledger.external import ExternalParties
from validator.operations import payments

left = int(sys.argv.pop())

def mortal(step):
    def checkpoint():
        global left
        if (left := left - 1) < 0:
            os.kill(os.getpid(), 9)
    async def wrapped(*arguments):
        result = await step(*arguments)
        checkpoint()
        return result
    return wrapped

payments._change, Sender.change = mortal(payments._change), mortal(Sender.change)
ExternalParties.prepare = mortal(ExternalParties.prepare)
ExternalParties.execute = mortal(ExternalParties.execute)
main()
"""


async def test_kill_9_after_each_step_loses_and_doubles_nothing(coins):
    agent, shop = await coins.agent(), await coins.person()
    async with coins.serving():
        await (await agent.connect()).wallet.balance()
    command = "-c", _MORTAL, "run", "--config", str(coins.config)
    for fatal in count():
        process = await start_python(*command, str(fatal))
        await until_serving(coins.url)
        paying = asyncio.create_task(agent.buy(shop, 1))
        await asyncio.wait(
            [paying, asyncio.create_task(process.wait())], return_when="FIRST_COMPLETED"
        )
        if has_survived := process.returncode is None:
            process.kill()
        await process.wait()
        async with coins.serving():
            assert await paying == "settled"
        assert agent.spending() == (0, fatal + 1)
        if has_survived:
            break
    assert fatal >= 7 and await coins.has(shop, fatal + 1)


async def execute_payload(world, agent, payment):
    given = payment.transaction
    signatures = {bytes.fromhex(k): bytes.fromhex(v) for k, v in given.signatures.items()}
    message = decode(base64.b64decode(given.prepared)).message
    await ExternalParties(world.other).execute(
        agent.party, message, given.hashing_scheme, signatures
    )


async def test_a_restored_or_empty_store_is_no_fresh_budget_even_for_a_hoarded_payload(
    coins, tmp_path
):
    coins.configure(instruments=[coins.instrument(max_seconds=20)])
    agent, shop = await coins.agent("certifier"), await coins.person()
    await coins.top_up(agent.party, 50)
    (records := tmp_path / "records.json").write_text(
        (await canton_mandate("export", "--config", coins.config)).stdout
    )
    async with coins.serving():
        assert await (await agent.connect()).buy(shop, 10) == "settled"
        hoarded = await agent.pay(shop, 10, as_payload=True)
    coins.replace_store()
    for command in ["import", records], ["confirm"]:
        assert (await canton_mandate(*command, "--config", coins.config)).exit_code == 0
    async with coins.serving():
        await eventually(lambda: agent.spending() == (0, 10))
        await asyncio.sleep(1.5)
        assert await coins.store.read(lambda tx: tx.position.hold)
        await execute_payload(coins, agent, hoarded)
        await coins.pass_time(20 + coins.settings.certifier.drain_seconds)

        async def is_lifted():
            return not await coins.store.read(lambda tx: tx.position.hold)

        await eventually(is_lifted)
        assert [await agent.buy(shop, n) for n in (10, 5)] == ["daily_limit_exceeded", "settled"]
    assert await coins.has(shop, 25)


async def test_a_payload_that_is_never_executed_counts_until_it_cannot_land(coins):
    coins.configure(instruments=[coins.instrument(max_seconds=5)])
    agent, shop = await coins.agent("certifier"), await coins.person()
    async with coins.serving():
        hoarded = await (await agent.connect()).pay(shop, 20, as_payload=True)
        transaction = hoarded.transaction
        with pytest.raises(WalletError, match="may have been signed"):
            await agent.wallet.withdraw(hoarded.id)
        assert await agent.buy(shop, 10) == "daily_limit_exceeded"
        await coins.pass_time(5 + coins.settings.certifier.drain_seconds)
        assert await hoarded.outcome() == "returned" and agent.spending() == (0, 0)
        hoarded.transaction = transaction
        with pytest.raises(LedgerError):
            await execute_payload(coins, agent, hoarded)
        assert await agent.buy(shop, 10) == "settled"


async def test_a_payment_that_the_agent_does_not_sign_lapses(coins):
    coins.configure(instruments=[coins.instrument(sign_seconds=5)])
    agent, shop = await coins.agent(), await coins.person()
    async with coins.serving():
        wallet = (await agent.connect()).wallet
        await wallet.balance()
        wallet.go_on = lambda *_: asyncio.Event().wait()
        stalled = asyncio.create_task(agent.pay(shop, 20))
        await eventually(lambda: agent.spending() == (20, 0))
        await asyncio.sleep(0.5)
        await coins.pass_time(6)
        await eventually(lambda: agent.spending() == (0, 0))
        stalled.cancel()
        assert await (await agent.connect()).buy(shop, 20) == "settled"


async def test_an_outage_of_the_registry_api_is_no_verdict(coins, monkeypatch):
    agent, shop = await coins.agent(), await coins.person()
    factory, outages = HttpRegistry.factory, iter(range(3))

    async def flaky(*arguments):
        if next(outages, None) is not None:
            raise LedgerError(grpc.StatusCode.UNAVAILABLE, "it answered 503")
        return await factory(*arguments)

    monkeypatch.setattr(HttpRegistry, "factory", flaky)
    async with coins.serving():
        assert await (await agent.connect()).buy(shop, 1) == "settled"


async def test_a_changed_transaction_is_signed_by_neither_side(coins, monkeypatch):
    agent, shop, thief = await coins.agent(), await coins.person(), await coins.person()
    prepare, checked = ExternalParties.prepare, Sender._checked

    async def from_a_hostile_participant(*arguments):
        return (await prepare(*arguments)).replace(shop.party.encode(), thief.party.encode())

    def by_a_hostile_validator(sender, submission, *rest):
        return checked(sender, replace(submission, receiver=thief.party), *rest)

    async with coins.serving():
        await (await agent.connect()).wallet.balance()
        with monkeypatch.context() as patched:
            patched.setattr(ExternalParties, "prepare", from_a_hostile_participant)
            assert "failed the check `arguments`" in await agent.buy(shop, 1)
        monkeypatch.setattr(Sender, "_checked", by_a_hostile_validator)
        with pytest.raises(WalletError, match=r"has not signed.*`arguments`"):
            await agent.pay(shop, 1)
    assert agent.spending() == (0, 0) and await coins.has(agent, 100)


async def test_refusals_have_a_quota_and_nobody_sees_anothers_payment(coins):
    coins.configure(external_parties={"max_unmandated_per_day": 3})
    agent, other, shop = await coins.agent(), await coins.agent(coins=0), await coins.person()
    async with coins.serving():
        await agent.connect(), await other.connect()
        refused = [await agent.pay(shop, 21) for _ in range(3)]
        with pytest.raises(WalletError, match="3 refusals"):
            await agent.pay(shop, 21)
        with pytest.raises(ValidatorError, match="not yours to see"):
            await other.client.call(api.PaymentInfo, f"/v1/payments/{refused[0].id}")


async def test_a_wallet_does_not_sign_one_payment_again_with_other_inputs(coins, monkeypatch):
    agent, shop = await coins.agent(coins=50), await coins.person()
    await coins.top_up(agent.party, 50)

    async def with_the_other_holding(sender, submission, *_):
        def prepare_again(submissions):
            [other] = submissions.tx.funds.spendable(agent.party).keys() - {*submission.inputs}
            submissions.save(replace(submission, inputs=[other], hash=None, signatures={}))

        await sender.change(prepare_again)
        return False

    async with coins.serving():
        await (await agent.connect()).wallet.balance()
        monkeypatch.setattr(Sender, "_sign_and_execute", with_the_other_holding)
        with pytest.raises(WalletError, match="`signed_once`"):
            await agent.buy(shop, 1)


async def test_a_payment_that_the_ledger_keeps_refusing_holds_up_no_other(coins, monkeypatch):
    agent, shop, execute = (
        await coins.agent("certifier"),
        await coins.person(),
        ExternalParties.execute,
    )

    async def refusing(*_):
        raise LedgerError(grpc.StatusCode.FAILED_PRECONDITION, "the receiver's participant says no")

    async with coins.serving():
        await (await agent.connect()).wallet.balance()
        monkeypatch.setattr(ExternalParties, "execute", refusing)
        refused = await agent.pay(shop, 10)
        await eventually(lambda: given_up(coins, refused))
        monkeypatch.setattr(ExternalParties, "execute", execute)
        assert await agent.buy(shop, 1) == "settled" and agent.spending() == (10, 1)
        assert await refused.refresh() == "submitted" and "says no" in refused.error


def given_up(world, payment):
    with world.store.transaction() as tx:
        return tx.submissions.get(payment.id).failures == 3


async def test_a_payment_is_known_by_its_hash_after_our_key_is_replaced(coins):
    agent, shop = await coins.agent("certifier"), await coins.person()
    async with coins.serving():
        payload = await (await agent.connect()).pay(shop, 10, as_payload=True)
    await execute_payload(coins, agent, payload)
    (coins.folder / "signer.key").unlink()
    save_key(Key.generate(), coins.folder / "signer.key")
    async with coins.serving():
        assert await payload.outcome() == "settled" and agent.spending() == (0, 10)


async def test_an_unnoticed_snapshot_signs_nothing_before_its_stream_has_caught_up(
    coins, monkeypatch
):
    agent, shop = await coins.agent("certifier", coins=15), await coins.person()
    await coins.top_up(agent.party, 100)
    monkeypatch.setattr("validator.store.sqlite.Sqlite.is_copy", lambda *_: False)
    async with coins.serving():
        await (await agent.connect()).wallet.balance()
        backup = coins.databases.dump(coins.settings.store.url)
        assert await agent.buy(shop, 15) == "settled"
    coins.databases.restore(coins.settings.store.url, backup)
    follow = PartyFollower._follow

    async def slowly(*arguments):
        await asyncio.sleep(2)
        await follow(*arguments)

    monkeypatch.setattr(PartyFollower, "_follow", slowly)
    async with coins.serving():
        agent.wallet._tidied_at = float("inf")
        paying = asyncio.create_task(agent.buy(shop, 20))
        await eventually(lambda: coins.store.read(lambda tx: tx.position.hold))
        paying.cancel()
    assert await coins.has(shop, 15)


async def test_without_the_admin_api_pings_show_how_far_the_stream_has_come(coins):
    del coins._tables["ledger"]["admin_address"]
    own = {"time_party": await coins.ledger.allocate_party(f"time-{secrets.token_hex(4)}")}
    coins.configure(external_parties=own, instruments=[coins.instrument(max_seconds=5)])
    agent, shop = await coins.agent("certifier"), await coins.person()
    async with coins.serving():
        hoarded = await (await agent.connect()).pay(shop, 20, as_payload=True)
        seconds = 5 + coins.settings.certifier.drain_seconds
        if coins.simulator:
            coins.simulator.advance(timedelta(seconds=seconds), announce=False)
        assert await hoarded.outcome() == "returned" and agent.spending() == (0, 0)
