"""For controllers and agents: make keys, sign mandates, and pay under them.

Amounts are whole numbers of the instrument's smallest unit; `to_units` converts `"19.99"`.
"""

from validator.mandates.amounts import from_units, to_units
from validator.wallet.holdings import WalletError
from validator.wallet.keys import Key, Signer
from validator.wallet.mandate import Mandate, Signed, sign_cart, sign_delegation, sign_intent
from validator.wallet.payment import Payment, PaymentState
from validator.wallet.wallet import Wallet

__all__ = [
    "Key",
    "Mandate",
    "Payment",
    "PaymentState",
    "Signed",
    "Signer",
    "Wallet",
    "WalletError",
    "from_units",
    "sign_cart",
    "sign_delegation",
    "sign_intent",
    "to_units",
]
