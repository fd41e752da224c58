"""The two ways to get no answer. Only the first may become a verdict."""


class Unresolvable(Exception):
    """A definite no: it does not exist, it is invalid, or the operator does not allow it."""


class Oversized(Unresolvable):
    """The answer passed its size limit."""


class Unavailable(Exception):
    """We cannot tell now. Asking again later may succeed."""
