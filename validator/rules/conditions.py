"""When each reason applies, in words, for the manual's table of reasons."""

from typing import NamedTuple

from validator.rules.reasons import Reason


class Condition(NamedTuple):
    clause: str
    """The CIP's clause, or with `grant` the delegation draft's. **S** marks a strict-only rule."""
    text: str


CONDITIONS = {
    Reason.IDEMPOTENCY_KEY_CONFLICT: Condition(
        "", "The sender has used this idempotency key for an earlier payment with other terms."
    ),
    Reason.IDEMPOTENCY_KEY_REPEATED: Condition(
        "", "The sender has used this idempotency key for an earlier payment with the same terms."
    ),
    Reason.UNSUPPORTED_INSTRUCTION: Condition(
        "",
        "An allocation has no deadline, pays through several legs, funds later iterations, or"
        " has agent keys outside its paying leg.",
    ),
    Reason.UNKNOWN_META_KEY: Condition(
        "§3",
        "A meta key starts with `tenzro.network/agent.`, but is not one of the CIP's ten keys.",
    ),
    Reason.MALFORMED_META: Condition(
        "§3", "A value in the meta does not have the form that docs/reference/formats.md gives."
    ),
    Reason.MISSING_META_KEY: Condition(
        "§3, §6(b)(i), (d)",
        "The meta names no principal, has a controller without a delegation root, or has a cart"
        " without its intent, issuer or signature. In the strict profile, it also applies if the"
        " meta has a cart without both window keys, an intent without a URI, a delegation without"
        " a controller, or a signature without a cart.",
    ),
    Reason.MANDATE_REQUIRED: Condition(
        "**S**", "The meta lacks a mandate that the sender's enrolment requires."
    ),
    Reason.INVALID_AMOUNT: Condition(
        "", "The amount is not a positive whole number of smallest units."
    ),
    Reason.INSTRUCTION_EXPIRED: Condition(
        "", "The transfer's deadline, `executeBefore`, has been reached."
    ),
    Reason.PRINCIPAL_MISMATCH: Condition(
        "§6(a)", "The transfer was not sent and signed by the principal's party."
    ),
    Reason.PRINCIPAL_NOT_ENROLLED: Condition(
        "**S**", "The principal is not enrolled with this validator."
    ),
    Reason.DID_METHOD_NOT_ALLOWED: Condition(
        "Security", "A DID that must be resolved uses a method that the operator has not allowed."
    ),
    Reason.DID_UNRESOLVABLE: Condition(
        "F1", "A DID that must be resolved does not exist, or has no valid document."
    ),
    Reason.REVOKED: Condition(
        "Security",
        "A DID that must be resolved, the controller or a mandate is revoked, suspended or"
        " deactivated.",
    ),
    Reason.CONTROLLER_MISMATCH: Condition(
        "**S**",
        "The controller in the meta is not the enrolled controller, or the principal's DID"
        " document does not name it.",
    ),
    Reason.BODY_MISSING: Condition(
        "§6(b)(ii), (c)(i), (d)(i)", "The meta cites a mandate whose body cannot be found."
    ),
    Reason.BODY_INVALID: Condition(
        "§4, §5",
        "The bundle, or a body or signature that the verdict needs, is malformed or too large.",
    ),
    Reason.ROOT_MISMATCH: Condition(
        "§6(b)(ii), (c)(i), (d)(i)",
        "A mandate's body does not hash to the root that the meta cites.",
    ),
    Reason.DELEGATION_MISMATCH: Condition(
        "§6(b)(iii)", "The delegation names another principal or another controller."
    ),
    Reason.DELEGATION_UNAUTHORIZED: Condition(
        "**S**", "The delegation lacks its controller's signature."
    ),
    Reason.DELEGATION_NOT_IN_FORCE: Condition(
        "§6(b)(iv), F2", "The delegation has not begun, or has ended."
    ),
    Reason.SCOPE_NOT_ALLOWED: Condition(
        "**S**", "The delegation does not list the payment's operation, protocol or chain."
    ),
    Reason.PER_TRANSACTION_EXCEEDED: Condition(
        "§6(b)(v), F3", "The amount exceeds the delegation's `max_per_transaction`."
    ),
    Reason.INTENT_MISMATCH: Condition("**S**", "The intent was made for another principal."),
    Reason.INTENT_NOT_IN_FORCE: Condition("§6(c)(ii)", "The intent has not begun, or has ended."),
    Reason.INSTRUMENT_MISMATCH: Condition(
        "§6(c)(iv), §5.2",
        "The intent or the cart is for another instrument. In the strict profile, it also applies"
        " if the enrolment is for another instrument.",
    ),
    Reason.CART_INTENT_MISMATCH: Condition("§6(d)(ii)", "The cart was made under another intent."),
    Reason.COUNTERPARTY_MISMATCH: Condition(
        "§6(d)(iii), F9", "The receiver is not the party of the payee that the cart names."
    ),
    Reason.SIGNATURE_INVALID: Condition(
        "§6(d)(iv), F8", "The cart was not signed by any of its issuer's keys."
    ),
    Reason.ISSUER_UNAUTHORIZED: Condition(
        "**S**",
        "The cart's issuer is not an authority. The principal may also issue its own carts,"
        " unless its enrolment requires `approved_cart`.",
    ),
    Reason.INTENT_UNAUTHORIZED: Condition(
        "**S**", "Neither the intent nor the cart was signed by an authority."
    ),
    Reason.CART_EXPIRED: Condition("§6(d)(v), F6", "The cart's `expires_at` has been reached."),
    Reason.AMOUNT_MISMATCH: Condition("§6(e)", "The amount differs from the cart's total."),
    Reason.OUTSIDE_SPENDING_WINDOW: Condition(
        "**S**", "The time is outside the spending window in the meta."
    ),
    Reason.GRANT_HASH_MISMATCH: Condition(
        "grant §8.2", "A stored grant no longer matches the hash under which it was registered."
    ),
    Reason.GRANT_CHAIN_BROKEN: Condition(
        "grant §8.4", "The cited grant, or a grant from which it descends, is not registered."
    ),
    Reason.GRANT_DEPTH_EXCEEDED: Condition(
        "grant §5.4", "A sub-grant's `max_chain_length` is not one less than its parent's."
    ),
    Reason.GRANT_WIDENED: Condition(
        "grant §5.4",
        "A sub-grant allows something that its parent does not, or repeats the nonce of a grant"
        " from which it descends.",
    ),
    Reason.GRANT_IDENTITY_MISMATCH: Condition(
        "grant §5.1", "The grant was given to someone other than the principal."
    ),
    Reason.GRANT_UNAUTHORIZED: Condition(
        "grant §8.1",
        "The first grant of the chain was not given by an authority, or a grant's signature is"
        " invalid.",
    ),
    Reason.GRANT_REVOKED: Condition(
        "grant §5.3", "A grant of the chain is revoked, or the DID that gave it is."
    ),
    Reason.GRANT_EXPIRED: Condition("grant B", "The grant's `expires_at` has been reached."),
    Reason.GRANT_MERCHANT_NOT_ALLOWED: Condition(
        "grant §4.1", "The grant does not list the receiver."
    ),
    Reason.GRANT_CURRENCY_NOT_ALLOWED: Condition(
        "grant §4.1", "The grant does not list the instrument's ticker."
    ),
    Reason.GRANT_CAP_EXCEEDED: Condition(
        "grant §4.1", "The amount exceeds the grant's `cap_per_tx`."
    ),
    Reason.APPROVAL_REQUIRED: Condition(
        "**S**",
        "The amount exceeds the delegation's threshold for approvals, and the payment has no"
        " cart that the controller issued.",
    ),
    Reason.NONCE_REPLAYED: Condition(
        "§6(d)(vi), F7",
        "An earlier transfer with this cart's nonce was certified, whether or not it settled.",
    ),
    Reason.GRANT_NONCE_REPLAYED: Condition(
        "grant §5.2", "Another payment has already used the grant's nonce."
    ),
    Reason.GRANT_PERIOD_EXCEEDED: Condition(
        "grant §4.1",
        "With this payment, the spending under a grant of the chain would exceed its"
        " `cap_per_period`.",
    ),
    Reason.DAILY_LIMIT_EXCEEDED: Condition(
        "§6(b)(vi), F4",
        "With this payment, the principal's spending in 24 hours would exceed `max_daily_spend`.",
    ),
    Reason.INTENT_BUDGET_EXCEEDED: Condition(
        "§6(c)(iii), F5",
        "With this payment, the spending under the intent would exceed `max_amount`.",
    ),
    Reason.ISSUER_KEY_LIMIT_EXCEEDED: Condition(
        "Security",
        "With this payment, the total of the carts that one key has signed would exceed the"
        " operator's limit.",
    ),
}
