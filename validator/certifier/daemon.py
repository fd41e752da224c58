"""The certifier: takes each instruction from the stream to its verdict on the ledger.

All that matters is in the store before anything is sent, so stopping at any point is safe.
"""

import asyncio
import logging
import time
from hashlib import sha256

from cachetools import LRUCache

from resolvers import Unavailable
from resolvers.flights import together
from validator.certifier.decide import Send, decide
from validator.certifier.follow import Follower
from validator.certifier.gather import Gathered, Gatherer, without_stale
from validator.certifier.lanes import Lanes
from validator.certifier.runtime import Runtime
from validator.certifier.watch import Watcher
from validator.ledger import LedgerError
from validator.mandates.meta import PREFIX
from validator.rules import Profile, Wanted
from validator.store import Instruction, StoreUnavailable

log = logging.getLogger(__name__)


class Certifier:
    def __init__(self, runtime: Runtime, *, skip_missing_history: bool = False) -> None:
        self._runtime = runtime
        self._settings, self._store, self._clock = runtime.settings, runtime.store, runtime.clock
        self._gatherer = Gatherer(runtime.resolver, runtime.store)
        limits = self._settings.certifier
        self._in_flight = asyncio.Semaphore(limits.max_in_flight)
        # What we have consumed and the stream has yet to show. Sending again would only fail.
        self._consumed: LRUCache[str, bool] = LRUCache(10_000)
        self._lanes = Lanes(self._attempt, width=limits.max_in_flight)
        self._follower = Follower(runtime, self._wake, skip_missing_history=skip_missing_history)
        self._watcher = Watcher(runtime.store, self._clock, self._wake, limits.drain_seconds)

    async def run(self) -> None:
        """Certify until cancelled. `HistoryError` and `StoreError` need the operator."""
        self._store.claim()
        await self._store.run(lambda tx: tx.position.offsets(self._settings.decimals))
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
        if instruction.is_ours_to_judge and transfer.instrument in self._settings.decimals:
            host = transfer.meta.get(f"{PREFIX}mandate_uri", "")[:300].partition("://")[2]
            lane = transfer.sender, host.partition("/")[0] if "/" in host else ""
            self._lanes.wake(instruction.id, lane)

    async def _attempt(self, id: str, failures: int) -> bool:
        """An outage is no verdict, and neither is a bug: the instruction waits."""
        try:
            await self._handle(id)
        except (Unavailable, LedgerError, StoreUnavailable) as error:
            # At the 1st, 2nd, 4th, 8th... failure, so that an outage does not flood the log.
            level = logging.DEBUG if failures & (failures + 1) else logging.WARNING
            log.log(level, "%s waits: %s", id, error)
        except Exception:
            log.exception("%s waits after an unexpected error", id)
        else:
            return True
        return False

    async def _handle(self, id: str) -> None:
        instruction = await self._store.run(lambda tx: tx.instructions.get(id))
        if instruction is None or not instruction.is_ours_to_judge:
            return
        gathered = Gathered(began=time.monotonic())
        while wanted := await self._decide_and_send(instruction, gathered):
            gathered = await self._gatherer.gather(instruction.transfer, wanted, gathered)

    async def _decide_and_send(self, instruction: Instruction, gathered: Gathered) -> Wanted | None:
        # The slot is taken first, so that nothing waits between the last check and the send.
        async with self._in_flight:
            await self.ready()
            now = await self._clock.now()
            policy = await self._runtime.policy(instruction.transfer.instrument)
            fresh = without_stale(gathered)
            step = await self._store.run(lambda tx: decide(tx, instruction.id, fresh, policy, now))
            if not isinstance(step, Send):
                return step
            if step.is_stale:
                return Wanted()  # Nothing more is needed, but it must be checked again.
            await self._send(instruction, step)
        return None

    async def _send(self, instruction: Instruction, step: Send) -> None:
        decision, admin = step.decision, instruction.transfer.instrument.admin
        if step.contract_id in self._consumed:
            return
        command_id = sha256(f"{step.contract_id} {decision.verdict}".encode()).hexdigest()
        try:
            await self._runtime.ledger.submit(
                admin, [decision.command(step.contract_id)], command_id
            )
        except LedgerError as error:
            if error.metadata.get("error_id") == "stdlib.daml.com/deadline-exceeded":
                self._clock.doubt()
            raise
        self._consumed[step.contract_id] = True
        log.info(
            "%s %s",
            instruction.id,
            f"rejected: {decision.reason}" if decision.reason else "certified",
        )
