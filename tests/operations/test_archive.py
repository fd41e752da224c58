"""Moving finished payments out of the store."""

from datetime import timedelta

import pytest

from tests.support.command import canton_mandate
from tests.support.stores import on_both
from tests.support.world import HOUR
from validator.store import Store, StoreError
from validator.store.archives import Archives

FAR_AHEAD = "--before", "2999-01-01"


@pytest.fixture
def run(simulated):
    return lambda *arguments: canton_mandate(*arguments, "--config", simulated.config)


def stored(world):
    return [
        world.store._database.one(f"SELECT COUNT(*) FROM {t}")[0]
        for t in ("verdicts", "ended_instructions")
    ]


@on_both
async def test_an_archive_is_still_explained_and_audited_and_frees_no_limit(
    simulated, run, tmp_path
):
    world, file = simulated, tmp_path / "old.archive"
    agent, shop = await world.agent(budget=100), await world.shop()
    slow_shop, mandate = await world.shop(preapproved=False), agent.mandate(shop, 60, 900 * HOUR)
    async with world.certifier():
        await world.recorded(good := await agent.wallet.pay(shop.party, 60, mandate))
        await world.recorded(bad := await agent.pay(shop, 50))
        world.simulator.advance(timedelta(days=31))
        assert await agent.buy(slow_shop, 1) == "certified"
    explained = [(await run("explain", each.id)).stdout for each in (good, bad)]
    assert "Moved 0 payments" in (await run("archive", file, "--before", "2020-01-01")).stdout
    assert not file.exists()
    assert "Moved 2 payments" in (await run("archive", file, *FAR_AHEAD)).stdout
    assert stored(world) == [1, 0]
    assert [(await run("explain", each.id)).stdout for each in (good, bad)] == explained
    assert "intent_budget_exceeded" in (await run("case", bad.id)).stdout
    assert (
        "3 verdicts judged again, and 3 compared with the ledger: all agree"
        in (await run("audit")).stdout
    )
    assert len((await run("verdicts", "--archive", file)).stdout.splitlines()) == 3
    assert "were archived to" in (await run("verdicts")).stderr

    async with world.certifier():
        assert await agent.buy(shop, 50) == "intent_budget_exceeded"
        await (replay := await agent.wallet.pay(shop.party, 60, mandate)).verdict()
        assert replay.reason_code == "nonce_replayed"

    file.rename(moved := tmp_path / "moved").chmod(0o400)
    for command in ["audit"], ["explain", good.id]:
        lost = await run(*command)
        assert lost.exit_code == 2 and "give its new place with --archive" in lost.stderr
        assert (await run(*command, "--archive", moved)).exit_code == 0
    with pytest.raises(StoreError, match="is an archive"):
        Store(f"sqlite:///{moved}")


async def test_a_payment_with_an_idempotency_key_stays_for_30_days(simulated, run, tmp_path):
    agent, shop = await simulated.agent(), await simulated.shop()
    async with simulated.certifier():
        await simulated.recorded(keyed := await agent.pay(shop, 1, idempotency_key="order-1"))
        for days, is_kept in (29, True), (2, False):
            simulated.simulator.advance(timedelta(days=days))
            await simulated.recorded(await agent.pay(shop, 1))
            await run("archive", tmp_path / "old.archive", *FAR_AHEAD)
            assert bool(simulated.instruction(keyed)) == is_kept


async def test_an_interruption_loses_nothing_and_other_files_are_left_alone(
    simulated, run, tmp_path, monkeypatch
):
    agent, shop, file = await simulated.agent(), await simulated.shop(), tmp_path / "old.archive"
    async with simulated.certifier():
        await simulated.recorded(*await agent.pay_many(shop, 1, 1))

    def full_disk(*_):
        raise StoreError("the disk is full")

    for step in "write", "remove":
        with monkeypatch.context() as patched:
            patched.setattr(Archives, step, full_disk)
            assert (await run("archive", file, *FAR_AHEAD)).exit_code == 2
        assert stored(simulated) == [1, 1] and (await run("audit")).exit_code == 0
    (notes := tmp_path / "notes.txt").write_text("Not a database. " * 100)
    for other in notes, simulated.settings.store.url.removeprefix("sqlite:///"):
        assert (await run("archive", other, *FAR_AHEAD)).exit_code == 2
    assert notes.read_text() == "Not a database. " * 100 and stored(simulated) == [1, 1]
    assert "Moved 1 payment " in (await run("archive", file, *FAR_AHEAD)).stdout
    assert "1 verdicts judged again" in (await run("audit")).stdout
