"""Why the validator would not do what an operator, a controller or an agent asked."""

from validator.rules import Reason

AFTER_A_RESTORE = (
    "Run `canton-mandate import` on your latest export, repeat the enrolments and revocations that"
    " came after it, and then run `canton-mandate confirm`."
)


class Refusal(Exception):
    """The request cannot be granted as it stands. Unless it says so, nothing was stored."""


class Forbidden(Refusal):
    """The caller is not allowed to make this request."""


class Unknown(Refusal):
    """There is no such thing, or none that the caller may see."""


class NotReady(Exception):
    """The validator cannot do it yet, and nothing was stored. The same request may be repeated."""


class QuotaExceeded(Refusal):
    """The caller has stored as much as it may."""


class GrantRefused(Refusal):
    """A grant that no payment could be certified under."""

    def __init__(self, reason: Reason, cause: str) -> None:
        super().__init__(f"{reason}: {cause}")
        self.reason = reason
