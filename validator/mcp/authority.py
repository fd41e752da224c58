"""All that a model may do through the server."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from validator.names import Identity
from validator.wallet import GrantChain, Mandate


@dataclass(frozen=True)
class Authority:
    mandate: Mandate
    grant: GrantChain
    origins: Sequence[str]
    unsigned_origins: Sequence[str] = ()
    """These may be fetched too, and need not sign their challenges."""
    payees: Mapping[str, Identity] = field(default_factory=dict)
    """The owner's names for merchants that the grant lists."""
