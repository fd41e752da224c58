"""Whether a step is worth its traffic, and giving up on a payment that we cannot end."""

import logging
from functools import partial

from cachetools import LRUCache

from validator.certifier import holds
from validator.certifier.load import Loaded
from validator.certifier.outbox import Outbox
from validator.certifier.steps import Command, Step
from validator.certifier.traffic import Deferred, RejectionBudget, UnresponsiveParties
from validator.ledger import LedgerError
from validator.ledger.errors import Fault
from validator.mandates.times import SECOND
from validator.runtime import Runtime
from validator.store import Instruction

log = logging.getLogger(__name__)

_REMEMBERED = 50_000
_TRIES_AFTER_EXPIRY = 3
_LOOK_AGAIN_SECONDS = 5


class Dispatcher:
    def __init__(self, runtime: Runtime, outbox: Outbox, unresponsive: UnresponsiveParties):
        self._runtime, self._outbox, self._unresponsive = runtime, outbox, unresponsive
        self._budget = RejectionBudget(runtime.settings.certifier.rejection_bytes_per_hour)
        self._drain = int(runtime.settings.certifier.drain_seconds * SECOND)
        self._rejected_by_others: LRUCache[str, bool] = LRUCache(_REMEMBERED)
        self._late_failures: LRUCache[str, int] = LRUCache(_REMEMBERED)

    async def submit(self, loaded: Loaded, party: str, step: Step, command: Command) -> bool:
        """As `Outbox.send`, but it may raise `Deferred`."""
        instruction = step.instruction
        if not (loaded.inputs.is_expired and step.rejects):
            return await self._within_budget(loaded, party, step, command)
        failures = self._late_failures.get(instruction.id, 0)
        if failures < _TRIES_AFTER_EXPIRY and not self._unresponsive.involve(instruction.transfer):
            try:
                return await self._within_budget(loaded, party, step, command)
            except LedgerError as error:
                is_refused = error.was_sequenced or error.fault in (Fault.STATE, Fault.INVALID)
                self._late_failures[instruction.id] = failures + is_refused
                raise
            except Deferred:
                pass
        await self._abandon(instruction)
        return True

    async def _within_budget(
        self, loaded: Loaded, party: str, step: Step, command: Command
    ) -> bool:
        instruction = step.instruction
        sender = instruction.transfer.sender if loaded.is_enrolled else None
        if is_charged := step.rejects or instruction.id in self._rejected_by_others:
            self._budget.take(sender, instruction)
        is_paid_for = False
        try:
            is_paid_for = await self._outbox.send(party, step, command)
        except LedgerError as error:
            is_paid_for = error.was_sequenced
            if error.is_relayed:
                self._rejected_by_others[instruction.id] = True
            raise
        finally:
            if is_charged and not is_paid_for:
                self._budget.give_back(sender, instruction)
        return is_paid_for

    async def _abandon(self, instruction: Instruction) -> None:
        """Its sender takes the funds back. Its amount counts until it can no longer complete."""
        store, clock = self._runtime.store, self._runtime.clock
        void_at = instruction.transfer.execute_before + self._drain
        if await store.run_low_priority(partial(holds.abandon, instruction, void_at)):
            log.warning("%s has expired, and is left for its sender to withdraw", instruction.id)
            return
        await clock.reach(void_at)  # So that an idle stream comes to show that time.
        seconds = (void_at - (clock.guess() or void_at)) / SECOND
        raise Deferred("it has expired, and cannot be returned", max(seconds, _LOOK_AGAIN_SECONDS))
