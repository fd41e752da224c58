"""Canton's Ledger API v2 over gRPC, and the token standard as seen through it.

`Ledger` is the connection. `views`, `updates` and `decisions` use only the standard's interfaces,
so they serve any token. `ReferenceToken` alone knows templates, and the certifier does not use it.
"""

from validator.ledger.client import Ledger
from validator.ledger.errors import LedgerError
from validator.ledger.reference_token import ReferenceToken
from validator.ledger.settings import LedgerSettings

__all__ = ["Ledger", "LedgerError", "LedgerSettings", "ReferenceToken"]
