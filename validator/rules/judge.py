"""The order of the rules."""

from validator.mandates import Cart, Delegation, Intent
from validator.mandates.meta import has_agent_keys
from validator.mandates.times import DAY, SECOND
from validator.rules import terms
from validator.rules.claim import Claim, check_claim, read_claim
from validator.rules.contents import Contents, check_contents, read_contents
from validator.rules.evaluation import STRICT, Hearing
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
    hearing = Hearing(transfer, evidence, policy, now)
    try:
        if stage is Stage.CERTIFIED:
            _review_certified(hearing)
            return hearing.verdict()
        check_idempotency_key(hearing)
        if has_agent_keys(transfer.meta):
            return _judge_mandate(hearing)
        if stage is Stage.RESERVED:
            hearing.require_unexpired()
        check_keyless(hearing)
    except Refused:
        pass
    return hearing.verdict()


def _judge_mandate(hearing: Hearing) -> Verdict | Wanted:
    claim = read_claim(hearing)
    amount = check_claim(hearing, claim)
    contents = read_contents(hearing, claim)
    if wanted := check_identities(hearing, claim, contents):
        return wanted
    check_contents(hearing, claim, contents)

    intent, cart = contents.body(Intent), contents.body(Cart)
    if delegation := contents.body(Delegation):
        signature = contents.signatures.get(Delegation.NAME)
        terms.check_delegation(hearing, claim, delegation, signature, amount)
    if intent:
        terms.check_intent(hearing, claim, intent)
    terms.check_instrument(hearing, claim, intent, cart)
    issuer_key = terms.check_cart_origin(hearing, claim, cart) if cart else None
    if intent and hearing.strict:
        terms.check_intent_origin(hearing, claim, intent, contents.signatures.get(Intent.NAME))
    if cart:
        terms.check_cart(hearing, cart, amount)
    if hearing.strict:
        start, end = claim.meta.spending_window_start, claim.meta.spending_window_end
        hearing.require_window(Reason.OUTSIDE_SPENDING_WINDOW, STRICT, start, end)
    if isinstance(of_grants := check_grant(hearing, claim, amount), Wanted):
        return of_grants

    # Every total is charged, with a limit or without, so that a later limit finds it complete.
    totals = totals_in_meta(claim.principal, claim.meta.intent_mandate_root)
    if issuer_key:
        totals += (issuer_key_total(issuer_key).id,)
    totals += tuple(limit.total.id for limit in of_grants)
    return Verdict(
        tuple(hearing.entries),
        Reservation(amount, totals, cart.nonce if cart else None),
        of_grants + _limits(hearing.policy, claim, contents, issuer_key),
        hearing.valid_until,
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


def _review_certified(hearing: Hearing) -> None:
    """A certified payment may wait for its receiver beyond its cart's expiry, but not these."""
    hearing.require_unexpired()
    if has_agent_keys(hearing.transfer.meta):
        claim = read_claim(hearing)
        check_revocation(hearing, claim, read_contents(hearing, claim))
        check_grant_revocation(hearing, claim, with_grace=False)
    else:
        check_keyless_revocation(hearing)
