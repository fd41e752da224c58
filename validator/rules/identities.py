"""The rules for the DIDs behind a payment: allowed, known, not revoked, and rightly related."""

from validator.mandates import Intent, Signature
from validator.mandates.dids import canonical_did, did_method
from validator.rules.claim import Claim
from validator.rules.contents import Contents, roots_called_for
from validator.rules.evaluation import STRICT, Hearing
from validator.rules.inputs import Identity, NotFound
from validator.rules.reasons import Reason
from validator.rules.verdict import Wanted


def check_identities(hearing: Hearing, claim: Claim, contents: Contents) -> Wanted | None:
    """Says what is wanted if the evidence does not reach far enough for these rules."""
    dids = _dids_to_resolve(hearing, claim, contents)
    allowed = hearing.policy.did_methods
    refused = {did for did in dids if did_method(did) not in allowed}
    hearing.require(
        Reason.DID_METHOD_NOT_ALLOWED, "Security", not refused, refused=refused, allowed=allowed
    )

    evidence = hearing.evidence
    unresolved = frozenset(map(canonical_did, dids)).difference(evidence.identities)
    lacks_bundle = evidence.bundle is None and bool(roots_called_for(claim))
    if unresolved or lacks_bundle:
        return Wanted(unresolved, lacks_bundle)

    for did in dids:
        if isinstance(answer := evidence.identities[canonical_did(did)], NotFound):
            raise hearing.refuse(Reason.DID_UNRESOLVABLE, "F1", did=did, cause=answer.cause)
    hearing.require(Reason.DID_UNRESOLVABLE, "F1", True, resolved=dids)
    _check_revocation(hearing, claim, dids)
    if hearing.strict:
        _check_controller(hearing, claim)
    return None


def check_revocation(hearing: Hearing, claim: Claim, contents: Contents) -> None:
    _check_revocation(hearing, claim, _dids_to_resolve(hearing, claim, contents))


def _check_revocation(hearing: Hearing, claim: Claim, dids: list[str]) -> None:
    revoked = {did for did in dids if not is_active(hearing, did)}
    if hearing.evidence.revocations:
        revoked |= _revoked_here(hearing, claim, dids)
    hearing.require(Reason.REVOKED, "Security", not revoked, revoked=revoked)


def _revoked_here(hearing: Hearing, claim: Claim, dids: list[str]) -> set[str]:
    meta, authorities = claim.meta, claim.authorities
    # The enrolled controller counts too, or leaving it out of the meta would shed its word.
    enrolled = claim.enrolment.controller if claim.enrolment else None
    if claim.enrolment:
        authorities |= hearing.authorities(claim.principal, enrolled)
    roots = meta.delegation_root, meta.intent_mandate_root, meta.cart_mandate_root
    subjects = [*dids, *filter(None, [meta.controller_did, enrolled])]
    subjects += [root.hex() for root in roots if root]
    return hearing.revoked_among(subjects, authorities)


def is_active(hearing: Hearing, did: str) -> bool:
    return _identity(hearing, did).active


def verifying_key(hearing: Hearing, signature: Signature, root: bytes) -> bytes | None:
    return signature.verifying_key(root, _identity(hearing, signature.signer).signing_keys)


def _identity(hearing: Hearing, did: str) -> Identity:
    """A DID that was not resolved has no keys, so it can have signed nothing."""
    answer = hearing.evidence.identities.get(canonical_did(did))
    return answer if isinstance(answer, Identity) else Identity()


def _dids_to_resolve(hearing: Hearing, claim: Claim, contents: Contents) -> list[str]:
    signatures = claim.cart_signature, contents.signatures.get(Intent.NAME)
    dids = [claim.principal, *(signature.signer for signature in signatures if signature)]
    if hearing.strict and claim.meta.controller_did:
        dids.append(claim.meta.controller_did)
    return list(dict.fromkeys(dids))


def _check_controller(hearing: Hearing, claim: Claim) -> None:
    """Otherwise an agent could name no controller, or one that it made up."""
    named = claim.meta.controller_did
    enrolled = claim.enrolment.controller if claim.enrolment else None
    documented = set(map(canonical_did, _identity(hearing, claim.principal).controllers))
    documented.discard(canonical_did(claim.principal))
    hearing.require(
        Reason.CONTROLLER_MISMATCH,
        STRICT,
        named == enrolled and (not documented or canonical_did(named or "") in documented),
        meta=named,
        enrolment=enrolled,
        document=documented,
    )
