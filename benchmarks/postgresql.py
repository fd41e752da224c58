"""The validator on PostgreSQL: behind a slow link, and as one of two."""

from collections.abc import AsyncIterator
from pathlib import Path

from benchmarks.contestants import Finish, validator
from benchmarks.link import link_to
from benchmarks.race import new_file, simulated, simulated_rate
from benchmarks.scene import Figure, at_least, at_most
from tests.support.postgres import Postgres


async def on_own_server(folder: Path, count: int) -> AsyncIterator[Figure]:
    with Postgres() as server:
        local = await simulated_rate(validator, new_file(folder), 20, count)
        with link_to(server.port, 0.001) as link:
            url, before = server.new_database().replace(f":{server.port}/", f":{link.port}/"), []
            async with simulated(url, 20, count) as (race, _):
                remote = await race.rate(validator, lambda: before.append(link.round_trips()))
            trips = link.round_trips() - before[0]
        what = "Round trips to PostgreSQL for each payment"
        yield at_most(1, what, trips / count, "", {"in all": trips})
        what = "PostgreSQL behind a link of 1 ms, against SQLite"
        yield at_least(
            0.7, what, remote / local, "x", {"PostgreSQL /s": remote, "SQLite /s": local}
        )

        [one], two = [await _run(server.new_database(), count, copies) for copies in (1, 2)]
    slower = max(each.seconds for each in two)
    measured = {"two /s": count / slower, "one /s": count / one.seconds}
    yield at_least(1, "Two validators, against one", one.seconds / slower, "x", measured)
    share = {"% of one validator's time": 100 * one.seconds_locked / one.seconds}
    yield at_least(5000, "The ceiling that the lock sets", count / one.seconds_locked, "/s", share)


async def _run(url: str, count: int, copies: int) -> list[Finish]:
    async with simulated(url, 20, count) as (race, _):
        return await race.run(validator, copies=copies)


async def on_given_server(url: str, count: int) -> AsyncIterator[Figure]:
    rate = await simulated_rate(validator, url, 20, count)
    yield Figure("On the simulator, with the given PostgreSQL", rate, "/s", "", None)
