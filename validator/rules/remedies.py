"""What to do about each rejection. Unless it says who, it is for the agent."""

from validator.rules.reasons import Reason

REMEDIES = {
    Reason.IDEMPOTENCY_KEY_CONFLICT: "Use a new key for each new payment.",
    Reason.IDEMPOTENCY_KEY_REPEATED: "Look up the first payment, which the check names.",
    Reason.UNSUPPORTED_INSTRUCTION: "Allocate one fixed amount to one payee, with a deadline.",
    Reason.UNKNOWN_META_KEY: "Remove that key, or correct its spelling.",
    Reason.MALFORMED_META: "Correct the value that the failed check names.",
    Reason.MISSING_META_KEY: "Add the key that the failed check names.",
    Reason.MANDATE_REQUIRED: "Pay with every mandate that the enrolment requires.",
    Reason.INVALID_AMOUNT: "Pay a positive amount with no more decimals than the instrument has.",
    Reason.INSTRUCTION_EXPIRED: (
        "Pay again. If an outage kept the validator from deciding, fix that first."
    ),
    Reason.PRINCIPAL_MISMATCH: "Send from the party that the DID is enrolled with.",
    Reason.PRINCIPAL_NOT_ENROLLED: "Ask the operator to enrol the DID.",
    Reason.DID_METHOD_NOT_ALLOWED: (
        "Use another DID, or ask the operator to add its method to registry.did_methods."
    ),
    Reason.DID_UNRESOLVABLE: "Publish a valid document, on a host that the operator allows.",
    Reason.REVOKED: (
        "The owner can end its pause with `agent resume`, and the operator a suspension with"
        " `resume`. A revocation needs a new mandate or DID."
    ),
    Reason.CONTROLLER_MISMATCH: "Pay under the enrolled controller's delegation.",
    Reason.BODY_MISSING: (
        "Give the bundle to the validator with hand-in, or host it at its mandate_uri."
    ),
    Reason.BODY_INVALID: "Make the bundle again.",
    Reason.ROOT_MISMATCH: "Cite the roots of the bodies that are in the bundle.",
    Reason.DELEGATION_MISMATCH: "Use the delegation that was made for this agent.",
    Reason.DELEGATION_UNAUTHORIZED: (
        "Ask the owner to sign the delegation with a key that its DID lists."
    ),
    Reason.DELEGATION_NOT_IN_FORCE: "Ask the owner for a new delegation.",
    Reason.SCOPE_NOT_ALLOWED: (
        "Ask the owner for a delegation that allows this operation, protocol and chain."
    ),
    Reason.PER_TRANSACTION_EXCEEDED: (
        "Pay less, or ask the owner to raise the limit for one payment."
    ),
    Reason.INTENT_MISMATCH: "Use an intent that was made for this agent.",
    Reason.INTENT_NOT_IN_FORCE: "Ask the owner for a new intent.",
    Reason.INSTRUMENT_MISMATCH: "Pay in the instrument that the mandate and the enrolment name.",
    Reason.CART_INTENT_MISMATCH: "Make the cart under the intent that the payment cites.",
    Reason.COUNTERPARTY_MISMATCH: "Pay the party of the cart's payee.",
    Reason.SIGNATURE_INVALID: "Sign the cart with a key that its issuer's DID lists.",
    Reason.ISSUER_UNAUTHORIZED: "Have the owner or a trusted issuer sign the cart.",
    Reason.INTENT_UNAUTHORIZED: "Have the owner or a trusted issuer sign the intent.",
    Reason.CART_EXPIRED: "Make a new cart.",
    Reason.AMOUNT_MISMATCH: "Pay exactly the cart's total.",
    Reason.OUTSIDE_SPENDING_WINDOW: "Pay within the window.",
    Reason.GRANT_HASH_MISMATCH: (
        "Register the grant again. The operator should find who edited the store."
    ),
    Reason.GRANT_CHAIN_BROKEN: "Register every grant of the chain, beginning with the first.",
    Reason.GRANT_DEPTH_EXCEEDED: "Ask for a grant with a greater max_chain_length.",
    Reason.GRANT_WIDENED: "Make a sub-grant that only narrows its parent.",
    Reason.GRANT_IDENTITY_MISMATCH: "Use a grant that was given to this agent.",
    Reason.GRANT_UNAUTHORIZED: "Ask the agent's owner for a grant.",
    Reason.GRANT_REVOKED: "Ask for a new grant.",
    Reason.GRANT_EXPIRED: "Ask for a new grant.",
    Reason.GRANT_MERCHANT_NOT_ALLOWED: "Ask for a grant that lists this merchant.",
    Reason.GRANT_CURRENCY_NOT_ALLOWED: "Ask for a grant that lists the instrument's ticker.",
    Reason.GRANT_CAP_EXCEEDED: "Pay less, or ask for a grant with a higher cap.",
    Reason.APPROVAL_REQUIRED: "Ask the owner to approve this payment, and then pay again.",
    Reason.NONCE_REPLAYED: "Make a new cart for each payment.",
    Reason.GRANT_NONCE_REPLAYED: "Make a new sub-grant for each payment.",
    Reason.GRANT_PERIOD_EXCEEDED: (
        "Wait until earlier payments leave the period, or ask for a new grant."
    ),
    Reason.DAILY_LIMIT_EXCEEDED: (
        "Wait until earlier payments are a day old, or ask the owner to raise the limit."
    ),
    Reason.INTENT_BUDGET_EXCEEDED: "Ask the owner for a new intent.",
    Reason.ISSUER_KEY_LIMIT_EXCEEDED: (
        "Wait, or ask the operator to raise registry.issuer_key_limit."
    ),
}
