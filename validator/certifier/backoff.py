"""How long to wait before trying again."""

import random

_FIRST_SECONDS = 0.2
LONGEST_SECONDS = 5.0


def delay(failures: int, longest: float = LONGEST_SECONDS) -> float:
    """Doubles with each failure. Jitter keeps those that failed together apart."""
    return min(_FIRST_SECONDS * 2.0 ** min(failures, 10), longest) * random.uniform(0.5, 1)
