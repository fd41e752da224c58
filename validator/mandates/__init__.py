"""The wire formats of CIP-PR-202: bodies and their roots, meta keys, bundles and party hints.

Everything here is pure. Each parser returns a value or raises `Malformed`.
"""

from validator.mandates.bodies import Cart, Delegation, Instrument, Intent
from validator.mandates.bundle import Bundle, Signature
from validator.mandates.dids import party_hint
from validator.mandates.forms import Malformed
from validator.mandates.meta import AgentMeta
from validator.mandates.times import Timestamp

__all__ = [
    "AgentMeta",
    "Bundle",
    "Cart",
    "Delegation",
    "Instrument",
    "Intent",
    "Malformed",
    "Signature",
    "Timestamp",
    "party_hint",
]
