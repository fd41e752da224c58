"""The certifier: takes each instruction from the stream to its verdict on the ledger.

All that matters is in the store before anything is sent, so stopping at any point is safe.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from functools import partial

from resolvers import Unavailable
from resolvers.concurrency import KeyedSemaphore, together
from validator.certifier import backoff
from validator.certifier.decide import Conditions, decide
from validator.certifier.follow import Follower
from validator.certifier.gather import Gathered, Gatherer, handed_in, without_stale
from validator.certifier.outbox import Outbox, Step, Submission
from validator.certifier.replicas import ReplicaSet
from validator.certifier.submit import Submitter
from validator.certifier.sweep import Sweeper
from validator.certifier.work_queue import WorkQueue
from validator.ledger import LedgerError
from validator.ledger.errors import Fault
from validator.mandates.meta import PREFIX, X402_PAYMENT
from validator.rules import Profile, Transfer, Wanted
from validator.runtime.runtime import Runtime
from validator.store import Instruction, StoreUnavailable, Transaction

log = logging.getLogger(__name__)


_MIN_ATTEMPTS_AT_ONCE = 4096
_GATHERING_AT_ONCE = 64
_LONGEST_WAIT_AFTER_REFUSAL_SECONDS = 60


class Certifier:
    def __init__(self, runtime: Runtime, *, skip_missing_history: bool = False) -> None:
        self._runtime = runtime
        self._settings, self._store, self._clock = runtime.settings, runtime.store, runtime.clock
        self._shadow, limits = self._settings.mode == "shadow", self._settings.certifier
        self._metrics = runtime.metrics
        self._gatherer = Gatherer(runtime.resolver, runtime.store, patient=not self._shadow)
        # Waiting here does not run down a fetch's timeout, as waiting in the resolver would.
        self._gathering = KeyedSemaphore(_GATHERING_AT_ONCE)
        self._outbox = Outbox(
            self._decide,
            Submitter(runtime.ledger, runtime.clock, runtime.metrics),
            places=limits.max_in_flight,
            max_batch=limits.max_batch,
        )
        places = max(_MIN_ATTEMPTS_AT_ONCE, limits.max_in_flight * limits.max_batch)
        self._work = WorkQueue(self._attempt, places)
        self._replicas = ReplicaSet(runtime.store, runtime.settings)
        self._follower = Follower(runtime, self._wake, skip_missing_history=skip_missing_history)
        self._sweeper = Sweeper(runtime, self._follower, self._replicas, self._work, self._wake)

    async def run(self) -> None:
        """Certify until cancelled. `HistoryError` and `StoreError` need the operator."""
        self._store.claim()
        if self._shadow:
            log.error("SHADOW MODE: every payment is let through, and no limit is enforced")
        if self._settings.registry.profile is Profile.CIP:
            log.warning("the cip profile lets an agent escape its limits; see docs/rules.md")
        parts = self._follower, self._sweeper, self._work, self._outbox
        try:
            await together(*(part.run() for part in parts))
        finally:
            await self._replicas.leave()

    async def ready(self) -> None:
        """Wait until the store has caught up with the ledger."""
        await self._follower.caught_up.wait()

    def _wake(self, instruction: Instruction) -> None:
        transfer = instruction.transfer
        self._announce(transfer)
        is_served = instruction.needs_us and transfer.instrument in self._settings.by_instrument
        if is_served and self._replicas.is_ours(instruction):
            self._work.wake(instruction.id, transfer.sender)

    def _announce(self, transfer: Transfer) -> None:
        if payment := transfer.meta.get(X402_PAYMENT):
            self._runtime.signals.send(payment)

    async def _attempt(self, id: str, failures: int) -> float | None:
        """An outage is no verdict, and neither is a bug: the instruction waits."""
        try:
            await self._handle(id)
        except (Unavailable, LedgerError, StoreUnavailable) as error:
            # At the 1st, 2nd, 4th, 8th... failure, so that an outage does not flood the log.
            quiet = failures & (failures + 1)
            # Losing a race is routine, and the stream soon shows what won.
            fault = error.fault if isinstance(error, LedgerError) else None
            lost = fault in (Fault.STATE, Fault.DUPLICATE) and not failures
            level = logging.DEBUG if quiet or lost else logging.WARNING
            log.log(level, "%s waits: %s", id, error, extra={"instruction": id})
            self._metrics.causes[id] = str(error)[:500]
            if not lost:
                self._metrics.note_error(error)
            error.__traceback__ = None  # It is in a cycle, and an outage makes very many.
            # It may never succeed, and a try costs.
            if fault in (Fault.STATE, Fault.DUPLICATE, Fault.INVALID):
                return backoff.delay(failures, _LONGEST_WAIT_AFTER_REFUSAL_SECONDS)
        except Exception as error:
            log.exception("%s waits after an unexpected error", id, extra={"instruction": id})
            self._metrics.causes[id] = "an unexpected error, which is in the log"
            self._metrics.note_error(error)
        else:
            self._metrics.causes.pop(id, None)
            return None
        return backoff.delay(failures)

    async def _handle(self, id: str) -> None:
        gathered, conditions = Gathered(began=time.monotonic()), await self._conditions()

        def begin(tx: Transaction) -> tuple[Instruction | None, Step, bytes | None]:
            if not (known := tx.instructions.get(id)) or not self._replicas.is_ours(known):
                return None, None, None
            step = decide(tx, known, gathered, conditions)
            wants_bundle = isinstance(step, Wanted) and step.bundle
            return known, step, handed_in(tx, known.transfer) if wants_bundle else None

        instruction, step, bundle = await self._store.run_low_priority(begin)
        if not instruction:
            return
        transfer = instruction.transfer
        registry = self._runtime.registry(transfer.instrument)
        submission = Submission(
            id=id,
            sender=transfer.sender,
            party=self._settings.by_instrument[transfer.instrument].party,
            gathered=Gathered(bundle=bundle, began=gathered.began),
            contexts={} if registry else None,
        )
        while step:
            async with self._gathering[_source(transfer)]:
                if isinstance(step, Wanted):
                    with self._metrics.timing("gather"):
                        submission.gathered = await self._gatherer.gather(
                            transfer, step, submission.gathered
                        )
                elif registry and submission.contexts is not None:
                    context = await registry.context(step.choice, step.contract_id)
                    submission.contexts[step.choice, step.contract_id] = context
            step = await self._outbox.send(submission)
        self._announce(transfer)

    async def _conditions(self) -> Conditions:
        await self.ready()
        policies, now = await self._runtime.policies(), await self._clock.now()
        return Conditions(self._settings.by_instrument, policies, now, self._shadow, self._metrics)

    async def _decide(self, submissions: Sequence[Submission]) -> list[Step | BaseException]:
        conditions = await self._conditions()
        await self._runtime.ledger.tokens.metadata()  # Any renewal comes before the check too.

        def check(submission: Submission, tx: Transaction) -> Step:
            fresh = without_stale(submission.gathered, self._settings.resolvers)
            return decide(tx, tx.instructions.get(submission.id), fresh, conditions)

        return await self._store.run_each(partial(check, each) for each in submissions)


def _source(transfer: Transfer) -> str:
    """A sender and its bundle's host, so that a slow host delays only its own."""
    host = transfer.meta.get(f"{PREFIX}mandate_uri", "")[:300].partition("://")[2]
    return f"{transfer.sender} {host.partition('/')[0] if '/' in host else ''}"
