"""The validator, and a bot that checks nothing. Each runs in a process of its own."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from multiprocessing.connection import Connection
from typing import Any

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

Contestant = Callable[[Settings, int, Callable[[], None]], Coroutine[Any, Any, None]]


async def validator(settings: Settings, count: int, begin: Callable[[], None]) -> None:
    async def until_settled(runtime: Runtime) -> None:
        sql = "SELECT COUNT(*) FROM nonces WHERE instruction IS NULL"
        while await runtime.store.run(lambda _: runtime.store._database.one(sql)[0]) < count:
            await asyncio.sleep(0.05)

    async with Runtime.open(settings) as runtime:
        begin()
        await first(Certifier(runtime).run(), until_settled(runtime))


async def bot(settings: Settings, count: int, begin: Callable[[], None]) -> None:
    """It reads the same stream with the same client, and has as many transactions in flight."""
    admin, places = settings.instruments[0].admin, asyncio.Semaphore(64)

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
                return


def compete(contestant: Contestant, tables: dict[str, Any], count: int, pipe: Connection) -> None:
    """Says when it begins, and then how long it took until the stream had shown `count` settle."""
    began = 0.0

    def begin() -> None:
        nonlocal began
        ease_garbage_collection()
        pipe.send(None)
        began = time.perf_counter()

    asyncio.run(contestant(Settings(**tables), count, begin))
    pipe.send(time.perf_counter() - began)
