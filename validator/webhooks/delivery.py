"""Sending the messages that are due, with one task for each endpoint, and retrying them."""

import asyncio
import logging
import random
from functools import partial

from resolvers.concurrency import together
from validator.mandates.times import SECOND
from validator.runtime import Runtime
from validator.store import Transaction
from validator.store.webhooks import OPERATOR, Endpoint, Message
from validator.webhooks.events import count, drop, wall_clock
from validator.webhooks.transport import Connection, Outcome, operator_endpoints

log = logging.getLogger(__name__)

_HOUR = 3600
RETRY_SECONDS = 5, 30, 120, 600, 1800, _HOUR, 2 * _HOUR, 4 * _HOUR, 8 * _HOUR, 10 * _HOUR
CLAIM_SECONDS = 60
"""This is longer than any attempt.

If the process dies during an attempt, the message is due again after this time.
"""
_AT_ONCE = 8


class Deliveries:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._operators = operator_endpoints(runtime.settings.webhooks)
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def start_due(self) -> None:
        """Start sending the messages that are due.

        Raises the error of any earlier task that failed.
        """
        for id in [id for id, task in self._tasks.items() if task.done()]:
            self._tasks.pop(id).result()
        for each in await self._runtime.store.read(
            lambda tx: tx.webhooks.endpoints_due(wall_clock())
        ):
            # During a change of settings, another replica may have an endpoint that we lack.
            is_known = each.owner != OPERATOR or each.id in self._operators
            if is_known and each.id not in self._tasks:
                self._tasks[each.id] = asyncio.create_task(self._drain(each))

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        self._tasks.clear()

    async def _drain(self, endpoint: Endpoint) -> None:
        """Send messages until one fails, so that a failing endpoint gets one batch a round."""
        store = self._runtime.store

        def claim(tx: Transaction) -> list[Message]:
            now = wall_clock()
            return tx.webhooks.claim(endpoint.id, now, now + CLAIM_SECONDS * SECOND, _AT_ONCE)

        async with Connection(self._runtime.settings.webhooks, endpoint) as connection:
            while batch := await store.run_low_priority(claim):
                outcomes = await together(*(connection.send(each.id, each.body) for each in batch))
                await store.run_low_priority(partial(self._record, endpoint, batch, outcomes))
                if failed := next((each for each in outcomes if not each.is_delivered), None):
                    log.warning("a webhook to the endpoint %s failed: %s", endpoint.id, failed.text)
                    return

    def _record(
        self, endpoint: Endpoint, batch: list[Message], outcomes: list[Outcome], tx: Transaction
    ) -> None:
        for message, outcome in zip(batch, outcomes, strict=True):
            if outcome.is_delivered:
                tx.webhooks.delete(message.id)
            elif message.failures < len(RETRY_SECONDS):
                usual = RETRY_SECONDS[message.failures] * random.uniform(0.9, 1.1)
                seconds = max(usual, min(outcome.retry_after_seconds, _HOUR))
                tx.webhooks.retry(message.id, wall_clock() + int(seconds * SECOND))
            else:
                tx.webhooks.delete(message.id)
                drop(self._runtime, tx, endpoint, 1)
        for outcome in sorted(outcomes, key=lambda each: not each.is_delivered):
            note_outcome(self._runtime, tx, endpoint, outcome)


def note_outcome(runtime: Runtime, tx: Transaction, endpoint: Endpoint, outcome: Outcome) -> None:
    tx.webhooks.note_attempt(endpoint.id, wall_clock(), outcome.is_delivered, outcome.text)
    count(runtime, tx, "delivered" if outcome.is_delivered else "failed")
    if outcome.is_gone:
        drop(runtime, tx, endpoint, tx.webhooks.disable(endpoint.id))
