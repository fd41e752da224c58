"""The validator's side: it verifies held payments, orders them settled, and issues receipts."""

from validator.x402.facilitator.service import Facilitator

__all__ = ["Facilitator"]
