"""DID documents and bundles, fetched safely from places that a payment's sender chooses.

A call returns what was asked for, raises `Unresolvable` for a definite no, or raises `Unavailable`
if it cannot tell. This package knows nothing of the validator.
"""

from resolvers.documents import Document
from resolvers.errors import Oversized, Unavailable, Unresolvable
from resolvers.resolver import Resolver
from resolvers.settings import ResolverSettings

__all__ = ["Document", "Oversized", "Resolver", "ResolverSettings", "Unavailable", "Unresolvable"]
