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
    """False only in an `UnprovenReceipt`."""
    opened: dict[str, str] = field(default_factory=dict)
    """The amount and the payer's pseudonym, if an opening has shown them."""


class UnprovenReceipt(InvalidReceipt):
    """It can be read, and its proof cannot be checked here. Its report says what was."""

    def __init__(self, report: Report) -> None:
        super().__init__(f"a {report.receipt_format} receipt cannot be verified here")
        self.report = report
