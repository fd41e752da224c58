"""The certifier: it follows the ledger, and keeps each instruction moving until it has its verdict.

All that matters is in the store before anything is sent, so stopping at any point is safe.
"""

import logging

from resolvers import Unavailable
from resolvers.concurrency import together
from validator.certifier import backoff
from validator.certifier.follow import Follower
from validator.certifier.pipeline import Pipeline
from validator.certifier.replicas import ReplicaSet
from validator.certifier.signer import Signer
from validator.certifier.sweep import Sweeper
from validator.certifier.traffic import Deferred
from validator.certifier.ways_in import ways_in
from validator.certifier.work_queue import WorkQueue
from validator.ledger import LedgerError
from validator.ledger.errors import Fault
from validator.mandates.meta import X402_PAYMENT
from validator.rules import Profile
from validator.runtime import Runtime
from validator.store import Instruction, StoreUnavailable
from validator.store.instructions import Reference

log = logging.getLogger(__name__)

_MIN_ATTEMPTS_AT_ONCE = 4096
_LONGEST_WAIT_AFTER_REFUSAL_SECONDS = 60


class Certifier:
    def __init__(self, runtime: Runtime, *, skip_missing_history: bool = False) -> None:
        self._runtime, self._metrics = runtime, runtime.metrics
        by_choice = ways_in(runtime.settings, runtime.registry, runtime.ledger)
        limits = runtime.settings.certifier
        self._replicas = ReplicaSet(runtime.store, runtime.settings)
        self._signer = Signer(runtime, self._replicas, skip_missing_history=skip_missing_history)
        self._ways_in = {**by_choice, **self._signer.ways_in}
        self._pipeline = Pipeline(
            runtime,
            self._ways_in,
            self.ready,
            lambda each: self._replicas.is_ours(Reference.to(each)),
            self._retry_deferred,
        )
        self._deferred: set[str] = set()
        at_once = max(_MIN_ATTEMPTS_AT_ONCE, limits.max_in_flight * limits.max_batch)
        self._work = WorkQueue(self._attempt, at_once)
        self._follower = Follower(
            runtime,
            by_choice,
            self._replicas,
            self._on_change,
            skip_missing_history=skip_missing_history,
        )
        self._sweeper = Sweeper(
            runtime, self._follower, self._replicas, self._work, self._wake, self._signer.is_drained
        )

    async def run(self) -> None:
        """Certify until cancelled. `HistoryError` and `StoreError` need the operator."""
        self._runtime.store.claim()
        if self._runtime.settings.mode == "shadow":
            log.error("SHADOW MODE: every payment is let through, and no limit is enforced")
        if self._runtime.settings.registry.profile is Profile.CIP:
            log.warning(
                "the cip profile lets an agent escape its limits; see docs/reference/rules.md"
            )
        parts = self._follower, self._sweeper, self._work, self._pipeline, self._signer
        try:
            await together(*(part.run() for part in parts))
        finally:
            await self._replicas.leave()

    async def ready(self) -> None:
        """Wait until the store has caught up with the ledger."""
        await self._follower.caught_up.wait()

    def _on_change(self, instruction: Instruction) -> None:
        if payment := instruction.transfer.meta.get(X402_PAYMENT):
            self._runtime.signals.send(payment)
        if instruction.needs_us:
            self._wake(Reference.to(instruction))

    def _wake(self, instruction: Reference) -> None:
        if instruction.instrument in self._ways_in and self._replicas.is_ours(instruction):
            self._work.wake(instruction.id, instruction.sender)

    def _retry_deferred(self) -> None:
        self._work.retry(self._deferred)

    async def _attempt(self, id: str, failures: int) -> float | None:
        """Returns the seconds until the next try. Neither an outage nor a bug is ever a verdict."""
        self._deferred.discard(id)
        try:
            await self._pipeline.handle(id)
        except Deferred as deferred:
            log.debug("%s waits: %s", id, deferred, extra={"instruction": id})
            self._metrics.causes[id] = str(deferred)
            self._deferred.add(id)
            return max(
                deferred.seconds, backoff.delay(failures, _LONGEST_WAIT_AFTER_REFUSAL_SECONDS)
            )
        except (Unavailable, LedgerError, StoreUnavailable) as error:
            # Log only the 1st, 2nd, 4th, 8th... failure, so that an outage does not flood the log.
            quiet = failures & (failures + 1)
            # Losing a race is routine, and the stream soon shows what won.
            fault = error.fault if isinstance(error, LedgerError) else None
            lost = fault in (Fault.STATE, Fault.DUPLICATE) and not failures
            level = logging.DEBUG if quiet or lost else logging.WARNING
            log.log(level, "%s waits: %s", id, error, extra={"instruction": id})
            self._metrics.causes[id] = str(error)[:500]
            if not lost:
                self._metrics.note_error(error)
            error.__traceback__ = None  # Frees a reference cycle. An outage makes very many.
            # The step may never succeed, and each attempt costs traffic.
            was_charged = isinstance(error, LedgerError) and error.was_sequenced
            if was_charged or fault in (Fault.STATE, Fault.DUPLICATE, Fault.INVALID):
                return backoff.delay(failures, _LONGEST_WAIT_AFTER_REFUSAL_SECONDS)
        except Exception as error:
            log.exception("%s waits after an unexpected error", id, extra={"instruction": id})
            self._metrics.causes[id] = "an unexpected error, which is in the log"
            self._metrics.note_error(error)
        else:
            self._metrics.causes.pop(id, None)
            return None
        return backoff.delay(failures)
