"""Limits on what others can make us send. The synchronizer charges for failed requests too.

They are kept in memory, so each daemon has its own, and a restart costs one more try.
"""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

from cachetools import LRUCache

from validator.ledger.clock import SynchronizerClock
from validator.rules import Transfer
from validator.store import Instruction

FIRST_WAIT_SECONDS = 10.0
_LONGEST_WAIT_SECONDS = 3600.0
_REMEMBERED = 50_000
_STEP_BYTES = 3500
"""About what Canton charges for a step that travels alone, besides the size of its contract."""
_LARGE_BYTES = 16 * 1024
_HOUR_SECONDS = 3600


class Deferred(Exception):
    """Nothing was sent, and nothing will be for some seconds."""

    def __init__(self, cause: str, seconds: float) -> None:
        super().__init__(cause)
        self.seconds = seconds


@dataclass(slots=True)
class _Silence:
    noticed_at: int
    """The synchronizer's time, roughly."""
    wait: float
    next_try: float


def _roles(transfer: Transfer) -> dict[tuple[str, str], str]:
    """List the parties by role.

    A party that is unresponsive as a sender must not hold back payments in which it need not
    confirm as a receiver.
    """
    sender, receiver, admin = transfer.sender, transfer.receiver, transfer.instrument.admin
    return {("sender", sender): sender, ("receiver", receiver): receiver, ("admin", admin): admin}


class UnresponsiveParties:
    """Tracks the parties whose participants did not confirm in time.

    Only one step at a time tries such a party again, and the wait doubles with each attempt. A new
    payment is tried at once, since its parties have just confirmed it.
    """

    def __init__(self, clock: SynchronizerClock, on_return: Callable[[], None]) -> None:
        self._clock, self._on_return = clock, on_return
        self._silent: LRUCache[tuple[str, str], _Silence] = LRUCache(_REMEMBERED)

    def involve(self, transfer: Transfer) -> bool:
        return bool(self._silent) and any(role in self._silent for role in _roles(transfer))

    def blame(self, transfers: Collection[Transfer], parties: frozenset[str]) -> None:
        """Note the parties that made a transaction fail.

        Only those in the first role that has any are noted.
        """
        roles = {role: party for each in transfers for role, party in _roles(each).items()}
        for kind in "sender", "admin", "receiver":
            named = [role for role, party in roles.items() if role[0] == kind and party in parties]
            for role in named:
                wait = known.wait if (known := self._silent.get(role)) else FIRST_WAIT_SECONDS
                noticed_at = self._clock.guess() or 0
                self._silent[role] = _Silence(noticed_at, wait, time.monotonic() + wait)
            if named:
                return

    def admit(self, instruction: Instruction, *, is_sent_now: bool) -> None:
        """Raise `Deferred` unless it is time for another attempt.

        Once a step is sent, the next must wait.
        """
        now, waiting = time.monotonic(), []
        for role in _roles(instruction.transfer) if self._silent else ():
            if (silence := self._silent.get(role)) and instruction.created_at <= silence.noticed_at:
                if now < silence.next_try:
                    cause = f"the participant of its {role[0]} does not answer"
                    raise Deferred(cause, silence.next_try - now)
                waiting.append(silence)
        for silence in waiting if is_sent_now else ():
            silence.wait = min(2 * silence.wait, _LONGEST_WAIT_SECONDS)
            silence.next_try = now + silence.wait

    def note_confirmed(self, transfers: Collection[Transfer]) -> None:
        roles = (role for each in transfers for role in _roles(each)) if self._silent else ()
        if [role for role in roles if self._silent.pop(role, None)]:
            self._on_return()


class RejectionBudget:
    """Bytes for rejections, and for retries that fail again.

    Each enrolled sender has its own token buckets, and all others share theirs, since new parties
    cost little. Large contracts have a bucket of their own, so that one does not stop the rest.
    """

    def __init__(self, bytes_per_hour: int) -> None:
        self._size, self._rate = bytes_per_hour, bytes_per_hour / _HOUR_SECONDS
        self._buckets: LRUCache[object, tuple[float, float]] = LRUCache(_REMEMBERED)

    def take(self, enrolled_sender: str | None, instruction: Instruction) -> None:
        """Raises `Deferred`. A bucket may go below zero, so that no step is too large for it."""
        if (left := self._add(enrolled_sender, instruction, 0)) <= 0:
            cause = "its sender has used up certifier.rejection_bytes_per_hour"
            raise Deferred(cause, -left / self._rate)
        self._add(enrolled_sender, instruction, -1)

    def give_back(self, enrolled_sender: str | None, instruction: Instruction) -> None:
        self._add(enrolled_sender, instruction, 1)

    def _add(self, sender: str | None, instruction: Instruction, steps: int) -> float:
        now, size = time.monotonic(), instruction.contract_bytes
        left, then = self._buckets.get(key := (sender, size > _LARGE_BYTES), (self._size, now))
        left = min(self._size, left + (now - then) * self._rate) + steps * (_STEP_BYTES + size)
        self._buckets[key] = left, now
        return left
