"""Many verdicts to a transaction, and what one member can do to the others."""

import asyncio
from collections import Counter

import grpc
import pytest

from tests.support.world import eventually
from validator.certifier import Certifier, pipeline
from validator.certifier.fair_queue import FairQueue
from validator.ledger import LedgerError


def intercept(runtime, before):
    """Returns the batches that are sent, as lists of contract ids. `before` sees each first."""
    submit, batches = runtime.ledger.submit, []

    async def intercepted(party, commands, *rest):
        batches.append([each["exercise"]["contract_id"] for each in commands])
        await before(batches[-1])
        await submit(party, commands, *rest)

    runtime.ledger.submit = intercepted
    return batches


async def queue_behind_one(world, runtime, first, make_others, before):
    """The only place is taken until the others are ready, so they meet in one batch."""
    others, go = [], asyncio.Event()

    async def held(batch):
        await go.wait()
        await before(batch, others)

    batches = intercept(runtime, held)
    await first
    await eventually(lambda: batches)
    others += await make_others()
    await eventually(lambda: all(map(world.instruction, others)))
    await asyncio.sleep(1)
    go.set()
    await world.recorded(*others)
    return batches[1:], [world.instruction(each).outcome for each in others]


@pytest.fixture
async def scene(world):
    world.configure(certifier={"max_in_flight": 1})
    honest, other, shop = await world.agent(), await world.agent(), await world.shop()

    async def make():
        return [*await other.pay_many(shop, 1, 1), *await honest.pay_many(shop, 1, 15)]

    async with world.certifier() as runtime:
        yield (
            other,
            lambda before: queue_behind_one(world, runtime, honest.pay(shop, 1), make, before),
        )


async def test_a_member_that_withdraws_is_dropped_and_the_rest_go_on_together(scene, monkeypatch):
    # The withdrawal comes between the check and the send, and on Canton it takes a while.
    monkeypatch.setattr("validator.certifier.check.SEND_WITHIN_SECONDS", 30)
    other, play = scene

    async def withdraw(batch, payments):
        if payments[0].id in batch and len(batch) > 1:
            await other.wallet.withdraw(payments[0].id)

    batches, outcomes = await play(withdraw)
    assert [len(each) for each in batches] == [16, 15]
    assert outcomes == ["failed"] + ["completed"] * 15


async def test_a_failure_that_names_nobody_is_narrowed_down(scene):
    failures = []

    async def refuse(batch, payments):
        if payments[0].id in batch and 1 not in failures:
            failures.append(len(batch))
            raise LedgerError(grpc.StatusCode.FAILED_PRECONDITION, "no", error_id="DAML_FAILURE")

    _, outcomes = await scene[1](refuse)
    assert (failures, outcomes) == ([16, 8, 1], ["completed"] * 16)


async def test_a_busy_participant_is_not_sent_more_transactions(scene):
    refused = []

    async def refuse(batch, _):
        if len(batch) == 16 and not refused:
            refused.append(batch)
            raise LedgerError(grpc.StatusCode.ABORTED, "busy", error_id="SEQUENCER_BACKPRESSURE")
        await asyncio.sleep(0.5)

    batches, _ = await scene[1](refuse)
    assert refused and max(map(len, batches[1:])) > 8


async def test_a_flood_does_not_delay_another_agent(simulated):
    world = simulated
    world.configure(certifier={"max_in_flight": 4, "max_batch": 2})
    flooder, honest, shop = await world.agent(funds=[]), await world.agent(), await world.shop()
    flood = {each.id for each in await flooder.pay_many(shop, 1, 40)}
    released = asyncio.Event()

    async def stall(batch):
        if flood.intersection(batch):
            await released.wait()

    async with world.certifier() as runtime:
        batches = intercept(runtime, stall)
        await eventually(lambda: len(batches) == 2)
        await asyncio.sleep(0.2)
        assert await honest.buy(shop, 1) == "settled"
        assert len(batches) == 3


@pytest.mark.parametrize("flooders", [1, 2, 7])
def test_flooders_leave_a_share_of_the_places(flooders):
    shares, held = FairQueue(64), Counter()
    for sender in map(str, range(flooders)):
        for _ in range(100):
            shares.put(sender, sender)
    while taken := shares.take():
        held.update(taken)
    assert set(held.values()) <= {64 // (flooders + 1), 64 // (flooders + 1) + 1}
    shares.put("newcomer", "served")
    assert shares.take() == ["served"]


async def test_an_error_that_looks_like_an_outage_cannot_hold_other_senders_for_ever(scene):
    """Another participant's rejection of one member can arrive with no error id."""

    honest_are_done = False

    async def refuse(batch, payments):
        nonlocal honest_are_done
        if payments[0].id in batch and not honest_are_done:
            raise LedgerError(grpc.StatusCode.UNAVAILABLE, "the connection broke")
        honest_are_done = honest_are_done or payments[-1].id in batch

    _, outcomes = await scene[1](refuse)
    assert outcomes == ["completed"] * 16


async def test_a_backlog_is_not_judged_twice_for_want_of_the_time(simulated, monkeypatch):
    agent, shop, judged = await simulated.agent(funds=[]), await simulated.shop(), []
    payments, judge = await agent.pay_many(shop, 1, 50, hand_in=True), pipeline.judge_question

    async def ready_after_a_long_catch_up(certifier, ready=Certifier.ready):
        await ready(certifier)
        if not judged:
            certifier._runtime.clock.doubt()

    monkeypatch.setattr(Certifier, "ready", ready_after_a_long_catch_up)
    monkeypatch.setattr(pipeline, "BATCH_SIZE", 5)
    monkeypatch.setattr(pipeline, "judge_question", lambda *on: judged.append(on) or judge(*on))
    async with simulated.certifier():
        await simulated.recorded(*payments)
    assert 50 <= len(judged) < 75
