"""Why an instruction is rejected. The codes are a public contract."""

from enum import StrEnum
from typing import Self


class Reason(StrEnum):
    """In order of precedence: a verdict gives the first reason that applies."""

    sentence: str
    """Goes on the ledger, where the receiver may read it, so it holds no limit or total."""

    def __new__(cls, code: str, sentence: str = "") -> Self:
        reason = str.__new__(cls, code)
        reason._value_, reason.sentence = code, sentence
        return reason

    IDEMPOTENCY_KEY_CONFLICT = (
        "idempotency_key_conflict",
        "the sender has used the idempotency key for a payment with other terms",
    )
    IDEMPOTENCY_KEY_REPEATED = (
        "idempotency_key_repeated",
        "the payment repeats an earlier one, whose result stands",
    )
    UNSUPPORTED_INSTRUCTION = (
        "unsupported_instruction",
        "the instruction's amount or payee is not fixed",
    )
    UNKNOWN_META_KEY = "unknown_meta_key", "the meta has an agent key that is not one of the ten"
    MALFORMED_META = "malformed_meta", "a value in the meta is not of its form"
    MISSING_META_KEY = "missing_meta_key", "the meta lacks a key that its other keys call for"
    MANDATE_REQUIRED = "mandate_required", "the sender may only pay under a mandate"
    INVALID_AMOUNT = "invalid_amount", "the amount is not a positive number of whole units"
    INSTRUCTION_EXPIRED = "instruction_expired", "the instruction's time has run out"
    PRINCIPAL_MISMATCH = "principal_mismatch", "the principal's party did not send the instruction"
    PRINCIPAL_NOT_ENROLLED = (
        "principal_not_enrolled",
        "the sender is not enrolled with this registry",
    )
    DID_METHOD_NOT_ALLOWED = (
        "did_method_not_allowed",
        "this registry does not accept a DID's method",
    )
    DID_UNRESOLVABLE = "did_unresolvable", "a DID is unknown, or its document is invalid"
    REVOKED = "revoked", "an identity or a mandate is revoked or suspended"
    CONTROLLER_MISMATCH = "controller_mismatch", "the meta does not name the principal's controller"
    BODY_MISSING = "body_missing", "a mandate's body was not found"
    BODY_INVALID = "body_invalid", "the bundle or a mandate's body is malformed"
    ROOT_MISMATCH = "root_mismatch", "a mandate's body does not hash to its root"
    DELEGATION_MISMATCH = (
        "delegation_mismatch",
        "the delegation names another principal or controller",
    )
    DELEGATION_UNAUTHORIZED = (
        "delegation_unauthorized",
        "the controller has not signed the delegation",
    )
    DELEGATION_NOT_IN_FORCE = "delegation_not_in_force", "the delegation has ended or has not begun"
    SCOPE_NOT_ALLOWED = (
        "scope_not_allowed",
        "the delegation does not allow this operation, protocol or chain",
    )
    PER_TRANSACTION_EXCEEDED = (
        "per_transaction_exceeded",
        "the amount is over the limit for one payment",
    )
    INTENT_MISMATCH = "intent_mismatch", "the intent names another principal"
    INTENT_NOT_IN_FORCE = "intent_not_in_force", "the intent has ended or has not begun"
    INSTRUMENT_MISMATCH = "instrument_mismatch", "the mandate is for another instrument"
    CART_INTENT_MISMATCH = "cart_intent_mismatch", "the cart belongs to another intent"
    COUNTERPARTY_MISMATCH = (
        "counterparty_mismatch",
        "the receiver is not the payee that the cart names",
    )
    SIGNATURE_INVALID = "signature_invalid", "the cart's signature is not its issuer's"
    ISSUER_UNAUTHORIZED = "issuer_unauthorized", "the cart's issuer may not approve this payment"
    INTENT_UNAUTHORIZED = "intent_unauthorized", "no authority has signed the intent or its cart"
    CART_EXPIRED = "cart_expired", "the cart has expired"
    AMOUNT_MISMATCH = "amount_mismatch", "the amount is not the cart's total"
    OUTSIDE_SPENDING_WINDOW = (
        "outside_spending_window",
        "the spending window has closed or has not opened",
    )
    GRANT_HASH_MISMATCH = (
        "grant_hash_mismatch",
        "a grant does not have the hash that it is cited by",
    )
    GRANT_CHAIN_BROKEN = "grant_chain_broken", "the grant or one of its ancestors is not registered"
    GRANT_DEPTH_EXCEEDED = (
        "grant_depth_exceeded",
        "the chain of grants is longer than its root allows",
    )
    GRANT_WIDENED = "grant_widened", "a sub-grant allows what its parent does not"
    GRANT_IDENTITY_MISMATCH = "grant_identity_mismatch", "the grant is for another agent"
    GRANT_UNAUTHORIZED = "grant_unauthorized", "a grant is not signed by someone who may give it"
    GRANT_REVOKED = "grant_revoked", "the grant or one of its ancestors is revoked"
    GRANT_EXPIRED = "grant_expired", "the grant has expired"
    GRANT_MERCHANT_NOT_ALLOWED = (
        "grant_merchant_not_allowed",
        "the grant does not list the receiver",
    )
    GRANT_CURRENCY_NOT_ALLOWED = (
        "grant_currency_not_allowed",
        "the grant does not list the currency",
    )
    GRANT_CAP_EXCEEDED = "grant_cap_exceeded", "the amount is over a grant's cap for one payment"
    APPROVAL_REQUIRED = "approval_required", "the amount needs the controller's approval"
    NONCE_REPLAYED = "nonce_replayed", "the cart has been used before"
    GRANT_NONCE_REPLAYED = "grant_nonce_replayed", "the grant has been used before"
    GRANT_PERIOD_EXCEEDED = (
        "grant_period_exceeded",
        "the payment would pass a grant's cap for its period",
    )
    DAILY_LIMIT_EXCEEDED = "daily_limit_exceeded", "the payment would pass the limit for 24 hours"
    INTENT_BUDGET_EXCEEDED = "intent_budget_exceeded", "the payment would pass the intent's budget"
    ISSUER_KEY_LIMIT_EXCEEDED = (
        "issuer_key_limit_exceeded",
        "the payment would pass the limit for its issuer's key",
    )
