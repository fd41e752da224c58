"""The two ways in which a look-up can fail. Only `Unresolvable` may lead to a verdict."""


class Unresolvable(Exception):
    """A definite no: it does not exist, it is invalid, or the operator does not allow it."""


class Oversized(Unresolvable):
    """The answer exceeded its size limit."""


class Unavailable(Exception):
    """We cannot tell now. Asking again later may succeed."""
