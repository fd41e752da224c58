"""The token standard's types and choices, with the ids of their official packages.

`v1` is CIP-0056 and `v2` is CIP-0112. A constructor's name is the same in both.
"""

from validator.ledger.standard import v1, v2
from validator.ledger.standard.metadata import (
    ANY_VALUE,
    CONTEXT,
    EXTRA_ARGS,
    METADATA,
    REASON,
    extra_args,
)

__all__ = ["ANY_VALUE", "CONTEXT", "EXTRA_ARGS", "METADATA", "REASON", "extra_args", "v1", "v2"]
