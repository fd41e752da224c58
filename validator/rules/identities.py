"""The rules for the DIDs behind a payment: allowed, known, not revoked, and rightly related."""

from validator.mandates import Intent, Signature
from validator.mandates.dids import canonical_did, did_method
from validator.rules.claim import Claim
from validator.rules.contents import Contents, roots_called_for
from validator.rules.evaluation import STRICT, Evaluation
from validator.rules.inputs import Identity, NotFound
from validator.rules.reasons import Reason
from validator.rules.verdict import Wanted


def check_identities(evaluation: Evaluation, claim: Claim, contents: Contents) -> Wanted | None:
    """Check the DIDs, or return what must be resolved first if the evidence is incomplete."""
    dids = _dids_to_resolve(evaluation, claim, contents)
    allowed = evaluation.policy.did_methods
    refused = {did for did in dids if did_method(did) not in allowed}
    evaluation.require(
        Reason.DID_METHOD_NOT_ALLOWED, "Security", not refused, refused=refused, allowed=allowed
    )

    evidence = evaluation.evidence
    unresolved = frozenset(map(canonical_did, dids)).difference(evidence.identities)
    lacks_bundle = evidence.bundle is None and bool(roots_called_for(claim))
    if unresolved or lacks_bundle:
        return Wanted(unresolved, lacks_bundle)

    for did in dids:
        if isinstance(answer := evidence.identities[canonical_did(did)], NotFound):
            raise evaluation.refuse(Reason.DID_UNRESOLVABLE, "F1", did=did, cause=answer.cause)
    evaluation.require(Reason.DID_UNRESOLVABLE, "F1", True, resolved=dids)
    _check_revocation(evaluation, claim, dids)
    if evaluation.strict:
        _check_controller(evaluation, claim)
    return None


def check_revocation(evaluation: Evaluation, claim: Claim, contents: Contents) -> None:
    _check_revocation(evaluation, claim, _dids_to_resolve(evaluation, claim, contents))


def _check_revocation(evaluation: Evaluation, claim: Claim, dids: list[str]) -> None:
    revoked = {did for did in dids if not is_active(evaluation, did)}
    if evaluation.evidence.revocations:
        revoked |= _revoked_here(evaluation, claim, dids)
    evaluation.require(Reason.REVOKED, "Security", not revoked, revoked=revoked)


def _revoked_here(evaluation: Evaluation, claim: Claim, dids: list[str]) -> set[str]:
    meta, authorities = claim.meta, claim.authorities
    # The enrolled controller counts too. Otherwise an agent could escape its revocations by leaving
    # it out of the meta.
    enrolled = claim.enrolment.controller if claim.enrolment else None
    if claim.enrolment:
        authorities |= evaluation.authorities(claim.principal, enrolled)
    roots = meta.delegation_root, meta.intent_mandate_root, meta.cart_mandate_root
    subjects = [*dids, *filter(None, [meta.controller_did, enrolled])]
    subjects += [root.hex() for root in roots if root]
    return evaluation.revoked_among(subjects, authorities)


def is_active(evaluation: Evaluation, did: str) -> bool:
    return _identity(evaluation, did).active


def verifying_key(evaluation: Evaluation, signature: Signature, root: bytes) -> bytes | None:
    return signature.verifying_key(root, _identity(evaluation, signature.signer).signing_keys)


def _identity(evaluation: Evaluation, did: str) -> Identity:
    """A DID that was not resolved has no keys, so it can have signed nothing."""
    answer = evaluation.evidence.identities.get(canonical_did(did))
    return answer if isinstance(answer, Identity) else Identity()


def _dids_to_resolve(evaluation: Evaluation, claim: Claim, contents: Contents) -> list[str]:
    signatures = claim.cart_signature, contents.signatures.get(Intent.NAME)
    dids = [claim.principal, *(signature.signer for signature in signatures if signature)]
    if evaluation.strict and claim.meta.controller_did:
        dids.append(claim.meta.controller_did)
    return list(dict.fromkeys(dids))


def _check_controller(evaluation: Evaluation, claim: Claim) -> None:
    """Check the claimed controller, since an agent could otherwise name none or make one up."""
    named = claim.meta.controller_did
    enrolled = claim.enrolment.controller if claim.enrolment else None
    documented = set(map(canonical_did, _identity(evaluation, claim.principal).controllers))
    documented.discard(canonical_did(claim.principal))
    evaluation.require(
        Reason.CONTROLLER_MISMATCH,
        STRICT,
        named == enrolled and (not documented or canonical_did(named or "") in documented),
        meta=named,
        enrolment=enrolled,
        document=documented,
    )
