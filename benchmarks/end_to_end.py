"""From an instruction on the ledger to its settlement, against a bot that checks nothing."""

import sqlite3
from collections.abc import AsyncIterator
from contextlib import closing
from pathlib import Path

from benchmarks.contestants import Contestant, bot, validator, with_admin_api
from benchmarks.race import PER_TRANSACTION, Race, new_file, simulated, simulated_rate
from benchmarks.scene import Figure, at_least, at_most
from validator.ledger import Ledger, LedgerSettings
from validator.store.database import SQLITE


async def rates(folder: Path, count: int) -> AsyncIterator[Figure]:
    theirs = await simulated_rate(bot, new_file(folder), 20, count)
    ours = await simulated_rate(validator, store := new_file(folder), 20, count)
    measured = {"validator /s": ours, "bot /s": theirs}
    yield at_least(1, "On the simulator, against the bot", ours / theirs, "x", measured)
    yield at_most(4000, "Stored for each settled payment", _bytes_in(store) / count, "B")


async def finality(folder: Path, count: int) -> AsyncIterator[Figure]:
    for contestant, what in (
        (validator, "With 3 s finality and one agent, against none"),
        (with_admin_api, "The same, with the Admin API"),
    ):
        slow, instant = [
            await simulated_rate(contestant, new_file(folder), 1, count, s) for s in (3, 0)
        ]
        yield at_least(0.8, what, slow / instant, "x", {"with /s": slow, "without /s": instant})


def _bytes_in(url: str) -> int:
    """With the indexes. Free pages are left out, since later payments reuse them."""
    with closing(sqlite3.connect(url.removeprefix(SQLITE))) as store:
        sql = """SELECT (page_count - freelist_count) * page_size
            FROM pragma_page_count, pragma_freelist_count, pragma_page_size"""
        return int(store.execute(sql).fetchone()[0])


async def delays(folder: Path, count: int) -> AsyncIterator[Figure]:
    measured = {}
    for contestant in validator, bot:
        async with simulated(new_file(folder), 20, count) as (race, _):
            measured[f"{contestant.__name__} ms"] = await race.delay(contestant, 100)
    ratio = measured["validator ms"] / measured["bot ms"]
    yield at_most(3, "Delay at 100 a second, p99, against the bot's", ratio, "x", measured)


async def on_canton(folder: Path, count: int, address: str, dar: Path) -> AsyncIterator[Figure]:
    async with Ledger(LedgerSettings(address=address, timeout_seconds=300)) as ledger:
        await ledger.upload(dar.read_bytes())

        async def rate(contestant: Contestant, count: int) -> float:
            return await (await Race(ledger, new_file(folder)).prepare(5, count)).rate(contestant)

        for contestant in validator, bot:  # The JVM must be warm.
            await rate(contestant, 2 * PER_TRANSACTION)
        ours, theirs = [await rate(contestant, count) for contestant in (validator, bot)]
    measured = {"validator /s": ours, "bot /s": theirs}
    yield at_least(7, "On Canton, against the bot", ours / theirs, "x", measured)


async def traffic(folder: Path, address: str) -> AsyncIterator[Figure]:
    """Canton charges nothing unless its synchronizer has traffic control."""
    async with Ledger(LedgerSettings(address=address, timeout_seconds=300)) as ledger:
        alone, batched = [
            await Race(ledger, new_file(folder)).prepare(1, PER_TRANSACTION) for _ in range(2)
        ]
        await alone.delay(validator, 1)
        await batched.rate(validator)
        for what, race in ("one at a time", alone), ("in a batch", batched):
            yield Figure(
                f"Traffic for a certification, {what}", await race.traffic(), "B", "", None
            )
