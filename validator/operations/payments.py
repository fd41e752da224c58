"""An agent's requests for its external party. They are stored for the certifier to carry out."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from resolvers import ipfs
from validator import api
from validator.certifier.signer.sending import is_usable
from validator.certifier.signer.submissions import Submissions, step_id
from validator.ledger.standard import v1
from validator.mandates import Malformed, Signature
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, show_amount, to_units
from validator.mandates.forms import parse_member, quote
from validator.mandates.idempotency import payment_id
from validator.mandates.meta import (
    GRANT,
    IDEMPOTENCY_KEY,
    PREFIX,
    REQUEST,
    X402_PAYMENT,
    relevant_part,
)
from validator.mandates.times import parse_instant
from validator.operations import reports
from validator.operations.hand_in import hand_in
from validator.operations.payment_reports import (
    external_party,
    funds_report,
    payment_report,
    require_visible,
)
from validator.rules import Transfer
from validator.runtime import Runtime
from validator.runtime.errors import Forbidden, NotReady, QuotaExceeded, Refusal, Unknown
from validator.runtime.signals import CATCH_UP, STREAMED
from validator.signing.topology import Signing
from validator.store import Duty, Instruction, Transaction
from validator.store.external_parties import ExternalParty
from validator.store.idempotency import key_id_of
from validator.store.submissions import Kind

T = TypeVar("T")

WAIT_SECONDS = 10
"""How long a request waits for news before it answers with what there is."""

_OWN_PREFIX = "canton-mandate/"
_AGENTS_OWN_KEYS = X402_PAYMENT, GRANT, REQUEST
_MAX_AMOUNT = 10**38


class InsufficientFunds(QuotaExceeded):
    """The party has too little, although offers that it has not accepted may bring more."""


async def pay(runtime: Runtime, caller: str, request: api.PaymentRequest) -> api.PaymentInfo:
    """With an idempotency key that has been used, this gives the first payment."""
    uri = _bundle_uri(request)

    def look(tx: Transaction) -> tuple[ExternalParty, bool]:
        party = external_party(runtime.settings, caller, caller, tx)
        return party, uri is not None and not tx.bundles.get(uri)

    party, lacks_bundle = await runtime.store.read(look)
    transfer = _transfer(runtime, party, request)
    id = payment_id(party.party, request.idempotency_key)
    try:
        if lacks_bundle and request.bundle is not None:
            await hand_in(runtime, caller, request.bundle.encode())
    except (Refusal, Malformed):
        with suppress(Unknown):  # A refusal must not hide that an earlier try has paid.
            return await _repeat(runtime, caller, id)
        raise
    if party.signing == Signing.AGENT:
        with suppress(Unknown):
            return await _repeat(runtime, caller, id)
        # The instruction is judged when it appears. This dry run only avoids sending a payment that
        # is sure to be rejected.
        asked = api.DryRun(
            receiver=transfer.receiver,
            amount=transfer.amount,
            instrument=str(party.instrument),
            meta=request.meta,
        )
        verdict = await reports.dry_run(runtime, caller, asked)
        if verdict.reason and await _may_spare_rejection(runtime, caller):
            reason = f"{verdict.reason}: {verdict.sentence}"
            return api.PaymentInfo(id=id, status="rejected", transfer=transfer, reason=reason)
    now = await runtime.clock.now()
    start = partial(_start, runtime, id, transfer, request.as_payload, now)
    try:
        is_new = await _change(runtime, start)
    except InsufficientFunds:
        await _catch_up(runtime)  # The funds may have only just arrived.
        is_new = await _change(runtime, start)
    if is_new:
        return await watch(runtime, caller, id, "waiting", has_that_status=True)
    return await _repeat(runtime, caller, id)


def _bundle_uri(request: api.PaymentRequest) -> str | None:
    """Refuse a bundle that the payment does not cite, before its idempotency key is used up."""
    if request.bundle is None:
        return None
    uri = ipfs.uri_of(request.bundle.encode())
    if (cited := request.meta.get(f"{PREFIX}mandate_uri", uri)) != uri:
        raise Malformed(f"bundle: its URI is {uri}, but the meta cites {quote(cited)}")
    return uri


async def _repeat(runtime: Runtime, caller: str, id: str) -> api.PaymentInfo:
    return (await watch(runtime, caller, id, None)).model_copy(update={"is_repeat": True})


async def _may_spare_rejection(runtime: Runtime, agent: str) -> bool:
    """Whether a doomed payment may be refused without a verdict.

    A listed owner must be shown every refusal, which needs a verdict.
    """
    [enrolment] = await runtime.store.read(lambda tx: tx.enrolments.of_dids([agent]))
    settings = runtime.settings
    return settings.mode != "shadow" and enrolment.controller not in settings.agent_quotas


def _transfer(runtime: Runtime, party: ExternalParty, request: api.PaymentRequest) -> Transfer:
    for key in request.meta:
        if key.startswith(_OWN_PREFIX) and key not in _AGENTS_OWN_KEYS:
            raise Malformed(f"meta: {quote(key)} is the validator's to write")
    if (
        sum(len(f"{key}{value}".encode()) for key, value in request.meta.items())
        > api.MAX_META_BYTES
    ):
        raise Malformed(f"meta: it has more than {api.MAX_META_BYTES} bytes")
    if any("\0" in key + value for key, value in request.meta.items()):
        raise Malformed("meta: the ledger cannot hold a NUL character")
    decimals = min(LEDGER_DECIMALS, runtime.settings.decimals[party.instrument])
    parse_member("amount", lambda _: to_units(request.amount, decimals), None)
    if not 0 < (amount := to_units(request.amount, LEDGER_DECIMALS)) < _MAX_AMOUNT:
        raise Malformed("amount: it must be positive, with at most 28 digits before the point")
    meta = request.meta | {IDEMPOTENCY_KEY: request.idempotency_key}
    if request.as_payload:
        if not Signing(party.signing).validator_has_custody:
            raise Refusal(
                "a payload has one signature, so it needs a party with `certifier` signing"
                " or `custodial` signing"
            )
        meta.setdefault(X402_PAYMENT, request.idempotency_key)  # So that it is judged as x402.
    return Transfer(
        sender=party.party,
        receiver=request.receiver,
        amount=from_units(amount, LEDGER_DECIMALS),
        instrument=party.instrument,
        execute_before=parse_member("execute_before", parse_instant, request.execute_before),
        meta=meta,
    )


def _start(
    runtime: Runtime,
    id: str,
    transfer: Transfer,
    as_payload: bool,
    now: int,
    submissions: Submissions,
) -> bool:
    """False if there is a payment with this id already."""
    tx, amount = submissions.tx, to_units(transfer.amount, LEDGER_DECIMALS)
    if tx.instructions.get(id) or tx.submissions.get(id):
        return False
    is_gated = transfer.instrument not in runtime.settings.signers
    kind = Kind.PAYLOAD if as_payload else Kind.GATED if is_gated else Kind.PAYMENT
    party = _admit(runtime, tx, transfer.sender, kind, now)
    if (total := sum(tx.funds.spendable(party.party).values())) < amount:
        has = show_amount(from_units(total, LEDGER_DECIMALS), party.instrument.id)
        raise InsufficientFunds(f"nothing was sent: the wallet has only {has}")
    submission = submissions.new(id, party, kind, now)
    submission.receiver, submission.amount = transfer.receiver, amount
    submission.execute_before, submission.may_have_inputs = (
        transfer.execute_before,
        not kind.is_judged,
    )
    if as_payload and now < transfer.execute_before < submission.deadline:
        # The funds are tied up until the transaction can no longer land, so the deadline is as
        # early as possible.
        submission.deadline = submission.lapses_at = transfer.execute_before
    tx.submissions.put_contents(id, dict(transfer.meta))
    if kind.is_judged:
        instruction = Instruction(
            id=id,
            contract_id=id,
            interface=v1.TRANSFER_FACTORY.entity,
            duty=Duty.JUDGE,
            refusal="Refuse",
            created_at=now,
            created_by="",
            transfer=replace(transfer, meta=relevant_part(transfer.meta)),
        )
        if runtime.settings.x402 and kind is Kind.PAYMENT and X402_PAYMENT in transfer.meta:
            tx.payments.hold(instruction, completes=False)
        tx.idempotency_keys.assign(key_id_of(transfer) or b"", id)
        tx.instructions.save(instruction)
    submissions.save(submission, wake=True)
    return True


def _admit(
    runtime: Runtime, tx: Transaction, name: str, kind: Kind | None, now: int
) -> ExternalParty:
    """Check the quota for this kind of submission.

    Each kind has its own, so that a stranger's offers cannot use up the quota for payments.
    """
    if not (party := tx.external_parties.get(name)) or not is_usable(tx, party):
        raise NotReady("the validator is on hold, or has yet to catch up with the party's history")
    limits = runtime.settings.external_parties
    open, recent = tx.submissions.count(name, kind, now) if kind else (0, 0)
    if open >= limits.max_open:
        raise QuotaExceeded(f"the party already has {limits.max_open} transactions under way")
    if recent - open >= limits.max_unmandated_per_day:
        raise QuotaExceeded(
            f"in the last day, the party has had {limits.max_unmandated_per_day} refusals or"
            " transactions without a mandate"
        )
    return party


async def answer_offer(
    runtime: Runtime, caller: str, offer: str, answer: api.OfferAnswer
) -> api.PaymentInfo:
    """`offer` is a contract's id. A controller may withdraw its agent's offer."""
    agent, kind = answer.agent or caller, Kind(answer.verb)
    party = await runtime.store.read(partial(external_party, runtime.settings, agent, caller))
    if agent != caller and kind is not Kind.WITHDRAW:
        raise Forbidden(
            "a controller may only withdraw its agent's payments, and cannot accept or"
            " reject for the agent"
        )
    await _catch_up(runtime)
    id, now = step_id(party.party, kind, offer), await runtime.clock.now()

    def start(submissions: Submissions) -> None:
        tx = submissions.tx
        if (earlier := tx.submissions.get(id)) and (earlier.is_open or earlier.update_id):
            return
        offers = (each for each in tx.funds.offers_among([offer]) if each.party == party.party)
        roles = [each.sender if kind is Kind.WITHDRAW else each.receiver for each in offers]
        if roles != [party.party]:
            raise Unknown(f"there is no payment under way with that id to {kind}")
        if earlier:
            submissions.keep_on_record(earlier)
        # The controller has no quota, so that an agent cannot block it by using one up.
        quota = kind if agent == caller else None
        submission = submissions.new(id, _admit(runtime, tx, party.party, quota, now), kind, now)
        submission.offer = offer
        submissions.save(submission, wake=True)

    await _change(runtime, start)
    return await watch(runtime, caller, id, "waiting")


async def cosign(runtime: Runtime, caller: str, id: str, given: api.Cosignature) -> api.PaymentInfo:
    """The signature is by a key of the caller's DID. Canton checks that the party has that key."""
    signature = Signature(caller, bytes.fromhex(given.signature))
    keys = (await runtime.document(caller)).signing_keys  # The request's own proof has renewed it.
    if not (key := signature.verifying_key(bytes.fromhex(given.hash), keys)):
        raise Refusal(f"that is not a signature of the hash by a key of {caller}")

    def add(submissions: Submissions) -> bool:
        """Returns whether the answer should wait for the ledger."""
        submission = submissions.tx.submissions.get(id)
        if not submission or not submission.awaits_cosignature or submission.hash != given.hash:
            return False  # The answer shows what has become of it.
        require_visible(runtime.settings, caller, submission.party, submissions.tx)
        submission.signatures, submission.lapses_at = (
            {key.hex(): given.signature},
            submission.deadline,
        )
        submissions.save(submission, wake=True)
        if submission.kind is Kind.SELF:
            return False  # The wallet must be free to sign the next merge or split meanwhile.
        if submission.kind is Kind.GATED and runtime.settings.x402:
            # An x402 payment stays at the gate until its merchant settles it.
            return X402_PAYMENT not in submissions.tx.submissions.contents(id)[0]
        instruction = submissions.tx.instructions.get_open(id)
        return not (instruction and instruction.is_held)

    if await _change(runtime, add):
        return await watch(runtime, caller, id, "signed", has_that_status=True)
    return await watch(runtime, caller, id, None)


async def cancel(runtime: Runtime, caller: str, id: str) -> api.PaymentInfo:
    """Give up a payment that we have not signed."""
    await watch(runtime, caller, id, None)
    now = await runtime.clock.estimate()

    def end(submissions: Submissions) -> None:
        if (submission := submissions.tx.submissions.get(id)) and submission.is_open:
            if submissions.may_be_signed(submission):
                raise Refusal(
                    "the payment cannot be cancelled: it may have been signed, so it ends only on"
                    " the ledger or at its deadline"
                )
            submissions.end(submission, "its sender has withdrawn it")
            submissions.share_out_inputs(submission.party, now)

    await _change(runtime, end)
    return await watch(runtime, caller, id, None)


async def watch(
    runtime: Runtime,
    caller: str,
    id: str,
    while_status: api.PaymentStatus | None,
    *,
    has_that_status: bool = False,
) -> api.PaymentInfo:
    """Wait briefly until the payment's status changes, or until it needs the agent.

    A caller that has just given it `while_status` says so, which saves the first read.
    """
    deadline = time.monotonic() + WAIT_SECONDS
    with runtime.signals.listen(id) as changes:
        if has_that_status:
            await changes.next()
        while True:
            found = await runtime.store.read(partial(payment_report, runtime.settings, caller, id))
            if found.status != while_status or found.rearrangements or time.monotonic() > deadline:
                return found
            await changes.next()


async def funds(runtime: Runtime, caller: str, agent: str) -> api.FundsInfo:
    await runtime.store.read(partial(external_party, runtime.settings, agent, caller))
    await _catch_up(runtime)
    now = await runtime.clock.estimate()
    return await runtime.store.read(partial(funds_report, runtime.settings, agent, caller, now))


async def _catch_up(runtime: Runtime) -> None:
    """Wait until the store has everything that the ledger now has about the external parties."""
    end, deadline = await runtime.ledger.end(), time.monotonic() + WAIT_SECONDS
    with runtime.signals.listen(STREAMED) as changes:
        while not await runtime.store.read(partial(_has_reached, end)):
            if time.monotonic() > deadline:
                raise NotReady("the validator has yet to catch up with the ledger")
            runtime.signals.send(CATCH_UP)
            await changes.next()


def _has_reached(offset: int, tx: Transaction) -> bool:
    return tx.external_parties.position.offset >= offset


async def _change(runtime: Runtime, work: Callable[[Submissions], T]) -> T:
    return await runtime.store.run(
        lambda tx: work(Submissions(tx, runtime.settings, runtime.signals))
    )
