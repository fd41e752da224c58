"""What an owner may do without the operator: enrol, pause and watch its own agents."""

from functools import partial
from itertools import pairwise

from validator.api import AgentInfo, EnrolmentInfo, EnrolmentRequest, Onboarding
from validator.api.owners import (
    NewAgent,
    Pause,
    PaymentPage,
    PaymentRecord,
    Period,
    SpendingHistory,
)
from validator.mandates import Signature, Timestamp
from validator.mandates.dids import canonical_did, did_method
from validator.mandates.forms import parse_member, parse_signature
from validator.mandates.statements import controller_digest
from validator.operations import enrol, onboarding, reports, revoke
from validator.operations.permissions import require_room_for_agent
from validator.rules import Requirement, Revocation
from validator.rules.limits import principal_total
from validator.runtime import Runtime
from validator.runtime.errors import Forbidden, Refusal
from validator.signing.topology import Signing
from validator.store import Instruction, Outcome, Transaction
from validator.store.database import FOR_EVER
from validator.store.history import Selection

_STATES = {None: "pending", Outcome.COMPLETED: "settled", Outcome.FAILED: "returned"}


async def enroll(runtime: Runtime, owner: str, new: NewAgent) -> EnrolmentInfo | Onboarding:
    """Enrol an owner's agent. This is safe to repeat, and never changes an existing enrolment."""
    settings = runtime.settings
    earlier = await runtime.store.read(lambda tx: tx.enrolments.of_identity(new.did))
    if earlier and (earlier.did, earlier.controller) == (new.did, owner):
        return EnrolmentInfo.of(earlier)
    check_room = partial(require_room_for_agent, owner=owner, agent=new.did, settings=settings)
    await runtime.store.read(check_room)
    if did_method(new.did) not in settings.registry.did_methods:
        raise Refusal(f"this validator does not accept did:{did_method(new.did)}: use a did:key")
    # The agent must consent. Otherwise an owner could enrol someone else's DID first, and so lock
    # its holder out.
    consent = Signature(new.did, parse_member("consent", parse_signature, new.consent))
    if not await runtime.verifies(consent, controller_digest(new.did, owner)):
        raise Forbidden(f"{new.did} has not signed that {owner} is its controller")
    if earlier:
        raise Refusal(f"{new.did} is enrolled with another controller: make a new key")
    if not await runtime.ledger.may_manage_parties():
        raise Refusal(
            "the validator's ledger user may not allocate parties. Ask the operator to make it an"
            " administrator of the participant."
        )

    ours = settings.by_instrument[settings.instrument_named(new.instrument)]
    # An owner has no ledger user to give its agent, so the party is external wherever it can be.
    is_gated = not ours.signer and not ours.provider and (ours.registry_url or ours.reference_token)
    request = EnrolmentRequest(
        did=new.did,
        controller=owner,
        instrument=str(ours.instrument),
        requires=frozenset({Requirement.GRANT}),
        signing=new.signing or (Signing.AGENT if is_gated else None),
    )

    def take_place(tx: Transaction) -> None:
        check_room(tx)
        tx.enrolments.note_application(new.did, owner)

    await runtime.store.run(take_place)
    if not (signing := await onboarding.signing_for(runtime, request)):
        return EnrolmentInfo.of(await enrol.enroll(runtime, request, by=owner))
    result = await onboarding.onboard(runtime, request, signing, by=owner)
    return result if isinstance(result, Onboarding) else EnrolmentInfo.of(result)


async def pause(runtime: Runtime, owner: str, request: Pause) -> AgentInfo:
    """An owner's pause is its own record, so ending it leaves the operator's suspension alone."""

    def change(tx: Transaction) -> None:
        enrolment = reports.enrolment_of(tx, request.did, owner, runtime.settings)
        if enrolment.controller != owner:
            raise Forbidden("only its controller can pause or resume an agent")
        subject, signer = canonical_did(enrolment.did), canonical_did(owner)
        if request.paused:
            revoke.add_revocation(tx, Revocation(subject, signer), owner, permanent=False)
        elif tx.revocations.resume(subject, signer):
            tx.changes.add(owner, "resumed", subject)

    await runtime.store.run(change)
    if request.paused:
        await revoke.wait_for_earlier_checks(runtime.store)
    return await reports.agent(runtime, request.did, owner)


async def payments(runtime: Runtime, caller: str, did: str, before: str, count: int) -> PaymentPage:
    def read(tx: Transaction) -> PaymentPage:
        party = reports.enrolment_of(tx, did, caller, runtime.settings).party
        judged_at, _, hash = before.partition("-")
        after = (int(judged_at), hash) if before else None
        marks = tx.history.page(Selection(sender=party), after, count, newest_first=True)
        tx.verdicts.want([hash for _, hash in marks])
        verdicts = list(filter(None, (tx.verdicts.summary(hash) for _, hash in marks)))
        instructions = tx.instructions.among({each.instruction for each in verdicts})
        payees = tx.enrolments.of_parties({e.transfer.receiver for e in instructions.values()})
        records = []
        pairs = ((each, instructions.get(each.instruction)) for each in verdicts)
        listed = [(v, found) for v, found in pairs if found and _is_listed(found, v.hash, party)]
        # Verdicts in quick succession can have the same time, so their endings break the tie.
        listed.sort(key=lambda pair: (pair[0].judged_at, pair[1].ended_at or FOR_EVER))
        for verdict, found in reversed(listed):
            payee, reason = payees.get(found.transfer.receiver), verdict.reason
            is_refused = not verdict.certifies and found.outcome in (None, Outcome.FAILED)
            record = PaymentRecord(
                id=found.id,
                judged_at=Timestamp.at(verdict.judged_at).text,
                receiver=found.transfer.receiver,
                receiver_did=payee.did if payee else None,
                amount=found.transfer.amount,
                state="refused" if is_refused else _STATES.get(found.outcome, "unknown"),
                reason=reason if is_refused else None,
                sentence=reason.sentence if reason and is_refused else None,
            )
            records.append(record)
        older = "-".join(map(str, marks[-1])) if len(marks) == count else None
        return PaymentPage(payments=records, older=older)

    return await runtime.store.run(read)


def _is_listed(instruction: Instruction, verdict: str, party: str) -> bool:
    """A payment is listed once, at its latest verdict. Merging holdings is no payment."""
    transfer = instruction.transfer
    is_latest = verdict == (instruction.rejection or instruction.certification)
    is_merge = transfer.receiver == party and not transfer.leaves_account
    return is_latest and transfer.sender == party and not is_merge


async def spending(
    runtime: Runtime, caller: str, did: str, length: int, count: int
) -> SpendingHistory:
    """What has settled under its mandates, in each of the latest periods of this `length`."""
    now = await runtime.clock.estimate()
    starts = [(now // length - back) * length for back in reversed(range(count))]

    def read(tx: Transaction) -> list[int]:
        total = principal_total(reports.enrolment_of(tx, did, caller, runtime.settings).did).id
        tx.totals.want_spending((total, start - 1) for start in starts)
        tx.fetch()
        return [tx.totals.spending(total, now, now - start + 1).settled for start in starts]

    since = pairwise([*await runtime.store.run(read), 0])
    return SpendingHistory(
        periods=[
            Period(start=Timestamp.at(start).text, settled=own - later)
            for start, (own, later) in zip(starts, since, strict=True)
        ]
    )
