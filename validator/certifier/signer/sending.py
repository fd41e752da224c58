"""Preparing, signing and executing a submission. Every step can be repeated after a crash."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from cachetools import FIFOCache

from resolvers import Unavailable
from validator.certifier import check
from validator.certifier.signer import keys
from validator.certifier.signer.submissions import Submissions
from validator.certifier.steps import Step
from validator.ledger import LedgerError, ReferenceToken, protos
from validator.ledger.errors import Fault
from validator.ledger.registry import Registry
from validator.mandates import Instrument
from validator.mandates.amounts import LEDGER_DECIMALS, from_units
from validator.mandates.times import SECOND
from validator.rules import Transfer
from validator.runtime import Runtime
from validator.signing import attestation, payloads
from validator.signing.checks import completes_at_once
from validator.signing.hashing import V2
from validator.signing.prepared import Unsafe
from validator.store import Transaction
from validator.store.external_parties import ExternalParty
from validator.store.submissions import Kind, Submission
from validator.wallet.preparing import Checked, Preparer

log = logging.getLogger(__name__)

T = TypeVar("T")

_MAX_FAILURES = 3
_SIGN_SECONDS_WITHOUT_SIGNER = 60
_OUTAGE = "the token's registry API or the participant does not answer"
_NO_PREAPPROVAL = "a payload must pay at once, and its receiver has no preapproval"


def is_usable(tx: Transaction, party: ExternalParty) -> bool:
    """Whether the store is known to have all that the party has spent."""
    is_quiet = party.usable_from <= tx.external_parties.position.record_time
    return party.is_replayed and is_quiet and not tx.position.hold


class Sender:
    def __init__(self, runtime: Runtime, caught_up: asyncio.Event) -> None:
        self._caught_up = caught_up
        self._runtime, self._settings = runtime, runtime.settings
        self._keys = {name: keys.signing_key(each) for name, each in self._settings.signers.items()}
        self._registries: dict[Instrument, Registry] = {}
        # These submissions have landed, but the stream may not have told the store yet.
        self._executed: FIFOCache[str, bool] = FIFOCache(10_000)

    async def change(self, work: Callable[[Submissions], T]) -> T:
        runtime = self._runtime
        return await runtime.store.run(
            lambda tx: work(Submissions(tx, self._settings, runtime.signals))
        )

    async def advance(self, id: str, step: Step | None = None) -> bool:
        """Take a submission as far as it can go now.

        A payment needs its certification as `step`. Returns false if the submission has changed, or
        if its verdict must be reviewed. An outage raises.
        """
        now = await self._runtime.clock.estimate()  # The last check takes the real time.
        if not (found := await self.change(partial(_begin, id, now))):
            return True
        submission, party, meta, content = found
        if not submission.hash:
            if not (stored := await self._prepare(submission, party, meta, step, now)):
                return False
            submission, content = stored
        is_held = step and step.instruction.is_held
        is_done = submission.hash in self._executed
        if submission.awaits_cosignature or is_held or is_done or not submission.is_open:
            return True
        return await self._sign_and_execute(submission, party, content, step)

    async def _prepare(
        self,
        submission: Submission,
        party: ExternalParty,
        meta: dict[str, str],
        step: Step | None,
        now: int,
    ) -> tuple[Submission, bytes] | None:
        try:
            with self._runtime.metrics.timing("prepare"):
                checked = await self._checked(submission, party, meta, step, now)
            is_direct = not submission.offer and completes_at_once(checked.prepared)
            if submission.kind is Kind.PAYLOAD:
                if not is_direct:
                    raise Unsafe("direct", _NO_PREAPPROVAL)
                # This checks the size, since a payload that is too large would tie up funds and
                # never be accepted.
                payloads.compress(checked.content)
        except Unsafe as error:
            log.warning("%s is not signed: %s", submission.id, error)
            await self.change(partial(_fail, submission, str(error), _MAX_FAILURES))
            return None
        except LedgerError as error:
            is_refusal = error.fault in (Fault.STATE, Fault.INVALID)
            cause = f"the ledger refused it: {error}" if is_refusal else _OUTAGE
            await self.change(partial(_fail, submission, cause, int(is_refusal)))
            raise
        signer = self._settings.signers.get(party.instrument)
        seconds = signer.sign_seconds if signer else _SIGN_SECONDS_WITHOUT_SIGNER

        def store(submissions: Submissions) -> tuple[Submission, bytes] | None:
            if submissions.tx.submissions.get(submission.id) != submission:
                return None
            new = replace(submission, hash=checked.hash.hex(), scheme=checked.scheme, error=None)
            new.is_direct = is_direct
            if new.needs_cosignature:
                new.lapses_at = min(new.deadline, now + int(seconds * SECOND))
            submissions.tx.submissions.put_contents(new.id, meta, checked.content)
            submissions.save(new)
            if new.kind is Kind.SELF and new.needs_cosignature:
                submissions.ask_to_cosign(new)
            return new, checked.content

        return await self.change(store)

    async def _checked(
        self,
        submission: Submission,
        party: ExternalParty,
        meta: dict[str, str],
        step: Step | None,
        now: int,
    ) -> Checked:
        signer, is_payload = (
            self._settings.signers.get(party.instrument),
            submission.kind is Kind.PAYLOAD,
        )
        preparer = Preparer(
            external=self._runtime.external,
            registry=self._registry(party.instrument),
            party=party.party,
            command_id=f"{submission.id}-{submission.created_at}",
            max_record_time=submission.deadline,
            preapproval_packages=signer.preapproval_packages if signer else frozenset(),
            scheme=V2 if is_payload else None,  # x402 accepts no other hashing scheme.
        )
        if submission.offer:
            return await preparer.answer_offer(submission.kind, submission.offer)
        decision = step.decision if step else None
        # Whoever executes a payload can strip `max_record_time`, so its own expiry must bound it.
        limits = [
            decision.valid_until if decision else None,
            submission.deadline if is_payload else None,
        ]
        transfer = Transfer(
            sender=party.party,
            receiver=submission.receiver,
            amount=from_units(submission.amount, LEDGER_DECIMALS),
            instrument=party.instrument,
            execute_before=min(filter(None, [submission.execute_before, *limits])),
            meta=meta,
        )
        stated = attestation.statement(decision, submission.deadline) if decision else {}
        if stated:
            signature = await keys.sign(
                self._keys[party.instrument], attestation.digest(transfer, stated)
            )
            stated[attestation.SIGNATURE] = signature.hex()
        return await preparer.transfer(transfer, submission.inputs, now, stated)

    async def _sign_and_execute(
        self, submission: Submission, party: ExternalParty, content: bytes, step: Step | None
    ) -> bool:
        # Only the stream can show that this store is an old snapshot, which lacks some payments.
        await self._caught_up.wait()
        now, hash = await self._runtime.clock.now(), submission.hash or ""
        send_by = time.monotonic() + check.SEND_WITHIN_SECONDS
        if now >= submission.deadline or (
            submission.kind is Kind.PAYLOAD and submission.signatures
        ):
            return True
        if not (marked := await self.change(partial(mark_possibly_signed, submission, step, now))):
            return False
        signatures = {bytes.fromhex(k): bytes.fromhex(v) for k, v in marked.signatures.items()}
        if key := self._keys.get(party.instrument):
            signatures[key.public_key] = await keys.sign(key, bytes.fromhex(hash))
        if submission.kind is Kind.PAYLOAD:
            return await self.change(partial(_hand_out, marked, signatures, send_by))
        try:
            with self._runtime.metrics.timing("submit"):
                await self._runtime.external.execute(
                    party.party,
                    protos.interactive.PreparedTransaction.FromString(content),
                    marked.scheme,
                    signatures,
                    send_by if step else None,
                )
        except LedgerError as error:
            if not error.may_have_succeeded and error.fault in (Fault.STATE, Fault.INVALID):
                await self.change(partial(_fail, marked, f"the ledger refused it: {error}", 1))
            raise
        self._executed[hash] = True
        return True

    def _registry(self, instrument: Instrument) -> Registry:
        if instrument not in self._registries:
            named = self._runtime.registry(instrument)
            self._registries[instrument] = named or ReferenceToken(self._runtime.ledger, instrument)
        return self._registries[instrument]


def _begin(
    id: str, now: int, submissions: Submissions
) -> tuple[Submission, ExternalParty, dict[str, str], bytes] | None:
    tx = submissions.tx
    submission = tx.submissions.get(id)
    if not submission or not submission.is_open or now >= submission.deadline:
        return None
    if submission.failures >= _MAX_FAILURES:
        return None
    if not (party := tx.external_parties.get(submission.party)) or not is_usable(tx, party):
        raise Unavailable("its party's history has not been replayed yet, or the store is on hold")
    if not submission.may_have_inputs:
        submission.may_have_inputs = True
        tx.submissions.save(submission)
    if submission.lacks_inputs:
        submissions.share_out_inputs(submission.party, now, asking=id)
        submission = tx.submissions.get(id) or submission
    if submission.lacks_inputs or not submission.is_open:
        return None
    return submission, party, *tx.submissions.contents(id)


def mark_possibly_signed(
    submission: Submission, step: Step | None, now: int, submissions: Submissions
) -> Submission | None:
    """Check the time, revocations and holds for the last time before signing.

    The store orders this against any release of the reservation.
    """
    tx, party = submissions.tx, submissions.tx.external_parties.get(submission.party)
    if tx.submissions.get(submission.id) != submission or not party or not is_usable(tx, party):
        return None
    if submission.kind.is_judged and not (
        step
        and now < step.good_until
        and all(check.still_hold(tx, [(step.instruction, step.basis)]))
    ):
        return None
    marked = replace(submission, possibly_signed=True, lapses_at=submission.deadline)
    if marked != submission:
        tx.submissions.save(marked)
    return marked


def _hand_out(
    submission: Submission, signatures: dict[bytes, bytes], send_by: float, submissions: Submissions
) -> bool:
    if time.monotonic() >= send_by or submissions.tx.submissions.get(submission.id) != submission:
        return False
    submissions.save(
        replace(submission, signatures={k.hex(): v.hex() for k, v in signatures.items()})
    )
    return True


def _fail(submission: Submission, cause: str, weight: int, submissions: Submissions) -> None:
    """Record a failure.

    The submission is prepared again with the same inputs, so that the two transactions cannot both
    land.
    """
    if submissions.tx.submissions.get(submission.id) != submission:
        return None
    failed = replace(submission, hash=None, signatures={}, error=cause)
    failed.failures += weight
    if failed.failures < _MAX_FAILURES:
        return submissions.save(failed)
    log.warning("%s is given up: %s", failed.id, cause)
    # Its amount stays reserved if we have signed it, but other payments may have its inputs.
    failed.inputs, failed.may_have_inputs = [], False
    if not submissions.end_if_unsigned(failed, cause):
        submissions.save(failed)
    return submissions.share_out_inputs(failed.party, submissions.tx.position.record_time)
