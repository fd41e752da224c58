"""DID documents and bundles, fetched safely from places that a payment's sender chooses.

A call returns what was asked for, raises `Unresolvable` for a definite no, or raises `Unavailable`
if it cannot tell. This package knows nothing of the validator.
"""

import sys

from resolvers import concurrency
from resolvers.documents import Document
from resolvers.errors import Oversized, Unavailable, Unresolvable
from resolvers.resolver import Resolver
from resolvers.settings import ResolverSettings

__all__ = ["Document", "Oversized", "Resolver", "ResolverSettings", "Unavailable", "Unresolvable"]

# This keeps the module's released path working. This package cannot use the validator's table of
# aliases.
flights = sys.modules[f"{__name__}.flights"] = concurrency
