"""The rules for the bundle.

Each body that the meta names by its root must be present, be well formed and have that root.
"""

from dataclasses import dataclass, field
from typing import TypeVar

from validator.mandates import Bundle, Cart, Delegation, Intent, Malformed, Signature
from validator.mandates.bodies import Body
from validator.mandates.bundle import MAX_BUNDLE_BYTES
from validator.rules.claim import Claim
from validator.rules.evaluation import Evaluation
from validator.rules.inputs import NotFound, TooLarge
from validator.rules.reasons import Reason

B = TypeVar("B", bound=Body)

_CLAUSES = {Delegation.NAME: "§6(b)(ii)", Intent.NAME: "§6(c)(i)", Cart.NAME: "§6(d)(i)"}


@dataclass(slots=True)
class Contents:
    """The parts of a bundle that this verdict needs, and what is wrong with them.

    Faults are kept for later, since the rules for the intent's signer come before theirs.
    """

    bodies: dict[str, Body] = field(default_factory=dict)
    signatures: dict[str, Signature] = field(default_factory=dict)
    missing: str | None = None
    invalid: str | None = None

    def body(self, kind: type[B]) -> B | None:
        body = self.bodies.get(kind.NAME)
        return body if isinstance(body, kind) else None


def roots_called_for(claim: Claim) -> dict[type[Body], bytes]:
    meta = claim.meta
    roots: dict[type[Body], bytes | None] = {
        # Section 6(b) applies only if the meta names a controller, so the CIP otherwise ignores a
        # delegation.
        Delegation: meta.delegation_root if meta.controller_did else None,
        Intent: meta.intent_mandate_root,
        Cart: meta.cart_mandate_root,
    }
    return {kind: root for kind, root in roots.items() if root}


def read_contents(evaluation: Evaluation, claim: Claim) -> Contents:
    data, roots = evaluation.evidence.bundle, roots_called_for(claim)
    if not roots:
        return Contents()
    if isinstance(data, TooLarge):
        return Contents(invalid=f"a bundle has at most {MAX_BUNDLE_BYTES} bytes")
    if data is None or isinstance(data, NotFound):
        return Contents(missing=data.cause if data else "the bundle has not been fetched")
    try:
        bundle = Bundle.parse(data)
    except Malformed as error:
        return Contents(invalid=str(error))

    contents = Contents()
    for kind in roots:
        signed = kind is Delegation or (kind is Intent and not claim.cart_is_approved)
        try:
            if evaluation.strict and signed and (signature := bundle.signature(kind)):
                contents.signatures[kind.NAME] = signature
            contents.bodies[kind.NAME] = bundle.body(kind)
        except Malformed as error:
            contents.invalid = contents.invalid or str(error)
        if not bundle.has(kind):
            contents.missing = f"the bundle has no {kind.NAME}"
    return contents


def check_contents(evaluation: Evaluation, claim: Claim, contents: Contents) -> None:
    if not (roots := roots_called_for(claim)):
        return
    evaluation.require(
        Reason.BODY_MISSING,
        "§6(b), (c), (d)",
        contents.missing is None,
        uri=claim.meta.mandate_uri,
        cause=contents.missing,
    )
    evaluation.require(
        Reason.BODY_INVALID, "§4, §5", contents.invalid is None, cause=contents.invalid
    )
    for kind, root in roots.items():
        hashed = contents.bodies[kind.NAME].root
        evaluation.require(
            Reason.ROOT_MISMATCH, _CLAUSES[kind.NAME], hashed == root, body=hashed, meta=root
        )
