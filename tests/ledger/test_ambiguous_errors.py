"""No error is taken for a failure if it may hide a commit, and none is taken for a success."""

import asyncio
import time

import pytest
from grpc import StatusCode

from tests.support.proxy import Proxy, canton_error
from validator.ledger import Ledger, LedgerError, LedgerSettings
from validator.wallet import OutcomeUnknown, Wallet, sending

TRANSACT = "SubmitAndWaitForTransaction"
AMBIGUOUS = [
    canton_error(StatusCode.UNAVAILABLE, "SERVER_IS_SHUTTING_DOWN", category="1"),
    canton_error(StatusCode.ABORTED, "SEQUENCER_REQUEST_FAILED", category="2"),
    canton_error(StatusCode.DEADLINE_EXCEEDED, "REQUEST_TIME_OUT", category="3"),
    canton_error(StatusCode.INTERNAL, "LEDGER_API_INTERNAL_ERROR", category="4"),
    canton_error(StatusCode.UNKNOWN, "OF_A_LATER_CANTON", category="99"),
    canton_error(StatusCode.INTERNAL),
    canton_error(StatusCode.RESOURCE_EXHAUSTED),
]


@pytest.fixture
async def proxy(simulated):
    async with Proxy.to(simulated.address) as running:
        yield running


@pytest.fixture
async def scene(simulated, proxy):
    agent, shop = await simulated.agent(), await simulated.shop()
    async with Ledger(LedgerSettings(address=proxy.address)) as ledger:
        agent.wallet = Wallet(ledger, agent.party, simulated.token, publish=simulated.host.publish)
        yield agent, shop


async def test_the_wallet_finds_a_commit_behind_any_error(simulated, proxy, scene):
    agent, shop = scene
    errors = [*AMBIGUOUS, canton_error(StatusCode.NOT_FOUND, "UPDATE_NOT_FOUND", category="11")]
    async with simulated.certifier():
        for error in errors:
            proxy.after[TRANSACT] = [error]
            assert await agent.buy(shop, 1) == "settled"
    assert await shop.wallet.balance() == len(errors)


async def test_a_refusal_that_the_wallet_cannot_verify_is_no_failure(proxy, scene):
    agent, shop = scene
    proxy.after[TRANSACT] = [canton_error(StatusCode.PERMISSION_DENIED)]
    proxy.before["GetUpdates"] = [canton_error(StatusCode.UNAVAILABLE)]
    assert (await agent.pay(shop, 1)).id
    assert await agent.wallet.balance() == 9999


async def test_the_wallet_calls_only_a_definite_refusal_a_failure(proxy, scene, monkeypatch):
    agent, shop = scene
    monkeypatch.setattr(sending, "_ATTEMPTS", 1)
    for error in AMBIGUOUS:
        proxy.before[TRANSACT] = [error]
        with pytest.raises(OutcomeUnknown) as caught:
            await agent.pay(shop, 1)
        assert caught.value.idempotency_key
    proxy.before[TRANSACT] = [canton_error(StatusCode.INVALID_ARGUMENT, "BAD", category="8")]
    with pytest.raises(LedgerError, match="BAD"):
        await agent.pay(shop, 1)


@pytest.mark.parametrize("origin", [{}, {"reported_by_participant_id": "PAR::other"}])
async def test_the_certifier_takes_no_duplicate_for_a_success(simulated, proxy, origin):
    agent, shop = await simulated.agent(), await simulated.shop()
    simulated.configure(ledger={"address": proxy.address})
    duplicate = canton_error(
        StatusCode.ALREADY_EXISTS, "DUPLICATE_COMMAND", category="10", **origin
    )
    proxy.before["SubmitAndWait"] = [duplicate]
    async with simulated.certifier():
        assert await agent.buy(shop, 1) == "settled"


async def test_a_request_is_not_sent_again_after_its_deadline(simulated, proxy, tmp_path):
    (path := tmp_path / "token").write_text("first")
    async with Ledger(LedgerSettings(address=proxy.address, token_file=path)) as ledger:
        await ledger.end()
        obtain, ledger.tokens._obtained_at = ledger.tokens._obtain, 0

        async def slowly():
            await asyncio.sleep(0.3)
            return await obtain()

        ledger.tokens._obtain = slowly
        proxy.before["SubmitAndWait"] = [canton_error(StatusCode.UNAUTHENTICATED)]
        with pytest.raises(LedgerError, match="nothing was sent"):
            await ledger.submit(simulated.admin, [], "c", send_by=time.monotonic() + 0.25)
    assert proxy.calls.count("SubmitAndWait") <= 1


async def test_a_request_with_a_deadline_does_not_wait_for_a_connection(simulated, proxy):
    async with Ledger(LedgerSettings(address=proxy.address)) as ledger:
        with pytest.raises(LedgerError, match="not connected"):
            await ledger.submit(simulated.admin, [], "c", send_by=time.monotonic() + 60)
    assert proxy.calls == []
