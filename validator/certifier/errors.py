"""Why the validator would not do what an operator, a controller or an agent asked."""


class Refusal(Exception):
    """The request cannot be granted as it stands, and nothing was stored."""


class Forbidden(Refusal):
    """It is not the caller's to ask."""


class Unknown(Refusal):
    """There is no such thing, or none that the caller may see."""


class QuotaExceeded(Refusal):
    """The caller has stored as much as it may."""
