"""The rules for what the mandates say: CIP-PR-202 section 6(b) to (e), and the gaps between."""

from validator.mandates import Cart, Delegation, Intent, Signature
from validator.mandates.dids import PARTY_DID_PREFIX, did_for_party
from validator.mandates.meta import X402_PAYMENT
from validator.rules.claim import Claim
from validator.rules.evaluation import STRICT, Evaluation
from validator.rules.identities import verifying_key
from validator.rules.inputs import Requirement
from validator.rules.reasons import Reason


def check_delegation(
    evaluation: Evaluation,
    claim: Claim,
    delegation: Delegation,
    signature: Signature | None,
    amount: int,
) -> None:
    named = delegation.principal_did, delegation.controller_did
    claimed = claim.principal, claim.meta.controller_did
    evaluation.require(
        Reason.DELEGATION_MISMATCH, "§6(b)(iii)", named == claimed, delegation=named, meta=claimed
    )
    if evaluation.strict:
        # In the CIP nobody signs a delegation, so an agent could write its own.
        signers = frozenset({delegation.controller_did})
        _require_signed(evaluation, Reason.DELEGATION_UNAUTHORIZED, delegation, signature, signers)
    evaluation.require_window(
        Reason.DELEGATION_NOT_IN_FORCE,
        "§6(b)(iv), F2",
        delegation.time_bound_start,
        delegation.time_bound_end,
    )
    if evaluation.strict:
        for used, allowed in (
            (evaluation.transfer.operation, delegation.operations),
            (_protocol(evaluation, claim), delegation.allowed_payment_protocols),
            (evaluation.policy.chain, delegation.allowed_chains),
        ):
            evaluation.require(
                Reason.SCOPE_NOT_ALLOWED, STRICT, used in allowed, used=used, allowed=allowed
            )
    evaluation.require(
        Reason.PER_TRANSACTION_EXCEEDED,
        "§6(b)(v), F3",
        amount <= delegation.max_per_transaction,
        amount=amount,
        limit=delegation.max_per_transaction,
    )


def check_approval(
    evaluation: Evaluation, claim: Claim, delegation: Delegation, amount: int
) -> None:
    """The rules for carts have checked the approval's signature, payee, amount and expiry.

    This comes after the other terms, so that nobody is asked to approve what they refuse anyway.
    """
    if (threshold := delegation.approve_over) is not None:
        evaluation.require(
            Reason.APPROVAL_REQUIRED,
            STRICT,
            amount <= threshold or _cites_approval(claim, delegation),
            amount=amount,
            limit=threshold,
            issuer=claim.meta.mandate_issuer,
        )


def _cites_approval(claim: Claim, delegation: Delegation | None) -> bool:
    """Whether the delegation asks for approvals, and its controller is the cart's issuer."""
    if not delegation or delegation.approve_over is None or not claim.cart_signature:
        return False
    return claim.cart_signature.signer == delegation.controller_did


def _protocol(evaluation: Evaluation, claim: Claim) -> str:
    if X402_PAYMENT in evaluation.transfer.meta:
        return "x402"
    return "ap2" if claim.meta.intent_mandate_root else "direct"


def check_intent(evaluation: Evaluation, claim: Claim, intent: Intent) -> None:
    if evaluation.strict:
        evaluation.require(
            Reason.INTENT_MISMATCH,
            STRICT,
            intent.principal_did == claim.principal,
            intent=intent.principal_did,
            meta=claim.principal,
        )
    evaluation.require_window(
        Reason.INTENT_NOT_IN_FORCE, "§6(c)(ii)", intent.valid_from, intent.valid_until
    )


def check_instrument(
    evaluation: Evaluation, claim: Claim, intent: Intent | None, cart: Cart | None
) -> None:
    instrument = evaluation.transfer.instrument
    actual = evaluation.policy.instrument_id_hash or instrument.id_hash
    for clause, body in ("§6(c)(iv)", intent), ("§5.2", cart):
        if body:
            named = body.instrument_id_hash
            evaluation.require(
                Reason.INSTRUMENT_MISMATCH, clause, named == actual, mandate=named, transfer=actual
            )
    # A delegation names no instrument, so only the enrolment can say what its ceilings are in.
    if evaluation.strict and claim.enrolment and (pinned := claim.enrolment.instrument):
        evaluation.require(
            Reason.INSTRUMENT_MISMATCH,
            STRICT,
            pinned == instrument,
            enrolment=pinned,
            transfer=instrument,
        )


def check_cart_origin(
    evaluation: Evaluation, claim: Claim, cart: Cart, delegation: Delegation | None
) -> bytes:
    """Returns the key that signed the cart."""
    meta, receiver, payee = claim.meta, evaluation.transfer.receiver, cart.counterparty_did
    may_name_party = evaluation.strict and _cites_approval(claim, delegation)
    if may_name_party and payee.startswith(PARTY_DID_PREFIX):
        is_payee = payee == did_for_party(receiver)
    else:
        is_payee = evaluation.is_party_of(payee, receiver)
    evaluation.require(
        Reason.CART_INTENT_MISMATCH,
        "§6(d)(ii)",
        cart.intent_mandate_root == meta.intent_mandate_root,
        cart=cart.intent_mandate_root,
        meta=meta.intent_mandate_root,
    )
    evaluation.require(
        Reason.COUNTERPARTY_MISMATCH,
        "§6(d)(iii), F9",
        is_payee,
        counterparty=payee,
        receiver=receiver,
    )
    signature, issuer = claim.cart_signature, meta.mandate_issuer
    if not signature or not (key := verifying_key(evaluation, signature, cart.root)):
        raise evaluation.refuse(Reason.SIGNATURE_INVALID, "§6(d)(iv), F8", issuer=issuer)
    evaluation.require(Reason.SIGNATURE_INVALID, "§6(d)(iv), F8", True, issuer=issuer, key=key)
    if evaluation.strict:
        # The CIP takes any issuer, and an agent can make a did:key at will.
        issuers = claim.authorities
        if claim.enrolment and Requirement.APPROVED_CART not in claim.enrolment.requires:
            issuers |= {claim.principal}
        evaluation.require(
            Reason.ISSUER_UNAUTHORIZED, STRICT, issuer in issuers, issuer=issuer, allowed=issuers
        )
    return key


def check_intent_origin(
    evaluation: Evaluation, claim: Claim, intent: Intent, signature: Signature | None
) -> None:
    """Check who signed the intent, since an agent could otherwise write itself a fresh budget."""
    if claim.cart_is_approved:
        evaluation.require(
            Reason.INTENT_UNAUTHORIZED, STRICT, True, signer=claim.meta.mandate_issuer
        )
    else:
        _require_signed(
            evaluation, Reason.INTENT_UNAUTHORIZED, intent, signature, claim.authorities
        )


def check_cart(evaluation: Evaluation, cart: Cart, amount: int) -> None:
    evaluation.require_window(Reason.CART_EXPIRED, "§6(d)(v), F6", None, cart.expires_at)
    evaluation.require(
        Reason.AMOUNT_MISMATCH,
        "§6(e)",
        cart.total_amount == amount,
        cart=cart.total_amount,
        amount=amount,
    )


def _require_signed(
    evaluation: Evaluation,
    reason: Reason,
    body: Delegation | Intent,
    signature: Signature | None,
    signers: frozenset[str],
) -> None:
    key = None
    if signature and signature.signer in signers:
        key = verifying_key(evaluation, signature, body.root)
    signer = signature.signer if signature else None
    evaluation.require(reason, STRICT, key is not None, signer=signer, allowed=signers, key=key)
