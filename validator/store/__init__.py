"""What the validator must not forget: enrolments, revocations, verdicts, totals and its offset.

Every write happens in a `Transaction`, and transactions run one after another. The logic is written
once, in SQL that SQLite and PostgreSQL share.
"""

from validator.store.database import StoreError, StoreUnavailable
from validator.store.instruction import Duty, Instruction, Outcome
from validator.store.store import Store
from validator.store.transaction import Transaction
from validator.store.verdicts import StoredVerdict

__all__ = [
    "Duty",
    "Instruction",
    "Outcome",
    "Store",
    "StoreError",
    "StoreUnavailable",
    "StoredVerdict",
    "Transaction",
]
