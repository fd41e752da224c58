"""The task that finds events and sends them, beside the certifier and never in its way."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from resolvers.concurrency import together
from validator.ledger import LedgerError
from validator.runtime import Runtime
from validator.runtime.signals import Listener
from validator.store import StoreUnavailable
from validator.webhooks import approvals, budgets
from validator.webhooks.delivery import Deliveries
from validator.webhooks.endpoints import ENABLED, store_operator_endpoints
from validator.webhooks.verdicts import VerdictWatcher

log = logging.getLogger(__name__)

POLL_SECONDS = 1.0
IDLE_SECONDS = 5.0
"""The wait between looks for endpoints that another replica has added, and after an outage."""
REVIEW_SECONDS = 30.0
"""The wait between two reviews of all agents' budgets."""
_REST_PER_WORK = 10
_LONGEST_REST_SECONDS = 30

_Work = Callable[[], Awaitable[None]]


class Sender:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._has_endpoints = asyncio.Event()
        self._reviewed_up_to, self._next_review = "", 0.0

    async def run(self) -> None:
        """Run until cancelled. No failure ends this task, since that would stop the daemon."""
        runtime, deliveries = self._runtime, Deliveries(self._runtime)
        while not await self._attempt(partial(store_operator_endpoints, runtime)):
            pass
        jobs: tuple[_Work, ...] = (
            VerdictWatcher(runtime).look,
            partial(approvals.report_new, runtime),
            self._review_budgets,
            deliveries.start_due,
        )
        try:
            await together(self._watch_endpoints(), *map(self._repeat, jobs))
        finally:
            await deliveries.close()

    async def _watch_endpoints(self) -> None:
        with self._runtime.signals.listen(ENABLED) as enabled:
            while True:
                await self._attempt(partial(self._look_for_endpoints, enabled))

    async def _look_for_endpoints(self, enabled: Listener) -> None:
        """With no endpoint and no other replica, this waits for a signal and reads nothing."""
        store = self._runtime.store
        enabled.clear()
        if has_any := await store.read(lambda tx: tx.webhooks.any_enabled()):
            self._has_endpoints.set()
        else:
            self._has_endpoints.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(IDLE_SECONDS if has_any or store.is_shared else None):
                await enabled.wait()

    async def _review_budgets(self) -> None:
        if time.monotonic() >= self._next_review:
            self._reviewed_up_to = await budgets.review_page(self._runtime, self._reviewed_up_to)
            if not self._reviewed_up_to:
                self._next_review = time.monotonic() + REVIEW_SECONDS

    async def _repeat(self, work: _Work) -> None:
        """Repeat the work, resting longer when it is slow, to leave a busy store to verdicts."""
        while await self._has_endpoints.wait():
            began = time.monotonic()
            if await self._attempt(work):
                rest = min(_REST_PER_WORK * (time.monotonic() - began), _LONGEST_REST_SECONDS)
                await asyncio.sleep(max(POLL_SECONDS, rest))

    async def _attempt(self, work: _Work) -> bool:
        try:
            await work()
            return True
        except Exception as error:
            is_outage = isinstance(error, StoreUnavailable | LedgerError)
            log.warning("webhooks are delayed: %s", error, exc_info=not is_outage)
            self._runtime.metrics.note_error(error)
        await asyncio.sleep(IDLE_SECONDS)
        return False
