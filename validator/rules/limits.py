"""The last rules, which depend on what has been certified before."""

from collections.abc import Mapping

from validator.mandates.dids import canonical_did
from validator.rules.reasons import Reason
from validator.rules.verdict import Checklist, Refused, Total, Verdict


def principal_total(did: str) -> Total:
    return Total("principal_did", canonical_did(did))


def intent_total(root: bytes) -> Total:
    return Total("intent_mandate_root", root.hex())


def issuer_key_total(key: bytes) -> Total:
    return Total("issuer_key", key.hex())


def grant_total(hash: str) -> Total:
    return Total("grant_hash", hash)


def nullifier_total(nullifier: str) -> Total:
    """Represent a grant's single use as a total, so that it can be rebuilt from the ledger."""
    return Total("grant_nullifier", nullifier)


def totals_in_meta(principal: str, intent_root: bytes | None) -> tuple[str, ...]:
    """The totals that a payment's own meta names, which can be rebuilt from the ledger."""
    intent = [intent_total(intent_root).id] if intent_root else []
    return (principal_total(principal).id, *intent)


def check_limits(verdict: Verdict, *, nonce_taken: bool, spent: Mapping[Total, int]) -> Verdict:
    """Complete a verdict from `judge`. `spent` has what counts now against each of its limits.

    The caller must read these and store the reservation in one transaction.
    """
    reservation = verdict.reservation
    if reservation is None:
        return verdict
    checklist = Checklist(verdict.entries)
    try:
        if reservation.nonce:
            checklist.require(
                Reason.NONCE_REPLAYED, "§6(d)(vi), F7", not nonce_taken, nonce=reservation.nonce
            )
        for limit in verdict.limits:
            checklist.require(
                limit.reason,
                limit.clause,
                reservation.amount + spent[limit.total] <= limit.ceiling,
                amount=reservation.amount,
                spent=spent[limit.total],
                limit=limit.ceiling,
            )
    except Refused:
        return checklist.verdict()
    return verdict._replace(entries=tuple(checklist.entries))
