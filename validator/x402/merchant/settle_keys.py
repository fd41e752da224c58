"""Idempotency keys for the SDK's middleware, so that a lost answer to `/settle` is given again.

The facilitator repeats a success only to the key that first got it. So a payment keeps its key
until a success has arrived, and only one request at a time may use it.
"""

import asyncio
import secrets
import threading
import time
from dataclasses import dataclass

from cachetools import TTLCache

_KEPT_SECONDS = 24 * 3600
_KEPT_PAYMENTS = 100_000
_LONGEST_ATTEMPT_SECONDS = 180


@dataclass
class _Attempt:
    key: str
    owner: object
    deadline: float

    @property
    def is_running(self) -> bool:
        """The SDK calls no hook when a call raises, so we look at whoever made the call."""
        has_ended = isinstance(self.owner, asyncio.Task) and self.owner.done()
        return not has_ended and self.owner is not _caller() and time.monotonic() < self.deadline


class SettleKeys:
    """By the hash of the payment."""

    def __init__(self) -> None:
        self._attempts: TTLCache[str, _Attempt] = TTLCache(_KEPT_PAYMENTS, _KEPT_SECONDS)
        self._lock = threading.Lock()

    def unanswered(self, payment: str) -> str | None:
        with self._lock:
            attempt = self._attempts.get(payment)
        return attempt.key if attempt and not attempt.is_running else None

    def take(self, payment: str) -> str | None:
        """The key to settle with, or `None` while another request is settling this payment."""
        with self._lock:
            earlier = self._attempts.get(payment)
            if earlier and earlier.is_running:
                return None
            key = earlier.key if earlier else secrets.token_hex(16)
            deadline = time.monotonic() + _LONGEST_ATTEMPT_SECONDS
            self._attempts[payment] = _Attempt(key, _caller(), deadline)
            return key

    def release(self, payment: str) -> None:
        with self._lock:
            if attempt := self._attempts.get(payment):
                attempt.deadline = 0

    def forget(self, payment: str) -> None:
        with self._lock:
            self._attempts.pop(payment, None)


def _caller() -> object:
    try:
        return asyncio.current_task()
    except RuntimeError:  # The SDK's synchronous server.
        return threading.current_thread()
