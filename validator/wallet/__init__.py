"""For agents and their owners: make keys, sign mandates, and pay under them.

Amounts are whole numbers of the instrument's smallest unit. `to_units` converts a decimal such as
`"19.99"` to such a number.
"""

from validator.mandates.amounts import from_units, to_units
from validator.mandates.grants import GrantChain
from validator.wallet.client import ValidatorClient
from validator.wallet.errors import (
    ApprovalDeclined,
    ApprovalPending,
    IdempotencyConflict,
    OutcomeUnknown,
    ValidatorError,
    WalletError,
)
from validator.wallet.grants import issue_grant, narrow_grant
from validator.wallet.holdings import Account
from validator.wallet.key_files import load_key, save_key
from validator.wallet.keys import Key, Signer, did_document, prove_party
from validator.wallet.mandate import Mandate, Signed, make_cart, make_delegation, make_intent, sign
from validator.wallet.payment import Payment, PaymentState
from validator.wallet.wallet import Wallet

__all__ = [
    "Account",
    "ApprovalDeclined",
    "ApprovalPending",
    "GrantChain",
    "IdempotencyConflict",
    "Key",
    "Mandate",
    "OutcomeUnknown",
    "Payment",
    "PaymentState",
    "Signed",
    "Signer",
    "ValidatorClient",
    "ValidatorError",
    "Wallet",
    "WalletError",
    "did_document",
    "from_units",
    "issue_grant",
    "load_key",
    "make_cart",
    "make_delegation",
    "make_intent",
    "narrow_grant",
    "prove_party",
    "save_key",
    "sign",
    "to_units",
]
