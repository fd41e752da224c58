"""A transfer with no agent key. The CIP lets it pass, so an agent could simply send none."""

from validator.mandates.dids import has_derived_hint, namespace_of
from validator.rules.evaluation import STRICT, Hearing
from validator.rules.reasons import Reason


def check_keyless(hearing: Hearing) -> None:
    transfer, enrolment = hearing.transfer, hearing.sender_enrolment
    if hearing.strict and enrolment and enrolment.governed:
        hearing.require_supported()
    hearing.require(
        Reason.PRINCIPAL_MISMATCH,
        "CIP-0056",
        transfer.signed_by_sender,
        sender=transfer.sender,
        signed_by_sender=transfer.signed_by_sender,
    )
    if not hearing.strict or _goes_home(hearing):
        return
    check_keyless_revocation(hearing)
    if enrolment:
        hearing.require(
            Reason.MANDATE_REQUIRED,
            STRICT,
            not enrolment.governed,
            sender=enrolment.did,
            controller=enrolment.controller,
            requires=enrolment.requires,
        )
    else:
        # A DID's party that the operator has not enrolled yet must not spend freely meanwhile.
        trusted = namespace_of(transfer.sender) in hearing.policy.trusted_namespaces
        hearing.require(
            Reason.PRINCIPAL_NOT_ENROLLED,
            STRICT,
            not (trusted and has_derived_hint(transfer.sender)),
            sender=transfer.sender,
        )


def check_keyless_revocation(hearing: Hearing) -> None:
    enrolment = hearing.sender_enrolment
    if hearing.strict and enrolment and not _goes_home(hearing):
        authorities = hearing.authorities(enrolment.did, enrolment.controller)
        revoked = hearing.revoked_among([enrolment.did], authorities)
        hearing.require(Reason.REVOKED, STRICT, not revoked, revoked=revoked)


def _goes_home(hearing: Hearing) -> bool:
    """Holdings can always be merged, and a revoked agent's funds can return to its controller."""
    transfer, enrolment = hearing.transfer, hearing.sender_enrolment
    if transfer.receiver == transfer.sender:
        return not transfer.leaves_account
    if not enrolment or not (home := hearing.enrolments.get(enrolment.controller or "")):
        return False
    authorities = hearing.authorities(enrolment.did, home.did)
    authorities |= hearing.authorities(home.did, home.controller)
    return home.party == transfer.receiver and not hearing.revoked_among([home.did], authorities)
