"""How long to wait before trying again."""

import random

_FIRST_SECONDS = 0.2
LONGEST_SECONDS = 5.0


def delay(failures: int, longest: float = LONGEST_SECONDS) -> float:
    """Double the delay with each failure.

    Jitter keeps tasks that failed together from retrying together.
    """
    return min(_FIRST_SECONDS * 2.0 ** min(failures, 10), longest) * random.uniform(0.5, 1)
