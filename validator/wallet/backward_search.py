"""Searching the ledger's history from its end, although it can only be read forwards."""

from collections.abc import Iterator

_FIRST_WINDOW = 256


def windows_before(until: int, pruned: int) -> Iterator[tuple[int, int]]:
    """Yield ever larger ranges of offsets, newest first, each as `after` and `until`."""
    size = _FIRST_WINDOW
    while until > pruned:
        after = max(pruned, until - size)
        yield after, until
        until, size = after, 4 * size
