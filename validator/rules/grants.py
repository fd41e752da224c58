"""The rules for a payment that cites a delegation grant. They hold in both profiles."""

import hmac
from collections.abc import Iterable, Sequence

from validator.mandates import Timestamp
from validator.mandates.actions import pseudonym
from validator.mandates.dids import canonical_did, did_method
from validator.mandates.grants import MERCHANT_URN, Grant, SignedGrant, too_deep, widened
from validator.mandates.meta import GRANT, X402_PAYMENT
from validator.mandates.times import SECOND
from validator.rules.claim import Claim
from validator.rules.evaluation import Evaluation
from validator.rules.identities import is_active, verifying_key
from validator.rules.inputs import RegisteredGrant
from validator.rules.limits import grant_total, nullifier_total
from validator.rules.reasons import Reason
from validator.rules.verdict import Checklist, Limit, Wanted

GRACE_SECONDS = 600
"""This is fixed, since an agent and its merchant choose the draft's `maxTimeoutSeconds`."""


def check_chain(checklist: Checklist, chain: Sequence[RegisteredGrant]) -> list[SignedGrant]:
    """Check the rules that a chain must meet whoever pays under it.

    Registration applies the same rules.
    """
    altered = [
        each.hash for each in chain if not each.signed or each.signed.grant.hash != each.hash
    ]
    checklist.require(Reason.GRANT_HASH_MISMATCH, "grant §8.2", not altered, altered=altered)
    links = [each.signed for each in chain if each.signed]
    grants = [each.grant for each in links]
    if missing := grants[0].parent_grant_hash if grants else "the grant itself":
        raise checklist.refuse(Reason.GRANT_CHAIN_BROKEN, "grant §8.4", missing=missing)
    checklist.require(Reason.GRANT_CHAIN_BROKEN, "grant §8.4", True, chain=[g.hash for g in grants])
    for reason, fault in (
        (Reason.GRANT_DEPTH_EXCEEDED, too_deep(grants)),
        (Reason.GRANT_WIDENED, widened(grants)),
    ):
        checklist.require(reason, "grant §5.4", not fault, cause=fault)
    return links


def check_grant(evaluation: Evaluation, claim: Claim, amount: int) -> tuple[Limit, ...] | Wanted:
    """Returns the limits that the payment must also keep."""
    if GRANT not in evaluation.transfer.meta:
        return ()
    links = check_chain(evaluation, evaluation.evidence.grants)
    grants = [each.grant for each in links]
    leaf, presenter = grants[-1], pseudonym(claim.principal)
    evaluation.require(
        Reason.GRANT_IDENTITY_MISMATCH,
        "grant §5.1",
        hmac.compare_digest(presenter, str(leaf.delegate_pseudonym)),
        presenter=claim.principal,
    )
    if wanted := _check_signers(evaluation, claim, links):
        return wanted
    check_grant_revocation(evaluation, claim, with_grace=X402_PAYMENT in evaluation.transfer.meta)
    # A sub-grant only narrows, so the last grant's terms are the chain's.
    evaluation.require_window(Reason.GRANT_EXPIRED, "grant B", None, leaf.end)
    _check_terms(evaluation, leaf, amount)
    once = Limit(
        Reason.GRANT_NONCE_REPLAYED, "grant §5.2", nullifier_total(leaf.nullifier), amount, None
    )
    return once, *map(_period_limit, grants)


def _check_signers(evaluation: Evaluation, claim: Claim, links: list[SignedGrant]) -> Wanted | None:
    reason, clause = Reason.GRANT_UNAUTHORIZED, "grant §8.1"
    root, signers = links[0].grant.delegator, {each.grant.delegator for each in links}
    evaluation.require(
        reason, clause, root in claim.authorities, root=root, allowed=claim.authorities
    )
    refused = {did for did in signers if did_method(did) not in evaluation.policy.did_methods}
    evaluation.require(reason, clause, not refused, method_not_allowed=refused)
    if unresolved := frozenset(map(canonical_did, signers)).difference(
        evaluation.evidence.identities
    ):
        return Wanted(unresolved)
    unsigned = [
        each.grant.hash
        for each in links
        if not verifying_key(evaluation, each.signature, each.grant.digest)
    ]
    evaluation.require(reason, clause, not unsigned, unsigned=unsigned)
    return None


def revokers_of(grants: Iterable[Grant], authorities: frozenset[str]) -> list[frozenset[str]]:
    """For each grant of a chain, who may revoke it besides the operator."""
    return [authorities := authorities | {each.delegator} for each in grants]


def check_grant_revocation(evaluation: Evaluation, claim: Claim, *, with_grace: bool) -> None:
    if not (
        chain := [(each, each.signed.grant) for each in evaluation.evidence.grants if each.signed]
    ):
        return
    reason, clause, recorded_at = (
        Reason.GRANT_REVOKED,
        "grant §5.3",
        evaluation.evidence.recorded_at,
    )
    revokers, revoked = revokers_of((grant for _, grant in chain), claim.authorities), set()
    for (entry, grant), signers in zip(chain, revokers, strict=True):
        if not is_active(evaluation, grant.delegator):
            revoked.add(grant.delegator)
        revoked |= evaluation.revoked_among([grant.delegator], signers)
        if not evaluation.revoked_among([entry.hash], signers):
            continue
        # This uses the ledger's record time, since the agent writes the intent's `issued_at`
        # itself.
        if with_grace and entry.revoked_at and recorded_at and recorded_at <= entry.revoked_at:
            end = Timestamp.at(entry.revoked_at + GRACE_SECONDS * SECOND)
            evaluation.require_window(reason, clause, None, end)
        else:
            revoked.add(entry.hash)
    evaluation.require(reason, clause, not revoked, revoked=revoked)


def _check_terms(evaluation: Evaluation, grant: Grant, amount: int) -> None:
    """Check the grant's terms against the operator's names for the receiver and the instrument.

    Names that the payment itself claims are never used.
    """
    receiver, ticker, clause = evaluation.transfer.receiver, evaluation.policy.ticker, "grant §4.1"
    names = {
        MERCHANT_URN + name
        for name, each in evaluation.policy.merchants.items()
        if each == receiver
    }
    evaluation.require(
        Reason.GRANT_MERCHANT_NOT_ALLOWED,
        clause,
        not {receiver, *names}.isdisjoint(grant.allowed_merchants),
        receiver=[receiver, *sorted(names)],
        allowed=grant.allowed_merchants,
    )
    evaluation.require(
        Reason.GRANT_CURRENCY_NOT_ALLOWED,
        clause,
        ticker in grant.tickers,
        ticker=ticker,
        allowed=grant.tickers,
    )
    evaluation.require(
        Reason.GRANT_CAP_EXCEEDED,
        clause,
        amount <= grant.cap_per_tx,
        amount=amount,
        limit=grant.cap_per_tx,
    )


def _period_limit(grant: Grant) -> Limit:
    total, period = grant_total(grant.hash), grant.period_seconds * SECOND
    return Limit(Reason.GRANT_PERIOD_EXCEEDED, "grant §4.1", total, grant.cap_per_period, period)
