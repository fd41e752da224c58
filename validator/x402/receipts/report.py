"""What verifying a receipt gives."""

from dataclasses import dataclass, field
from typing import Any


class InvalidReceipt(Exception):
    """The receipt is malformed, or a signature or a digest in it does not hold."""


@dataclass
class Report:
    receipt_format: str
    core: dict[str, Any]
    """What the receipt says."""
    verified: list[str] = field(default_factory=list)
    not_verified: list[str] = field(default_factory=list)
    is_authentic: bool = True
    """False if nothing that we can check vouches for `core`."""
