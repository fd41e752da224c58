"""The buyer's side: a scheme for the x402 SDK, and an httpx transport that pays."""

from validator.x402.buyer.purchases import StillPayable
from validator.x402.buyer.scheme import AlreadyPaid, MandateClientScheme, PaymentDeclined, Purchase

__all__ = ["AlreadyPaid", "MandateClientScheme", "PaymentDeclined", "Purchase", "StillPayable"]
