"""The certifier: takes each instruction from the stream to its verdict on the ledger.

All that matters is in the store before anything is sent, so stopping at any point is safe.
"""

import asyncio
import logging
import time
from functools import partial

from resolvers import Unavailable
from resolvers.flights import Slots, together
from validator.certifier.decide import Send, decide
from validator.certifier.follow import Follower, register_instruments
from validator.certifier.gather import Gathered, Gatherer, without_stale
from validator.certifier.lanes import Lanes
from validator.certifier.runtime import Runtime
from validator.certifier.submit import Submitter
from validator.certifier.watch import Watcher
from validator.ledger import LedgerError
from validator.ledger.errors import Fault
from validator.ledger.registry import Context
from validator.ledger.values import Choice
from validator.mandates.meta import PREFIX
from validator.rules import Profile, Wanted
from validator.store import Instruction, StoreUnavailable

log = logging.getLogger(__name__)


class Certifier:
    def __init__(self, runtime: Runtime, *, skip_missing_history: bool = False) -> None:
        self._runtime = runtime
        self._settings, self._store, self._clock = runtime.settings, runtime.store, runtime.clock
        self._gatherer = Gatherer(
            runtime.resolver, runtime.store, patient=self._settings.mode != "shadow"
        )
        limits = self._settings.certifier
        self._in_flight = asyncio.Semaphore(limits.max_in_flight)
        # A sender can open any number of lanes, but gets no more places in the queue for that.
        self._shares = Slots(limits.max_in_flight)
        self._submitter = Submitter(runtime.ledger, runtime.clock)
        self._lanes = Lanes(self._attempt, width=limits.max_in_flight)
        self._follower = Follower(runtime, self._wake, skip_missing_history=skip_missing_history)
        self._watcher = Watcher(runtime.store, self._clock, self._wake, limits.drain_seconds)

    async def run(self) -> None:
        """Certify until cancelled. `HistoryError` and `StoreError` need the operator."""
        self._store.claim()
        await self._store.run(partial(register_instruments, settings=self._settings))
        if self._settings.mode == "shadow":
            log.error("SHADOW MODE: every payment is let through, and no limit is enforced")
        if self._settings.registry.profile is Profile.CIP:
            log.warning("the cip profile lets an agent escape its limits; see docs/rules.md")
        try:
            await together(self._follower.run(), self._watcher.run(self._follower))
        finally:
            await self._lanes.close()

    async def ready(self) -> None:
        """Wait until the store has caught up with the ledger."""
        await self._follower.caught_up.wait()

    def _wake(self, instruction: Instruction) -> None:
        transfer = instruction.transfer
        if instruction.needs_us and transfer.instrument in self._settings.by_instrument:
            host = transfer.meta.get(f"{PREFIX}mandate_uri", "")[:300].partition("://")[2]
            lane = transfer.sender, host.partition("/")[0] if "/" in host else ""
            self._lanes.wake(instruction.id, lane)

    async def _attempt(self, id: str, failures: int) -> bool:
        """An outage is no verdict, and neither is a bug: the instruction waits."""
        try:
            await self._handle(id)
        except (Unavailable, LedgerError, StoreUnavailable) as error:
            # At the 1st, 2nd, 4th, 8th... failure, so that an outage does not flood the log.
            quiet = failures & (failures + 1)
            # Losing a race is routine, and the stream soon shows what won.
            lost = isinstance(error, LedgerError) and error.fault is Fault.STATE and not failures
            level = logging.DEBUG if quiet or lost else logging.WARNING
            log.log(level, "%s waits: %s", id, error)
        except Exception:
            log.exception("%s waits after an unexpected error", id)
        else:
            return True
        return False

    async def _handle(self, id: str) -> None:
        instruction = await self._store.run(lambda tx: tx.instructions.get(id))
        if instruction is None or not instruction.needs_us:
            return
        gathered = Gathered(began=time.monotonic())
        contexts: dict[tuple[Choice, str], Context] = {}
        while step := await self._decide_and_send(instruction, gathered, contexts):
            if isinstance(step, Wanted):
                gathered = await self._gatherer.gather(instruction.transfer, step, gathered)
            elif registry := self._runtime.registry(instruction.transfer.instrument):
                context = await registry.context(step.choice, step.contract_id)
                contexts[step.choice, step.contract_id] = context

    async def _decide_and_send(
        self,
        instruction: Instruction,
        gathered: Gathered,
        contexts: dict[tuple[Choice, str], Context],
    ) -> Wanted | Send | None:
        """Returns what must be fetched first: evidence, or the choice context for a send."""
        ours = self._settings.by_instrument[instruction.transfer.instrument]
        # The slot is taken first, so that nothing waits between the last check and the send.
        async with self._shares[instruction.transfer.sender], self._in_flight:
            await self.ready()
            policy, now = await self._runtime.policy(ours.instrument), await self._clock.now()
            await self._runtime.ledger.tokens.metadata()  # Any renewal comes before the check too.
            fresh, shadow = (
                without_stale(gathered, self._settings.resolvers),
                self._settings.mode == "shadow",
            )
            step = await self._store.run(
                lambda tx: decide(tx, instruction.id, fresh, policy, now, ours, shadow=shadow)
            )
            if not isinstance(step, Send):
                return step
            context = contexts.get((step.choice, step.contract_id))
            if ours.provider and not context:
                return step
            if step.is_stale:
                return Wanted()  # Nothing more is needed, but it must be checked again.
            await self._submitter.send(ours.party, step, context or Context())
        return None
