"""Carrying an agent's request to its owner, and the owner's signed cart back.

A request locks nothing and allows nothing. Only the cart does, and the rules judge that.
"""

from validator.api import DryRun
from validator.api.approvals import (
    MAX_APPROVALS_LISTED,
    ApprovalInfo,
    ApprovalRequest,
    ApprovalResult,
    ApprovalState,
    ApprovalTerms,
)
from validator.mandates import Bundle, Cart, Intent, Timestamp
from validator.mandates.amounts import from_units
from validator.mandates.bundle import encode_bundle
from validator.mandates.dids import did_for_party
from validator.mandates.times import DAY, SECOND
from validator.operations import reports
from validator.operations.permissions import authorities_over
from validator.rules import Enrolment, Reason, Requirement
from validator.runtime import Runtime
from validator.runtime.errors import QuotaExceeded, Refusal, Unknown
from validator.store import Transaction
from validator.store.approvals import Approval

MAX_OPEN_REQUESTS = 10
"""The limit for each agent.

Recent declines count too, so that an agent cannot pester its owner by changing the amount.
"""
PENDING_LASTS = DAY
DECLINE_LASTS = 3600 * SECOND
MAX_APPROVAL_LASTS = DAY
KEPT_AFTER_EXPIRY = 7 * DAY
TIME_TO_PAY = 30 * SECOND
"""An approval with less time left is not handed out, since its payment could be judged too late."""


async def ask(runtime: Runtime, caller: str, request: ApprovalRequest) -> ApprovalResult:
    """Safe to repeat: the same terms give the same request, until it is used or has expired."""
    settings = runtime.settings
    enrolment = await runtime.store.read(
        lambda tx: reports.enrolment_of(tx, caller, caller, settings)
    )
    pinned = enrolment.instrument and str(enrolment.instrument)
    instrument = settings.instrument_named(request.instrument or pinned or None)
    decimals = settings.by_instrument[instrument].decimals
    payment = DryRun(
        receiver=request.receiver,
        amount=from_units(request.amount, decimals),
        instrument=str(instrument),
        meta=request.meta,
        bundle=request.bundle,
    )
    # This also stops an agent from leaving out an intent that its enrolment requires.
    verdict = await reports.dry_run(runtime, caller, payment)
    lacks_only_approval = verdict.reason == Reason.APPROVAL_REQUIRED or (
        verdict.reason == Reason.ISSUER_UNAUTHORIZED
        and Requirement.APPROVED_CART in enrolment.requires
    )
    if not lacks_only_approval or not (controller := enrolment.controller):
        return ApprovalResult(approval=None)
    intent = await _standing_intent(runtime, enrolment, Bundle.parse(request.bundle.encode()))
    now = await runtime.clock.estimate()

    def find_or_add(tx: Transaction) -> ApprovalResult:
        payee = tx.enrolments.of_party(request.receiver)
        terms = ApprovalTerms(
            agent=enrolment.did,
            receiver=request.receiver,
            receiver_did=payee.did if payee else None,
            amount=request.amount,
            instrument=instrument,
            decimals=decimals,
            reason=request.reason or None,
            intent=intent,
            requested_at=Timestamp.at(now).text,
        )
        row = _find(tx, terms, controller, now) or _add(tx, terms, controller, now)
        return ApprovalResult(approval=describe(tx, row, now), bundle=row.bundle)

    return await runtime.store.run(find_or_add)


async def _standing_intent(runtime: Runtime, enrolment: Enrolment, bundle: Bundle) -> str | None:
    """Return the agent's intent.

    The owner's cart will vouch for it, so the agent must not have written it itself.
    """
    if not bundle.has(Intent):
        return None
    intent, signature = bundle.body(Intent), bundle.signature(Intent)
    if not (
        signature
        and intent.principal_did == enrolment.did
        and signature.signer in authorities_over(enrolment, runtime.settings)
        and await runtime.verifies(signature, intent.root)
    ):
        raise Refusal("the intent is not one that was signed for you. Ask your owner for one.")
    return encode_bundle([(intent, signature)]).decode()


def _find(tx: Transaction, terms: ApprovalTerms, controller: str, now: int) -> Approval | None:
    found: dict[ApprovalState, Approval] = {}
    for row in tx.approvals.of_agent(terms.agent, now):
        info = describe(tx, row, now)
        is_same = row.controller == controller and _payment(info) == _payment(terms)
        # A cart is of no use under another intent, but a decline holds under any.
        if is_same and (info.intent == terms.intent or info.state == "declined"):
            found.setdefault(info.state, row)
    return found.get("declined") or found.get("approved") or found.get("pending")


def _payment(terms: ApprovalTerms) -> tuple[object, ...]:
    return terms.instrument, terms.receiver, terms.amount


def _add(tx: Transaction, terms: ApprovalTerms, controller: str, now: int) -> Approval:
    unexpired = tx.approvals.of_agent(terms.agent, now)
    if sum(row.state != "approved" for row in unexpired) >= MAX_OPEN_REQUESTS:
        raise QuotaExceeded(
            f"nothing was paid, since you have {MAX_OPEN_REQUESTS} requests for approval that are"
            " waiting or were declined within the last hour. Ask again later."
        )
    while tx.approvals.get(terms.digest):  # The clock has not moved since the last such request.
        later = Timestamp.at(Timestamp.parse(terms.requested_at).instant + 1)
        terms = terms.model_copy(update={"requested_at": later.text})
    tx.approvals.delete_expired(now - KEPT_AFTER_EXPIRY)
    text = terms.model_dump_json()
    return tx.approvals.add(terms.digest, terms.agent, controller, text, now + PENDING_LASTS)


def describe(tx: Transaction, row: Approval, now: int) -> ApprovalInfo:
    """Describe a request.

    It counts as used only while its nonce is taken, so a failed payment frees it again.
    """
    state: ApprovalState = row.state
    if row.bundle and tx.totals.is_taken(Bundle.parse(row.bundle.encode()).body(Cart).nonce):
        state = "used"
    elif row.expires_at <= now + (TIME_TO_PAY if row.bundle else 0):
        state = "expired"
    terms, end = ApprovalTerms.model_validate_json(row.terms), Timestamp.at(row.expires_at)
    return ApprovalInfo(**dict(terms), id=row.id, state=state, expires_at=end.text)


async def waiting(runtime: Runtime, caller: str) -> list[ApprovalInfo]:
    """The pending requests of the agents that the caller controls and has not revoked."""
    now = await runtime.clock.estimate()

    def read(tx: Transaction) -> list[ApprovalInfo]:
        rows = tx.approvals.pending_for(caller, now)
        agents = {
            each.did
            for each in tx.enrolments.of_dids({row.agent for row in rows})
            if each.controller == caller
            and reports.status_of(tx, each, runtime.settings) != "revoked"
        }
        listed = [row for row in rows if row.agent in agents][:MAX_APPROVALS_LISTED]
        return [describe(tx, row, now) for row in listed]

    return await runtime.store.read(read)


async def read(runtime: Runtime, caller: str, id: str) -> ApprovalInfo:
    now = await runtime.clock.estimate()
    return await runtime.store.read(lambda tx: describe(tx, _owned(tx, caller, id), now))


def _owned(tx: Transaction, caller: str, id: str) -> Approval:
    row = tx.approvals.get(id)
    enrolment = tx.enrolments.of_identity(row.agent) if row else None
    if not row or not enrolment or not row.controller == enrolment.controller == caller:
        raise Unknown(
            "none of your agents has that request. `canton-mandate approvals` lists them."
        )
    return row


async def answer(runtime: Runtime, caller: str, id: str, bundle: str | None) -> ApprovalInfo:
    """Approve with a `bundle`, or decline without one. Repeating an answer changes nothing."""
    now = await runtime.clock.estimate()
    asked = await runtime.store.read(lambda tx: _owned(tx, caller, id))
    if bundle is None:
        answered = asked._replace(state="declined", expires_at=now + DECLINE_LASTS)
    else:
        cart = await _verified_cart(runtime, asked, Bundle.parse(bundle.encode()))
        if (
            not TIME_TO_PAY
            < (end := cart.expires_at.instant) - now
            <= MAX_APPROVAL_LASTS + TIME_TO_PAY
        ):
            raise Refusal("an approval lasts from a minute to 24 hours. Choose another duration.")
        answered = asked._replace(state="approved", expires_at=end, bundle=bundle)

    def save(tx: Transaction) -> ApprovalInfo:
        info = describe(tx, row := _owned(tx, caller, id), now)
        if info.state == "pending":
            tx.approvals.save_answer(answered)
            tx.changes.add(caller, f"{answered.state} the payment", id, f"of {row.agent}")
            return describe(tx, answered, now)
        if info.state == "expired":
            raise Refusal("that request has expired. The agent can ask again.")
        if row.state != answered.state:
            raise Refusal(
                f"you have already {row.state} that request, and an answer cannot be changed."
                + " To stop the agent, pause it." * (info.state == "approved")
            )
        return info

    return await runtime.store.run(save)


async def _verified_cart(runtime: Runtime, row: Approval, bundle: Bundle) -> Cart:
    terms = ApprovalTerms.model_validate_json(row.terms)
    intent, cart, signature = bundle.body(Intent), bundle.body(Cart), bundle.signature(Cart)
    if terms.intent:
        is_right_intent = intent == Bundle.parse(terms.intent.encode()).body(Intent)
    else:
        is_right_intent = (intent.principal_did, intent.max_amount) == (terms.agent, terms.amount)
    if not (
        is_right_intent and cart.intent_mandate_root == intent.root and bundle.signature(Intent)
    ):
        raise Refusal(
            "sign the cart under the request's intent or, if it has none, under a signed intent"
            " for exactly its amount"
        )
    payees = terms.receiver_did, did_for_party(terms.receiver)
    if cart.total_amount != terms.amount or cart.counterparty_did not in payees:
        raise Refusal("sign a cart with the payee and the amount of the request")
    is_ours = signature and signature.signer == row.controller
    if not (signature and is_ours and await runtime.verifies(signature, cart.root)):
        raise Refusal(f"sign the cart with a key of {row.controller}")
    return cart
