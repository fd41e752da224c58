"""Whether the certifier is healthy, and what to do if not. It makes no call to the ledger."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from validator.mandates.times import SECOND
from validator.runtime.errors import AFTER_A_RESTORE
from validator.runtime.runtime import Runtime
from validator.store import StoreUnavailable, Transaction
from validator.store.instruction import Wait
from validator.store.position import Hold

MAX_LAG_SECONDS = 10
"""Renewing a token breaks the stream for a moment, which must not count as unhealthy."""
LONG_WAIT_SECONDS = 60

_STORE_SECONDS = 3
_HOLDS = {
    Hold.UNCONFIRMED: "The store was restored, so nothing is certified. " + AFTER_A_RESTORE,
    Hold.DRAINING: "The restore is confirmed. Certifying resumes once nothing can be in flight.",
}


class Trouble(NamedTuple):
    text: str
    """The message. It names no host or file of the operator's, so anyone may read it."""
    detail: str = ""
    stops_work: bool = True


@dataclass
class Health:
    now: int
    """The synchronizer's time, or the wall clock's if that is not known."""
    lag: float
    troubles: list[Trouble] = field(default_factory=list)
    waiting: dict[Wait, int] = field(default_factory=lambda: dict.fromkeys(Wait, 0))
    longest_wait: float = 0
    """The longest time, in seconds, that an instruction has been waiting for us."""
    record_time: int = 0
    is_on_hold: bool = False
    has_store: bool = True

    @property
    def is_ready(self) -> bool:
        return not any(each.stops_work for each in self.troubles)


async def health_of(runtime: Runtime) -> Health:
    def read(tx: Transaction) -> tuple[Hold | None, int, dict[Wait, tuple[int, int]]]:
        return tx.position.hold, tx.position.record_time, tx.instructions.waiting()

    metrics = runtime.metrics
    health = Health(runtime.clock.guess() or time.time_ns() // 1000, metrics.lag)
    if not metrics.is_following and (health.lag >= MAX_LAG_SECONDS or not metrics.has_followed):
        if metrics.interruption:
            text = "The ledger cannot be followed. `canton-mandate doctor` says what to mend."
            health.troubles.append(Trouble(text, metrics.interruption))
        else:
            health.troubles.append(Trouble("It is waiting for the ledger, or catching up with it."))
    elif health.lag >= MAX_LAG_SECONDS:
        health.troubles.append(Trouble("The ledger's updates come late.", stops_work=False))
    if metrics.party_stream_error:
        text = "The agents' parties cannot be followed. `canton-mandate doctor` says what to mend."
        health.troubles.append(Trouble(text, metrics.party_stream_error))
    try:
        async with asyncio.timeout(_STORE_SECONDS):
            hold, health.record_time, waiting = await runtime.store.read(read)
    except (StoreUnavailable, TimeoutError) as error:
        health.has_store = False
        health.troubles.append(Trouble("The store does not answer.", str(error)))
        return health
    health.waiting |= {wait: count for wait, (count, _) in waiting.items()}
    ours = [waiting[each][1] for each in (Wait.VERDICT, Wait.LEDGER) if each in waiting]
    health.longest_wait = max(0, health.now - min(filter(None, ours), default=health.now)) / SECOND
    if hold:
        health.is_on_hold = True
        health.troubles.append(Trouble(_HOLDS[hold]))
    if health.longest_wait >= LONG_WAIT_SECONDS:
        text = "Some instructions have waited for the certifier for over a minute."
        health.troubles.append(Trouble(text, stops_work=False))
    if runtime.settings.mode == "shadow":
        text = "Shadow mode: every payment is let through, and no limit is enforced."
        health.troubles.append(Trouble(text, stops_work=False))
    return health
