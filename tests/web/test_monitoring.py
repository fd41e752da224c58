"""What probes, Prometheus and a log collector see."""

import asyncio
import json
import logging
import re
import subprocess
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.programs import program
from tests.support.stores import on_both
from tests.support.world import HOSTILE, OPERATOR_TOKEN, eventually
from validator.certifier import follow
from validator.cli import logs
from validator.rules import Reason
from validator.runtime import health, metrics
from validator.sandbox.demo import until_serving
from validator.store import Duty
from validator.store.position import Hold

ALERTS = Path(__file__).parents[2] / "canton-config/alerts.yml"


class Probe(httpx.AsyncClient):
    async def samples(self):
        families = text_string_to_metric_families((await self.get("/metrics")).text)
        return {
            (each.name.removeprefix("canton_mandate_"), *each.labels.values()): each.value
            for family in families
            for each in family.samples
        }

    async def until(self, *sample, reaches=1):
        async def has_reached():
            return (await self.samples())[sample] >= reaches

        await eventually(has_reached)

    async def overview(self):
        await self.post("/console/login", data={"token": OPERATOR_TOKEN})
        return (await self.get("/console/")).text


def probe(world):
    world.configure(api={"requests_per_second": 1000})
    return Probe(base_url=world.url, trust_env=False, verify=False)


async def test_counters_start_at_zero_count_each_verdict_and_satisfy_promtool(world):
    agent, shop, promtool = await world.agent(), await world.shop(), program("promtool")
    async with probe(world) as http, world.serving():
        first = await http.samples()
        assert [first["verdicts_total", "reject", each] for each in Reason] == [0] * len(Reason)
        assert first["errors_total", "resolver"] == first["errors_total", "ledger"] == 0
        for amount in 1, 2, 5001:
            await agent.buy(shop, amount)
        later, text = await http.samples(), (await http.get("/metrics")).text
    assert later["verdicts_total", "certify", ""] == 2
    assert later["verdicts_total", "reject", "per_transaction_exceeded"] == 1
    assert later["verdict_seconds_count",] == 3 and later["ready",] == 1
    assert agent.party not in text and agent.key.did not in text
    subprocess.run([promtool, "check", "metrics"], input=text, text=True, check=True)
    subprocess.run([promtool, "check", "rules", ALERTS], check=True)
    alerted_on = set(re.findall(r"canton_mandate_(\w+)", ALERTS.read_text()))
    assert alerted_on and alerted_on <= {name for name, *_ in later}


async def test_a_payment_that_waits_for_a_host_is_counted_and_explained(simulated):
    world = simulated
    agent, shop = await world.agent(), await world.shop()
    payment = await agent.pay(shop, 1)
    routes = dict(world.host.routes)
    world.host.routes.update(dict.fromkeys(routes, lambda request: request.answer(503)))
    async with probe(world) as http, world.serving():
        await http.until("errors_total", "resolver")
        world.simulator.advance(timedelta(seconds=health.LONG_WAIT_SECONDS))
        await http.until("longest_wait_seconds", reaches=health.LONG_WAIT_SECONDS)
        assert (await http.samples())["waiting_instructions", "verdict"] == 1
        page = await http.overview()
        assert "needs a look" in page and re.search("waits for its verdict: .*503", page)
        assert (await http.get("/readyz")).is_success  # A restart would not help.
        world.host.routes.update(routes)
        assert await payment.verdict() == "settled"


async def test_it_is_alive_but_not_ready_on_hold_or_without_its_ledger(simulated, monkeypatch):
    world = simulated
    monkeypatch.setattr(health, "MAX_LAG_SECONDS", 0.2)
    async with probe(world) as http, world.serving() as runtime:
        assert (await http.get("/readyz")).is_success
        await runtime.store.run(lambda tx: setattr(tx.position, "hold", Hold.UNCONFIRMED))
        await http.until("on_hold")
        assert "canton-mandate confirm" in (await http.get("/readyz")).text
        await runtime.store.run(lambda tx: setattr(tx.position, "hold", None))
        await world.simulator.__aexit__()
        await http.until("lag_seconds", reaches=0.3)
        await http.until("errors_total", "ledger")
        unready = await http.get("/readyz")
        assert unready.status_code == 503 and "cannot be followed" in unready.text
        assert world.address not in unready.text
        assert (await http.get("/livez")).is_success
        assert "is not certifying" in await http.overview()


async def test_the_daemon_logs_json_and_no_token(world):
    agent, shop = await world.agent(), await world.shop()
    world.configure(certifier={"log_format": "json"})
    async with (
        probe(world) as http,
        world.process(is_forked=True, stderr=subprocess.PIPE) as daemon,
    ):
        await (payment := await agent.pay(shop, 5001)).verdict()
        await until_serving(world.url)
        await http.post("/console/login", data={"name": HOSTILE, "token": OPERATOR_TOKEN})
        daemon.terminate()
        text = (await asyncio.wait_for(daemon.stderr.read(), 60)).decode()
    lines = [json.loads(line) for line in text.splitlines()]
    [verdict] = [each for each in lines if each.get("reason")]
    assert (verdict["instruction"], verdict["reason"]) == (payment.id, "per_transaction_exceeded")
    assert any(HOSTILE in each["message"] for each in lines) and OPERATOR_TOKEN not in text


@pytest.mark.parametrize("formatter", [logs._Text, logs._Json])
def test_no_text_forges_a_line_of_the_log(formatter):
    error = ValueError, ValueError(HOSTILE), None
    record = logging.LogRecord("validator", logging.INFO, "", 0, "%s", (HOSTILE,), error)
    first, *others = formatter().format(record).split("\n")
    assert "<script>" in first and all(line.startswith("    ") for line in others)
    assert "".join([first, *others]).isprintable()


async def test_a_ledger_that_hangs_is_noticed_before_its_call_times_out(simulated, monkeypatch):
    monkeypatch.setattr(follow, "PACKAGE_CHECK_SECONDS", 0.05)
    monkeypatch.setattr(metrics, "_SILENT_SECONDS", 0.1)
    monkeypatch.setattr(health, "MAX_LAG_SECONDS", 0.2)
    async with probe(simulated) as http, simulated.serving() as runtime:
        monkeypatch.setattr(runtime.ledger, "uploaded", lambda _: asyncio.Future())
        await http.until("lag_seconds", reaches=0.3)
        assert "waiting for the ledger" in (await http.get("/readyz")).text


@on_both
async def test_an_approval_that_has_expired_waits_for_its_sender_and_not_for_us(world):
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier():
        await world.recorded(payment := await agent.pay(shop, 1))
    stuck = replace(world.instruction(payment), duty=Duty.APPROVE, outcome=None)
    with world.store.transaction() as tx:
        tx.instructions.save(stuck)
        assert list(tx.instructions.waiting()) == ["ledger"]
        tx.position.record_time = stuck.transfer.execute_before
        assert list(tx.instructions.waiting()) == ["counterparty"]
