"""Taking one instruction from the store to the ledger.

Each stage is batched with other instructions.
"""

import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from resolvers import Unavailable
from resolvers.concurrency import KeyedSemaphore, together
from validator.certifier import check
from validator.certifier.batcher import Batcher
from validator.certifier.check import Basis
from validator.certifier.dispatch import Dispatcher
from validator.certifier.gather import Gathered, Gatherer, without_stale
from validator.certifier.judging import Judgement, Question, StoredEvidence, judge_question
from validator.certifier.lifecycle import Action
from validator.certifier.load import Conditions, Loaded, Request, load
from validator.certifier.outbox import Checked, Outbox
from validator.certifier.records import draft_case
from validator.certifier.reserve import Judged, Stored, reserve
from validator.certifier.steps import Step, certification_step, rejection_step, unjudged_step
from validator.certifier.submit import Submitter
from validator.certifier.traffic import UnresponsiveParties
from validator.certifier.ways_in.interface import WayIn
from validator.mandates import Instrument
from validator.mandates.meta import PREFIX, X402_PAYMENT
from validator.rules import Reason, Stage, Transfer, Wanted
from validator.rules.idempotency import REPEATS
from validator.runtime import Runtime
from validator.store import Instruction
from validator.store.database import FOR_EVER

log = logging.getLogger(__name__)

BATCH_SIZE = 200
_FETCHES_AT_ONCE = 64
_MAX_ROUNDS = 20
_LOST_WITH_A_STORE = Reason.BODY_MISSING, Reason.GRANT_CHAIN_BROKEN


class _Outdated(Exception):
    """The store has changed since the instruction was loaded."""


class _NeedsTime(Exception):
    """The instruction was judged at a stale time, and must be judged again at the current time."""


class Pipeline:
    def __init__(
        self,
        runtime: Runtime,
        ways_in: Mapping[Instrument, WayIn],
        ready: Callable[[], Awaitable[None]],
        is_ours: Callable[[Instruction], bool],
        retry_deferred: Callable[[], None],
    ) -> None:
        """`ready` waits until the store has caught up with the ledger."""
        self._runtime, self._ways_in, self._ready, self._is_ours = runtime, ways_in, ready, is_ours
        self._settings, self._metrics = runtime.settings, runtime.metrics
        self._is_shadow_mode, limits = self._settings.mode == "shadow", self._settings.certifier
        self._gatherer = Gatherer(
            runtime.resolver, runtime.store, waits_out_outages=not self._is_shadow_mode
        )
        # Waiting here does not run down a fetch's timeout, as waiting in the resolver would.
        self._fetches = KeyedSemaphore(_FETCHES_AT_ONCE)
        self._needing_time: set[str] = set()
        self._loads = Batcher(self._load, BATCH_SIZE)
        self._reservations = Batcher(self._reserve, BATCH_SIZE)
        unresponsive = UnresponsiveParties(runtime.clock, retry_deferred)
        self._outbox = Outbox(
            self._check,
            Submitter(runtime.ledger, runtime.clock, runtime.metrics),
            unresponsive,
            max_in_flight=limits.max_in_flight,
            max_batch=limits.max_batch,
        )
        self._dispatcher = Dispatcher(runtime, self._outbox, unresponsive)

    async def run(self) -> None:
        await together(self._loads.run(), self._reservations.run(), self._outbox.run())

    async def handle(self, id: str) -> None:
        """Do whatever is due for an instruction. An outage raises, and leaves it waiting."""
        gathered = Gathered(began=time.monotonic())
        for _ in range(_MAX_ROUNDS):
            gathered = without_stale(gathered, self._settings.resolvers)
            loaded = await self._loads.submit(Request(id, gathered))
            if not loaded or not self._is_ours(loaded.instruction):
                return
            try:
                step = await self._next_step(loaded)
            except _Outdated:
                continue
            except _NeedsTime:
                self._needing_time.add(id)
                continue
            if isinstance(step, Gathered):
                gathered = step
            elif not step or await self._send(loaded, step):
                return
        self._needing_time.discard(id)
        raise Unavailable("the instruction or its evidence keeps changing while it is being judged")

    async def _next_step(self, loaded: Loaded) -> Step | Gathered | None:
        """What to send, if anything. New evidence means that the store must be read again."""
        instruction, question, evidence = loaded.instruction, loaded.question, loaded.evidence
        verb = self._ways_in[instruction.transfer.instrument].certifying_verb
        if loaded.action is Action.SEND_STEP and instruction.duty:
            return unjudged_step(instruction, instruction.duty)
        if loaded.action is Action.SEND_REJECTION:
            return rejection_step(instruction, loaded.verdict)
        if not question or not evidence:  # Shadow mode sends its certification unreviewed.
            return certification_step(instruction, verb, loaded.reservation, None, None)
        answer = self._judge(loaded, question, evidence)
        if isinstance(answer, Wanted):
            async with self._fetches[_source(instruction.transfer)]:
                with self._metrics.timing("gather"):
                    return await self._gatherer.gather(question.transfer, answer, question.gathered)
        basis, until = Basis(answer.question, evidence, loaded.revision), answer.verdict.valid_until
        is_upheld = loaded.action is Action.REVIEW and not answer.verdict.reason
        if is_upheld and not instruction.duty:
            return None
        reservation = loaded.reservation
        if not (is_upheld and loaded.verdict):
            instruction, verdict, reserved = await self._store(loaded, basis, answer)
            if not verdict.certifies:
                return rejection_step(instruction, verdict)
            reservation = reserved or reservation
        if self._is_shadow_mode:  # The ledger must not refuse it either, so it has no deadline.
            return certification_step(instruction, verb, reservation, None, None)
        return certification_step(instruction, verb, reservation, until, basis)

    def _judge(
        self, loaded: Loaded, question: Question, evidence: StoredEvidence
    ) -> Judgement | Wanted:
        if question.stage is not Stage.CERTIFIED:
            question.gathered = self._gatherer.add_cached(question.gathered, evidence.signers)
        answer = judge_question(question, evidence)
        if loaded.inputs.is_expired and isinstance(answer, Judgement) and not answer.verdict.reason:
            # The rules pass a new transfer with no keys at any time, but the ledger would not.
            return judge_question(replace(question, stage=Stage.RESERVED), evidence)
        return answer

    async def _store(self, loaded: Loaded, basis: Basis, judgement: Judgement) -> Stored:
        instruction, reason = loaded.instruction, judgement.verdict.reason
        # A repeated payment is refused in shadow mode too, because its sender asked to pay only
        # once.
        lets_through = (
            self._is_shadow_mode and not loaded.inputs.is_expired and reason not in REPEATS
        )
        if reason in _LOST_WITH_A_STORE and loaded.may_have_lost_evidence and not lets_through:
            raise Unavailable(
                "its bundle or grant may have been lost with the store, and must be handed in again"
            )
        if loaded.is_time_stale:
            raise _NeedsTime
        judged = Judged(instruction, basis, judgement, draft_case(judgement), lets_through)
        if not (stored := await self._reservations.submit(judged)):
            raise _Outdated
        _log_verdict(stored)
        is_first = judgement.question.stage is Stage.NEW
        self._metrics.note_verdict(
            stored.verdict.reason, instruction.created_at if is_first else None
        )
        if payment := instruction.transfer.meta.get(X402_PAYMENT):
            self._runtime.signals.send(payment)
        return stored

    async def _send(self, loaded: Loaded, step: Step) -> bool:
        way_in = self._ways_in[step.instruction.transfer.instrument]
        return await way_in.send(step, partial(self._dispatcher.submit, loaded))

    async def _conditions(self, needs_time: bool) -> Conditions:
        """Ask for the time only if needed. Without the Admin API, that costs a transaction."""
        await self._ready()
        policies, clock = await self._runtime.policies(), self._runtime.clock
        if clock.is_stale and clock.latest and not needs_time:
            return Conditions(policies, clock.latest, self._is_shadow_mode, is_time_stale=True)
        return Conditions(policies, await clock.now(), self._is_shadow_mode)

    async def _load(self, requests: list[Request]) -> list[Loaded | None]:
        """Once any instruction needs the time, those queued before it get the time too.

        Otherwise a whole backlog would be judged at a stale time, and then judged again.
        """
        needs_time = bool(self._needing_time)
        self._needing_time.difference_update(each.id for each in requests)
        conditions = await self._conditions(needs_time)
        return await self._runtime.store.read(partial(load, conditions, requests))

    async def _reserve(self, batch: list[Judged]) -> list[Stored | None]:
        return await self._runtime.store.run_low_priority(partial(reserve, batch))

    async def _check(self, steps: Sequence[Step]) -> Checked:
        """Check the time, revocations and documents' ages before every send and resend."""
        now = (await self._conditions(any(each.good_until < FOR_EVER for each in steps))).now
        await self._runtime.ledger.tokens.metadata()  # Any renewal comes before the check too.
        send_by = time.monotonic() + check.SEND_WITHIN_SECONDS
        verdicts = [(step.instruction, step.basis) for step in steps]
        holding = await self._runtime.store.read(lambda tx: check.still_hold(tx, verdicts))
        return Checked(
            [
                holds and now < step.good_until and self._has_fresh_documents(step)
                for step, holds in zip(steps, holding, strict=True)
            ],
            send_by,
        )

    def _has_fresh_documents(self, step: Step) -> bool:
        gathered = step.basis and step.basis.question.gathered
        return not gathered or without_stale(gathered, self._settings.resolvers) is gathered


def _log_verdict(stored: Stored) -> None:
    id, reason = stored.instruction.id, stored.verdict.reason
    fields = {"instruction": id, "reason": reason}
    if stored.verdict.shadow:
        log.warning("%s is let through in SHADOW MODE, despite %s", id, reason, extra=fields)
    else:
        log.info("%s: %s", id, f"reject, {reason}" if reason else "certify", extra=fields)


def _source(transfer: Transfer) -> str:
    """Pair the sender with its bundle's host, so that a slow host delays no other payments."""
    host = transfer.meta.get(f"{PREFIX}mandate_uri", "")[:300].partition("://")[2]
    return f"{transfer.sender} {host.partition('/')[0] if '/' in host else ''}"
