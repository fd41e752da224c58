"""Answers that change nothing: budgets, verdicts, and what a payment's verdict would be."""

import json
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from validator.api import (
    AgentInfo,
    AgentStatus,
    CheckInfo,
    DryRun,
    EnrolmentInfo,
    FirstPaymentInfo,
    IdempotencyKeyInfo,
    InstructionInfo,
    MandateInfo,
    MandateStatus,
    VerdictInfo,
)
from validator.audit.archives import whole_history
from validator.audit.explanations import EDITED, explain, started_by_request
from validator.certifier.gather import Gathered, Gatherer, handed_in
from validator.certifier.judging import Question, ask
from validator.mandates import Delegation, Intent, Timestamp, party_hint
from validator.mandates.dids import canonical_did
from validator.mandates.meta import relevant_part
from validator.mandates.times import DAY
from validator.operations.permissions import authorities_over, may_see
from validator.rules import Enrolment, Reason, Revocation, Transfer, Wanted
from validator.rules.limits import intent_total, principal_total
from validator.runtime.errors import Refusal, Unknown
from validator.runtime.runtime import Runtime
from validator.runtime.settings import Settings
from validator.signing.topology import Signing
from validator.store import Instruction, Transaction
from validator.store.idempotency import key_id
from validator.store.mandates import Summary

MAX_INTENTS_SHOWN = 200


def enrolment_of(tx: Transaction, did: str, caller: str | None, settings: Settings) -> Enrolment:
    """Return an enrolment that the caller may see.

    A `caller` of `None` is the operator. Other callers get the same error for a stranger's agent as
    for an unknown DID.
    """
    enrolment = tx.enrolments.of_identity(did)
    if not enrolment or not may_see(caller, enrolment, settings):
        raise Unknown(f"{did} is not enrolled" + (", or is not yours to see" if caller else ""))
    return enrolment


async def agent(runtime: Runtime, did: str, caller: str | None) -> AgentInfo:
    settings, now = runtime.settings, await runtime.clock.estimate()
    report = await runtime.store.run(
        lambda tx: agent_report(tx, enrolment_of(tx, did, caller, settings), settings, now)
    )
    report.synchronizer = await runtime.external.synchronizer() if report.signing else None
    return report


def status_of(
    tx: Transaction, enrolment: Enrolment, settings: Settings, root: str | None = None
) -> AgentStatus:
    """Return the most restrictive status among the agent, its controller and a mandate's `root`."""
    signers = set(map(canonical_did, authorities_over(enrolment, settings)))
    subjects = filter(None, [enrolment.did, enrolment.controller, root])
    found = tx.revocations.among([canonical_did(each) for each in subjects])
    counting = (each for each in found if each.counts(signers, enrolment.did))
    suspended = [tx.revocations.is_suspension(each) for each in counting]
    return "active" if not suspended else "suspended" if all(suspended) else "revoked"


def agent_report(tx: Transaction, enrolment: Enrolment, settings: Settings, now: int) -> AgentInfo:
    def is_suspended(subject: str, by: str | None) -> bool:
        revocation = Revocation(canonical_did(subject), by and canonical_did(by))
        return tx.revocations.is_suspension(revocation)

    known = tx.mandates.of_principal(enrolment.did, Delegation.NAME)
    known += tx.mandates.of_principal(enrolment.did, Intent.NAME, MAX_INTENTS_SHOWN)
    mandates = [
        _mandate_report(tx, enrolment.did, each, status_of(tx, enrolment, settings, each.root), now)
        for each in known
    ]
    external = tx.external_parties.get(enrolment.party)
    return AgentInfo(
        enrolment=EnrolmentInfo.of(enrolment),
        status=status_of(tx, enrolment, settings),
        as_of=Timestamp.at(now).text,
        signing=Signing(external.signing) if external else None,
        mandates=mandates,
        paused=is_suspended(enrolment.did, enrolment.controller or enrolment.did),
        suspended_by_operator=any(
            is_suspended(each, None) for each in (enrolment.did, enrolment.controller) if each
        ),
    )


def _mandate_report(
    tx: Transaction, did: str, mandate: Summary, standing: AgentStatus, now: int
) -> MandateInfo:
    if mandate.kind == Delegation.NAME:
        spending = tx.totals.spending(principal_total(did).id, now, DAY)
    else:
        spending = tx.totals.spending(intent_total(bytes.fromhex(mandate.root)).id, now, None)
    status: MandateStatus = standing
    if standing != "revoked" and mandate.ends_at <= now:
        status = "expired"
    elif standing == "active" and now < mandate.starts_at:
        status = "not yet in force"
    left = None if mandate.ceiling is None else max(0, mandate.ceiling - spending.counted)
    return MandateInfo(
        kind=mandate.kind,
        root=mandate.root,
        description=mandate.description,
        status=status,
        limit=mandate.ceiling,
        pending=spending.pending,
        settled=spending.settled,
        remaining=left if status == "active" else 0,
    )


async def instruction(runtime: Runtime, id: str, caller: str | None) -> InstructionInfo:
    """`id` is any of the instruction's contract ids."""
    return await runtime.store.run(lambda tx: _instruction_report(tx, id, caller, runtime.settings))


def _instruction_report(
    tx: Transaction, id: str, caller: str | None, settings: Settings
) -> InstructionInfo:
    instruction = tx.instructions.of_contract(id) or started_by_request(tx, id)
    sender = tx.enrolments.of_party(instruction.transfer.sender) if instruction else None
    if not instruction or (caller and not (sender and may_see(caller, sender, settings))):
        raise Unknown("the validator has not seen that instruction, or it is not yours to see")
    return _describe(tx, instruction, caller)


async def idempotency_key(runtime: Runtime, key_hash: str, caller: str) -> IdempotencyKeyInfo:
    """The payment that one of the caller's own keys belongs to."""

    def read(tx: Transaction) -> IdempotencyKeyInfo:
        party = enrolment_of(tx, caller, caller, runtime.settings).party
        owner, first = tx.idempotency_keys.owner(key_id(party, key_hash)), None
        if owner and (found := tx.instructions.of_contract(owner)):
            first = FirstPaymentInfo(
                **dict(_describe(tx, found, caller)),
                transfer=found.transfer,
                created_at=found.created_at,
                ended_by=found.ended_by,
            )
        return IdempotencyKeyInfo(first=first, record_time=tx.position.record_time)

    return await runtime.store.run(read)


def _describe(tx: Transaction, instruction: Instruction, caller: str | None) -> InstructionInfo:
    hash = instruction.rejection or instruction.certification
    if stored := tx.verdicts.latest_on(instruction):
        verdict = _verdict_report(
            stored.reason, json.loads(stored.record)["expect"]["check"], caller
        )
    else:  # The instruction waits for its verdict, or was judged by a store that has been lost.
        verdict = VerdictInfo(
            decision=("reject" if instruction.rejection else "certify") if hash else None
        )
    outcome = instruction.outcome.value if instruction.outcome else None
    return InstructionInfo(
        **dict(verdict),
        shadow=bool(stored and stored.shadow),
        id=instruction.id,
        verdict_hash=hash,
        outcome=outcome,
        contract_id=instruction.contract_id,
        instrument=instruction.transfer.instrument,
    )


async def case(runtime: Runtime, id: str, archives: Sequence[Path] = ()) -> str:
    """A verdict as it is stored: a case for `check`, whose hash the ledger has.

    `id` is that hash, or any id of an instruction, for its latest verdict.
    """

    def latest_verdict(tx: Transaction) -> str | None:
        [first, *others] = explain(tx, id)
        if others:
            raise Refusal("that update has several instructions: `explain` lists their verdicts")
        return first.instruction.rejection or first.instruction.certification

    def read(tx: Transaction) -> str:
        hash = id if id.isalnum() and tx.verdicts.get(id) else latest_verdict(tx)
        if not hash or not (stored := tx.verdicts.get(hash)):
            raise Unknown("the store has no verdict on that instruction")
        if stored.hash != hash:
            raise Refusal(f"verdict {hash} cannot be trusted: {EDITED}")
        return stored.record

    async with whole_history(runtime.store, archives) as history:
        return (await history.find(read))[0]


def _verdict_report(reason: Reason | None, check: object, caller: str | None) -> VerdictInfo:
    if not reason:
        return VerdictInfo(decision="certify")
    shown = CheckInfo.model_validate(check)
    if caller and reason is Reason.ISSUER_KEY_LIMIT_EXCEEDED:
        shown.compared = {}  # That total has other people's payments in it.
    return VerdictInfo(decision="reject", reason=reason, sentence=reason.sentence, check=shown)


async def dry_run(runtime: Runtime, caller: str, request: DryRun) -> VerdictInfo:
    """The verdict that the caller's payment would get now. It reserves nothing."""
    settings, store = runtime.settings, runtime.store
    enrolment = await store.read(lambda tx: enrolment_of(tx, caller, caller, settings))
    if await store.read(lambda tx: tx.position.hold):
        raise Refusal("the validator is on hold, and judges nothing until its operator confirms")
    instrument, now = settings.instrument_named(request.instrument), await runtime.clock.estimate()
    transfer = Transfer(
        sender=enrolment.party,
        receiver=request.receiver,
        amount=request.amount,
        instrument=instrument,
        execute_before=now + DAY,
        meta=relevant_part(request.meta),
    )
    policy, gatherer = await runtime.policy(instrument), Gatherer(runtime.resolver, store)
    gathered = Gathered({}, request.bundle.encode() if request.bundle else None, time.monotonic())
    if not request.bundle:
        gathered = gathered.with_stored_bundle(await store.read(lambda tx: handed_in(tx, transfer)))
    while True:
        question = Question(transfer=transfer, gathered=gathered, policy=policy, now=now)
        answer = await store.read(partial(ask, question=question))
        if not isinstance(answer, Wanted):
            verdict = answer.verdict
            return _verdict_report(verdict.reason, verdict.checks[-1].to_json(), caller)
        gathered = await gatherer.gather(transfer, answer, gathered)


async def party_of(runtime: Runtime, did: str) -> str:
    """The party that a cart for this payee must pay."""
    if enrolled := await runtime.store.read(lambda tx: tx.enrolments.of_dids([did])):
        return enrolled[0].party
    for namespace in sorted((await runtime.policy()).trusted_namespaces):
        if not await runtime.ledger.lacks_party(party := f"{party_hint(did)}::{namespace}"):
            return party
    raise Unknown(f"{did} has no party at this registry: the operator can enrol it")
