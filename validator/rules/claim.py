"""The first rules: what the meta claims must be well formed, complete and the sender's to claim.

They need nothing from the network, so a stranger cannot make the validator fetch anything.
"""

from dataclasses import dataclass

from validator.mandates import AgentMeta, Malformed, Signature, party_hint
from validator.mandates.amounts import to_units
from validator.mandates.meta import GRANT, unknown_key
from validator.rules.evaluation import STRICT, Evaluation
from validator.rules.inputs import Enrolment, Requirement
from validator.rules.reasons import Reason


@dataclass(slots=True)
class Claim:
    meta: AgentMeta
    principal: str
    enrolment: Enrolment | None
    authorities: frozenset[str]
    cart_signature: Signature | None

    @property
    def cart_is_approved(self) -> bool:
        """Whether the cart is said to be signed by an authority, and so vouches for its intent."""
        return bool(self.cart_signature) and self.meta.mandate_issuer in self.authorities


def read_claim(evaluation: Evaluation) -> Claim:
    """Section 3: the keys and their forms."""
    evaluation.require_supported()
    unknown = unknown_key(evaluation.transfer.meta)
    evaluation.require(Reason.UNKNOWN_META_KEY, "§3", unknown is None, unknown=unknown)
    try:
        meta = AgentMeta.parse(evaluation.transfer.meta)
    except Malformed as error:
        raise evaluation.refuse(Reason.MALFORMED_META, "§3", cause=error) from None
    evaluation.require(Reason.MALFORMED_META, "§3", True)
    if not (principal := meta.principal_did):
        raise evaluation.refuse(Reason.MISSING_META_KEY, "§3", missing=["principal_did"])
    authorities = evaluation.authorities(principal, meta.controller_did)
    signature = None
    if meta.cart_mandate_root and meta.mandate_issuer and meta.mandate_signature:
        signature = Signature(meta.mandate_issuer, meta.mandate_signature)
    return Claim(meta, principal, evaluation.enrolments.get(principal), authorities, signature)


_COMPANIONS = {
    "controller_did": ["delegation_root"],
    "cart_mandate_root": ["intent_mandate_root", "mandate_issuer", "mandate_signature"],
}
_STRICT_COMPANIONS = {
    "cart_mandate_root": ["spending_window_start", "spending_window_end"],
    "intent_mandate_root": ["mandate_uri"],
    "delegation_root": ["controller_did"],
    "mandate_signature": ["cart_mandate_root"],
}


def check_claim(evaluation: Evaluation, claim: Claim) -> int:
    """Returns the amount, in units."""
    transfer, meta, enrolment = evaluation.transfer, claim.meta, claim.enrolment
    _require_companions(evaluation, "§3, §6(b), (d)", meta, _COMPANIONS)
    if evaluation.strict:
        _require_companions(evaluation, STRICT, meta, _STRICT_COMPANIONS)
    if evaluation.strict and enrolment:
        present = {
            Requirement.INTENT: meta.intent_mandate_root,
            Requirement.CART: meta.cart_mandate_root,
            Requirement.APPROVED_CART: meta.cart_mandate_root,
            Requirement.GRANT: GRANT in transfer.meta,
        }
        absent = {each for each in enrolment.requires if not present.get(each)}
        evaluation.require(
            Reason.MANDATE_REQUIRED, STRICT, not absent, requires=enrolment.requires, absent=absent
        )

    try:
        amount = to_units(transfer.amount, evaluation.policy.decimals)
    except Malformed as error:
        raise evaluation.refuse(Reason.INVALID_AMOUNT, "§4", cause=error) from None
    evaluation.require(
        Reason.INVALID_AMOUNT, "§4", amount > 0, amount=transfer.amount, units=amount
    )
    evaluation.require_unexpired()

    evaluation.require(
        Reason.PRINCIPAL_MISMATCH,
        "§6(a)",
        transfer.signed_by_sender and evaluation.is_party_of(claim.principal, transfer.sender),
        sender=transfer.sender,
        signed_by_sender=transfer.signed_by_sender,
        principal_party=enrolment.party if enrolment else party_hint(claim.principal),
    )
    if evaluation.strict:
        evaluation.require(
            Reason.PRINCIPAL_NOT_ENROLLED, STRICT, enrolment is not None, principal=claim.principal
        )
    return amount


def _require_companions(
    evaluation: Evaluation, clause: str, meta: AgentMeta, companions: dict[str, list[str]]
) -> None:
    missing = [
        companion
        for key, needed in companions.items()
        if getattr(meta, key)
        for companion in needed
        if not getattr(meta, companion)
    ]
    evaluation.require(Reason.MISSING_META_KEY, clause, not missing, missing=missing)
