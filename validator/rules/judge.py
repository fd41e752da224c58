"""The order of the rules."""

from validator.mandates import Cart, Delegation, Intent
from validator.mandates.meta import has_agent_keys
from validator.mandates.times import DAY, SECOND
from validator.rules import terms
from validator.rules.claim import Claim, check_claim, read_claim
from validator.rules.contents import Contents, check_contents, read_contents
from validator.rules.evaluation import STRICT, Evaluation
from validator.rules.grants import check_grant, check_grant_revocation
from validator.rules.idempotency import check_idempotency_key
from validator.rules.identities import check_identities, check_revocation
from validator.rules.inputs import Evidence, Policy, Stage, Transfer
from validator.rules.keyless import check_keyless, check_keyless_revocation
from validator.rules.limits import intent_total, issuer_key_total, principal_total, totals_in_meta
from validator.rules.reasons import Reason
from validator.rules.verdict import Limit, Refused, Reservation, Verdict, Wanted


def judge(
    transfer: Transfer, evidence: Evidence, policy: Policy, now: int, stage: Stage = Stage.NEW
) -> Verdict | Wanted:
    """Judge a transfer at one instant, or say which evidence the next rule needs.

    A verdict with a reservation is not final until it has passed `check_limits`.
    """
    evaluation = Evaluation(transfer, evidence, policy, now)
    try:
        if stage is Stage.CERTIFIED:
            _review_certified(evaluation)
            return evaluation.verdict()
        check_idempotency_key(evaluation)
        if has_agent_keys(transfer.meta):
            return _judge_mandate(evaluation)
        if stage is Stage.RESERVED:
            evaluation.require_unexpired()
        check_keyless(evaluation)
    except Refused:
        pass
    return evaluation.verdict()


def _judge_mandate(evaluation: Evaluation) -> Verdict | Wanted:
    claim = read_claim(evaluation)
    amount = check_claim(evaluation, claim)
    contents = read_contents(evaluation, claim)
    if wanted := check_identities(evaluation, claim, contents):
        return wanted
    check_contents(evaluation, claim, contents)

    intent, cart = contents.body(Intent), contents.body(Cart)
    if delegation := contents.body(Delegation):
        signature = contents.signatures.get(Delegation.NAME)
        terms.check_delegation(evaluation, claim, delegation, signature, amount)
    if intent:
        terms.check_intent(evaluation, claim, intent)
    terms.check_instrument(evaluation, claim, intent, cart)
    issuer_key = terms.check_cart_origin(evaluation, claim, cart, delegation) if cart else None
    if intent and evaluation.strict:
        terms.check_intent_origin(evaluation, claim, intent, contents.signatures.get(Intent.NAME))
    if cart:
        terms.check_cart(evaluation, cart, amount)
    if evaluation.strict:
        start, end = claim.meta.spending_window_start, claim.meta.spending_window_end
        evaluation.require_window(Reason.OUTSIDE_SPENDING_WINDOW, STRICT, start, end)
    if isinstance(of_grants := check_grant(evaluation, claim, amount), Wanted):
        return of_grants
    if delegation and evaluation.strict:
        terms.check_approval(evaluation, claim, delegation, amount)

    # Every total is charged, with a limit or without, so that a later limit finds it complete.
    totals = totals_in_meta(claim.principal, claim.meta.intent_mandate_root)
    if issuer_key:
        totals += (issuer_key_total(issuer_key).id,)
    totals += tuple(limit.total.id for limit in of_grants)
    return Verdict(
        tuple(evaluation.entries),
        Reservation(amount, totals, cart.nonce if cart else None),
        of_grants + _limits(evaluation.policy, claim, contents, issuer_key),
        evaluation.valid_until,
        tuple(body for body in (delegation, intent) if body),
    )


def _limits(
    policy: Policy, claim: Claim, contents: Contents, issuer_key: bytes | None
) -> tuple[Limit, ...]:
    limits = []
    if delegation := contents.body(Delegation):
        total, ceiling = principal_total(claim.principal), delegation.max_daily_spend
        limits.append(Limit(Reason.DAILY_LIMIT_EXCEEDED, "§6(b)(vi), F4", total, ceiling, DAY))
    if intent := contents.body(Intent):
        total, ceiling = intent_total(intent.root), intent.max_amount
        limits.append(Limit(Reason.INTENT_BUDGET_EXCEEDED, "§6(c)(iii), F5", total, ceiling, None))
    if issuer_key and (cap := policy.issuer_key_limit):
        total, period = issuer_key_total(issuer_key), cap.period_seconds * SECOND
        limits.append(
            Limit(Reason.ISSUER_KEY_LIMIT_EXCEEDED, "Security", total, cap.amount, period)
        )
    return tuple(limits)


def _review_certified(evaluation: Evaluation) -> None:
    """Check expiry and revocation for a certified payment.

    It may wait for its receiver beyond its cart's expiry, but must still pass these checks.
    """
    evaluation.require_unexpired()
    if has_agent_keys(evaluation.transfer.meta):
        claim = read_claim(evaluation)
        check_revocation(evaluation, claim, read_contents(evaluation, claim))
        check_grant_revocation(evaluation, claim, with_grace=False)
    else:
        check_keyless_revocation(evaluation)
