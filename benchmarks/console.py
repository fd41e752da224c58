"""The console's pages over a long history, against a short one."""

import statistics
import time
from collections.abc import AsyncIterator
from pathlib import Path

import httpx

from benchmarks.scene import NAMESPACE, NOW, Agent, Figure, settings_for
from validator.mandates import Timestamp
from validator.mandates.times import DAY
from validator.runtime import Runtime
from validator.store import Store
from validator.store.evidence import compress
from validator.store.verdicts import MINUTE, sender_id
from validator.wallet import Key
from validator.web.app import create_app

_ADMIN = f"registry::{NAMESPACE}"
_TOKEN = "the-benchmarks-operator-token-000"


def _fill(store: Store, agent: Agent, count: int) -> None:
    """Spread over 30 days, with empty evidence. A tenth are rejected, and a seventh the agent's."""
    database, now = store._database, Timestamp.at(NOW).instant
    numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?)"
    id, at = "CAST(char(1) || printf('z%063x', i) AS BLOB)", f"{now} - i * {30 * DAY // count}"
    reason = "CASE WHEN i % 10 = 0 THEN 'nonce_replayed' END"
    sender = f"CASE WHEN i % 7 = 0 THEN '{agent.party}' ELSE 'other::' || (i % 1000) END"
    listed = f"CASE WHEN i % 7 = 0 THEN {sender_id(agent.party)} ELSE i % 1000 END"
    record = f"x'{compress(b'{}', None).hex()}'"
    database.execute("PRAGMA cache_size = -500000")
    with store.transaction() as tx:
        tx.enrolments.put(agent.enrolment)
        for table, values in {
            "verdicts": f"{id}, {id}, {reason}, {at}, NULL, 0, {listed}, NULL, NULL, {record}, ''",
            "ended_instructions": f"{id}, NULL, 1, NULL, NULL, '', i, {id}, 'completed', i, {id},"
            f" NULL, {sender}, '', '1', '{_ADMIN}', 'USDX', i, '{{}}', 1, 0, 'transfer', NULL,"
            " NULL",
        }.items():
            database.execute(f"{numbers} INSERT INTO {table} SELECT {values} FROM n", count)
        database.execute(
            f"""INSERT INTO tallies SELECT judged_at / {MINUTE}, COALESCE(reason, ''), COUNT(*)
            FROM verdicts GROUP BY 1, 2"""
        )


async def _milliseconds(folder: Path, count: int) -> dict[str, float]:
    agent, url = Agent(_ADMIN, Key.generate()), f"sqlite:///{folder}/console-{count}.db"
    with Store(url) as store:
        _fill(store, agent, count)
    middle = f"{Timestamp.at(NOW).instant - 15 * DAY}-{'0' * 64}"
    paths = {
        "overview": "",
        "30 days": "?span=30d",
        "verdicts": f"verdicts?before={middle}",
        "filtered": f"verdicts?q={agent.key.did}&show=nonce_replayed",
        "no match": "verdicts?show=revoked",
        "payment": f"payment?id=z{7:063x}",
        "agent": f"agent?did={agent.key.did}",
    }
    api = {"operator_token": _TOKEN, "requests_per_second": 10_000}
    async with Runtime.open(settings_for(_ADMIN, url, api=api)) as runtime:
        app = httpx.ASGITransport(create_app(runtime))
        async with httpx.AsyncClient(transport=app, base_url="http://localhost/console/") as http:
            await http.post("login", data={"token": _TOKEN})

            async def once(path: str) -> float:
                began = time.perf_counter()
                (await http.get(path)).raise_for_status()
                return (time.perf_counter() - began) * 1000

            return {
                name: statistics.median([await once(path) for _ in range(7)])
                for name, path in paths.items()
            }


async def pages(folder: Path, count: int) -> AsyncIterator[Figure]:
    few, many = [await _milliseconds(folder, each) for each in (count // 100 + 50, count)]
    measured = {f"{name} ms": each for name, each in many.items()}
    ratio = sum(many.values()) / sum(few.values())
    what = f"Console pages over {count:,} verdicts, against a hundredth"
    yield Figure(what, ratio, "x", "", None, measured)
