"""Receipts: the facilitator's signed word that a payment settled, which verifies offline."""

from validator.x402.receipts.formats import CLASSICAL, HYBRID, STARK, VAUBAN, issue
from validator.x402.receipts.report import InvalidReceipt, Report, UnprovenReceipt
from validator.x402.receipts.verify import verify_receipt

__all__ = [
    "CLASSICAL",
    "HYBRID",
    "STARK",
    "VAUBAN",
    "InvalidReceipt",
    "Report",
    "UnprovenReceipt",
    "issue",
    "verify_receipt",
]
