"""A transfer with no agent key. The CIP lets it pass, so an agent could simply send none."""

from validator.mandates.dids import has_derived_hint, namespace_of
from validator.rules.evaluation import STRICT, Evaluation
from validator.rules.reasons import Reason


def check_keyless(evaluation: Evaluation) -> None:
    transfer, enrolment = evaluation.transfer, evaluation.sender_enrolment
    if evaluation.strict and enrolment and enrolment.governed:
        evaluation.require_supported()
    evaluation.require(
        Reason.PRINCIPAL_MISMATCH,
        "CIP-0056",
        transfer.signed_by_sender,
        sender=transfer.sender,
        signed_by_sender=transfer.signed_by_sender,
    )
    if not evaluation.strict or _goes_home(evaluation):
        return
    check_keyless_revocation(evaluation)
    if enrolment:
        evaluation.require(
            Reason.MANDATE_REQUIRED,
            STRICT,
            not enrolment.governed,
            sender=enrolment.did,
            controller=enrolment.controller,
            requires=enrolment.requires,
        )
    else:
        # A DID's party that the operator has not enrolled yet must not spend freely meanwhile.
        trusted = namespace_of(transfer.sender) in evaluation.policy.trusted_namespaces
        evaluation.require(
            Reason.PRINCIPAL_NOT_ENROLLED,
            STRICT,
            not (trusted and has_derived_hint(transfer.sender)),
            sender=transfer.sender,
        )


def check_keyless_revocation(evaluation: Evaluation) -> None:
    enrolment = evaluation.sender_enrolment
    if evaluation.strict and enrolment and not _goes_home(evaluation):
        authorities = evaluation.authorities(enrolment.did, enrolment.controller)
        revoked = evaluation.revoked_among([enrolment.did], authorities)
        evaluation.require(Reason.REVOKED, STRICT, not revoked, revoked=revoked)


def _goes_home(evaluation: Evaluation) -> bool:
    """Whether the transfer merges holdings, or returns funds to an unrevoked controller."""
    transfer, enrolment = evaluation.transfer, evaluation.sender_enrolment
    if transfer.receiver == transfer.sender:
        return not transfer.leaves_account
    if not enrolment or not (home := evaluation.enrolments.get(enrolment.controller or "")):
        return False
    authorities = evaluation.authorities(enrolment.did, home.did)
    authorities |= evaluation.authorities(home.did, home.controller)
    return home.party == transfer.receiver and not evaluation.revoked_among([home.did], authorities)
