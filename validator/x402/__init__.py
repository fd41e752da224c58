"""Buying and selling over HTTP with x402, under a mandate. It needs the `x402` extra.

A merchant adds `PaymentMiddleware`, and an agent gives `PayingTransport` to its httpx client. The
two schemes and `MerchantAuth` plug into the x402 SDK's own middleware and clients instead.
"""

from validator.x402.buyer.scheme import AlreadyPaid, MandateClientScheme, PaymentDeclined
from validator.x402.buyer.transport import PayingTransport, opening_of, receipt_of, refusal_of
from validator.x402.cross_check import cross_check
from validator.x402.merchant.middleware import PaymentMiddleware
from validator.x402.merchant.scheme import MandateServerScheme, MerchantAuth
from validator.x402.message_signatures.verifier import SignaturePolicy
from validator.x402.receipts import InvalidReceipt, verify_receipt
from validator.x402.receipts.saving import complete_receipt

__all__ = [
    "AlreadyPaid",
    "InvalidReceipt",
    "MandateClientScheme",
    "MandateServerScheme",
    "MerchantAuth",
    "PayingTransport",
    "PaymentDeclined",
    "PaymentMiddleware",
    "SignaturePolicy",
    "complete_receipt",
    "cross_check",
    "opening_of",
    "receipt_of",
    "refusal_of",
    "verify_receipt",
]
