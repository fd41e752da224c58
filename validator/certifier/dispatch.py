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
        self._refused: LRUCache[tuple[str, bool], bool] = LRUCache(_REMEMBERED)
        self._late_failures: LRUCache[str, int] = LRUCache(_REMEMBERED)

    async def submit(self, loaded: Loaded, party: str, step: Step, command: Command) -> bool:
        """Send a step as `Outbox.send` does, or raise `Deferred` if it must wait."""
        instruction = step.instruction
        is_late = loaded.inputs.is_expired and step.rejects
        late_failures = self._late_failures.get(instruction.id, 0)
        is_silent = self._unresponsive.involve(instruction.transfer)
        if is_late and (is_silent or late_failures >= _TRIES_AFTER_EXPIRY):
            await self._abandon(instruction)
            return True
        # Rejecting a payment that we have certified is never deferred. Otherwise a flood could keep
        # a revocation from taking effect.
        is_waste = step.rejects and not instruction.certified
        sender = instruction.transfer.sender if loaded.is_enrolled else None
        if is_charged := is_waste or (instruction.id, step.rejects) in self._refused:
            self._budget.take(sender, instruction)
        is_spent = False
        try:
            is_sent = await self._outbox.send(party, step, command)
            is_spent = is_sent and is_waste
        except LedgerError as error:
            if is_spent := _is_payments_fault(
                error, {party, instruction.transfer.instrument.admin}
            ):
                self._refused[instruction.id, step.rejects] = True
                self._late_failures[instruction.id] = late_failures + is_late
            raise
        finally:
            if is_charged and not is_spent:
                self._budget.give_back(sender, instruction)
        return is_sent

    async def _abandon(self, instruction: Instruction) -> None:
        """Stop trying to end a payment, and leave its sender to take the funds back.

        The amount counts against the limits until the payment can no longer complete.
        """
        store, clock = self._runtime.store, self._runtime.clock
        void_at = instruction.transfer.execute_before + self._drain
        if await store.run_low_priority(partial(holds.abandon, instruction, void_at)):
            log.warning("%s has expired, and is left for its sender to withdraw", instruction.id)
            return
        await clock.reach(void_at)  # Asking for the time makes an idle stream report that time.
        seconds = (void_at - (clock.guess() or void_at)) / SECOND
        raise Deferred("it has expired, and cannot be returned", max(seconds, _LOOK_AGAIN_SECONDS))


def _is_payments_fault(error: LedgerError, our_side: set[str]) -> bool:
    """A refusal that never reached the synchronizer counts too, since a retry may need a ping."""
    if silent := error.unresponsive_parties:
        return not silent <= our_side
    return error.was_sequenced or error.fault in (Fault.STATE, Fault.INVALID)
