"""Paying through the validator, against a client that prepares, signs and executes unchecked."""

import asyncio
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from statistics import harmonic_mean
from typing import Any

from benchmarks.scene import Figure, at_least, at_most
from tests.support.coin_world import CC, CoinWorld, simulated_coin
from tests.support.stores import SqliteFiles
from validator.ledger import standard
from validator.ledger.external import ExternalParties
from validator.ledger.standard import v1
from validator.mandates import Timestamp
from validator.mandates.times import DAY
from validator.rules import Transfer
from validator.sandbox.demo import until_serving
from validator.signing.hashing import V2, transaction_hash
from validator.signing.prepared import decode
from validator.wallet.preparing import transfer_arguments

_AGENTS = 8
_BURST = 30


async def _pay_unchecked(world: Any, agent: Any, shop: str, holding: list[str]) -> None:
    """`holding` is replaced by its change."""
    now, external = Timestamp.at(world.now()).instant, world.external
    transfer = Transfer(
        sender=agent.party,
        receiver=shop,
        amount="0.01",
        instrument=world.coin.instrument,
        execute_before=now + DAY,
        meta={},
    )
    arguments = transfer_arguments(transfer, holding, now - DAY, standard.extra_args())
    factory = await world.registry.factory(v1.START_TRANSFER, arguments)
    arguments["extraArgs"] = standard.extra_args(factory.context.values)
    command = v1.START_TRANSFER.command(factory.contract_id, **arguments)
    prepared = decode(
        await external.prepare(agent.party, command, factory.context.disclosed, uuid.uuid4().hex)
    )
    hash = transaction_hash(prepared, V2)
    signatures = {key.public_key: key.sign(hash) for key in (agent.owner, agent.recovery)}
    await external.execute(agent.party, prepared.message, V2, signatures)
    if world.simulator:
        result = v1.TRANSFER_RESULT.read(prepared.roots[0].body.exercise_result)
        holding[:] = result["senderChangeCids"]
    else:  # Canton completes a contract's id only when it commits.
        holding[:] = (await agent.direct().holdings.read())[0]


async def _rate(agents: list[Any], count: int, pay: Callable[[Any], Awaitable[object]]) -> float:
    async def one_after_another(agent: Any) -> None:
        for _ in range(count // len(agents)):
            await pay(agent)

    began = time.perf_counter()
    await asyncio.gather(*map(one_after_another, agents))
    return count // len(agents) * len(agents) / (time.perf_counter() - began)


async def _pay(agent: Any, shop: Any) -> None:
    assert await agent.buy(shop, 0.01) == "settled"


@asynccontextmanager
async def _world(coin: Any, folder: Path) -> AsyncIterator[Any]:
    (folder := folder / uuid.uuid4().hex).mkdir()
    async with CoinWorld.open(coin, folder, SqliteFiles(folder)) as world:
        world.configure(api={"requests_per_second": 10_000}, certifier={"log_level": "error"})
        yield world


async def rates(coin: Any, folder: Path, count: int, target: float) -> AsyncIterator[Figure]:
    """The validator has a process of its own. Each agent has one holding, and `joint` signing."""
    async with _world(coin, folder) as world:
        world.external = ExternalParties(world.ledger)
        agents, shop = [await world.agent(daily=1000) for _ in range(_AGENTS)], await world.person()
        pay = partial(_pay, shop=shop)

        async def through_validator(count: int, funds: int | None = None) -> float:
            async with world.process():
                await until_serving(world.url)
                for agent in agents:
                    balance = await (await agent.connect()).wallet.balance()  # Accepts top-ups.
                    assert funds in (None, balance)
                await _rate(agents, 2 * _AGENTS, pay)  # So that it is measured warm.
                return await _rate(agents, count, pay)

        # One half runs before the client and one after it, since Canton gets faster as it runs.
        before = await through_validator(count // 2, funds=100 * CC)
        holdings = {a.party: list((await a.direct().holdings.read())[0]) for a in agents}
        theirs = await _rate(
            agents, count, lambda a: _pay_unchecked(world, a, shop.party, holdings[a.party])
        )
        ours = harmonic_mean([before, await through_validator(count // 2)])
    measured = {"validator /s": ours, "unchecked /s": theirs}
    yield at_least(
        target, "The signer, against a client that checks nothing", ours / theirs, "x", measured
    )


async def _bursts(coin: Any, folder: Path) -> AsyncIterator[Figure]:
    """The second burst finds the holdings that the first has left."""
    async with _world(coin, folder) as world:
        agent, shop = await world.agent(), await world.person()
        async with world.process():
            await until_serving(world.url)
            await (await agent.connect()).wallet.balance()
            coin.simulator.delay_finality(3)
            seconds = []
            for _ in range(2):
                began = time.perf_counter()
                await asyncio.gather(*(_pay(agent, shop) for _ in range(_BURST)))
                seconds.append(time.perf_counter() - began)
    what = f"{_BURST} payments from one holding, with 3 s finality"
    yield at_most(15, what, seconds[0], "s", {f"s for the next {_BURST}": seconds[1]})


async def on_simulator(folder: Path, count: int) -> AsyncIterator[Figure]:
    async with simulated_coin() as coin:
        async for figure in rates(coin, folder, count, 0.6):
            yield figure
        async for figure in _bursts(coin, folder):
            yield figure
