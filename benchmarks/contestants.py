"""The validator, and a bot that checks nothing. Each runs in a process of its own."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from resolvers.concurrency import first
from validator.certifier import Certifier
from validator.ledger import Ledger
from validator.ledger.client import event_format
from validator.ledger.decisions import Decision
from validator.ledger.standard import v1
from validator.ledger.updates import read_update
from validator.ledger.views import INTERFACES, Created
from validator.runtime import Runtime, Settings
from validator.runtime.runtime import ease_garbage_collection
from validator.store import Store

Contestant = Callable[[Settings, int, Callable[[], None]], Coroutine[Any, Any, float]]
"""It returns the seconds for which it held the store's lock."""


class Finish(NamedTuple):
    seconds: float
    seconds_locked: float


async def validator(settings: Settings, count: int, begin: Callable[[], None]) -> float:
    async def until_settled(store: Store) -> None:
        sql = "SELECT COUNT(*) FROM ended_instructions WHERE outcome = 'completed'"
        while await store.read(lambda _: store._database.one(sql)[0]) < count:
            await asyncio.sleep(0.1)

    async with Runtime.open(settings) as runtime:
        begin()
        await first(Certifier(runtime).run(), until_settled(runtime.store))
        return runtime.store.seconds_locked


async def with_admin_api(settings: Settings, count: int, begin: Callable[[], None]) -> float:
    """The validator, which then learns the time without waiting for a transaction."""
    ledger = settings.ledger.model_copy(update={"admin_address": settings.ledger.address})
    return await validator(settings.model_copy(update={"ledger": ledger}), count, begin)


async def bot(settings: Settings, count: int, begin: Callable[[], None]) -> float:
    """It reads the same stream with the same client, and has as many transactions in flight."""
    admin = settings.instruments[0].admin
    places = asyncio.Semaphore(settings.certifier.max_in_flight)

    async def certify(id: str) -> None:
        command = Decision(certify=True, verdict=None).at_gate(v1.UPDATE_TRANSFER, id)
        async with places:
            await ledger.submit(admin, [command], id)

    async with Ledger(settings.ledger) as ledger, asyncio.TaskGroup() as sending:
        begin()
        events = event_format([admin], interfaces=await ledger.uploaded(INTERFACES))
        async for response in ledger.updates(events, 0):
            for event in update.events if (update := read_update(response)) else ():
                if isinstance(event, Created):
                    sending.create_task(certify(event.contract_id))
                else:
                    count -= 1
            if not count:
                break
    return 0


def compete(contestant: Contestant, tables: dict[str, Any], count: int, pipe: Connection) -> None:
    """Says when it is ready, waits for the start, and runs until `count` payments have settled."""
    began = 0.0

    def begin() -> None:
        nonlocal began
        ease_garbage_collection()
        pipe.send(None)
        pipe.recv()
        began = time.perf_counter()

    seconds_locked = asyncio.run(contestant(Settings(**tables), count, begin))
    pipe.send(Finish(time.perf_counter() - began, seconds_locked))
