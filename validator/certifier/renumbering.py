"""Noticing that the participant has numbered its history anew, and finding our place in it.

A participant that is restored from a backup reads the synchronizer again, and may give the same
updates other offsets. It may also take a while to get as far as it was.
"""

import logging
from contextlib import aclosing
from typing import NamedTuple

from validator.ledger import Ledger
from validator.ledger.clock import SynchronizerClock
from validator.ledger.values import Message
from validator.store.bookmark import ANY_SYNCHRONIZER, Bookmark

log = logging.getLogger(__name__)


class _Shown(NamedTuple):
    offset: int
    id: str
    synchronizer: str
    record_time: int


class History(NamedTuple):
    """What can be read of a stream: the offsets after `pruned`, up to `end`."""

    ledger: Ledger
    events: Message
    pruned: int
    end: int

    async def matches(self, mark: Bookmark) -> bool:
        """Whether the last recorded update is where it was, with nothing new behind it."""
        if self.end < mark.through:
            return False
        is_readable = bool(mark.update_id) and mark.offset > self.pruned
        after = mark.offset - 1 if is_readable else max(mark.offset, self.pruned)
        expected = [(mark.offset, mark.update_id)] if is_readable else []
        return [each[:2] for each in await self._first(2, after, mark.through)] == expected

    async def last_safe_offset(self, mark: Bookmark) -> int:
        """Find an offset up to which all is recorded, going back in steps that double."""
        # Updates of several synchronizers may come in another order, so none vouches for others.
        known = {*mark.times, *await self.ledger.synchronizers("")} - {ANY_SYNCHRONIZER}
        until, step = min(mark.through, self.end), 1
        while len(known) <= 1 and until > self.pruned:
            after = max(self.pruned, until - step)
            for first in await self._first(1, after, until):
                if mark.has_recorded(first.synchronizer, first.record_time):
                    return after
            until, step = after, 2 * step
        return self.pruned

    async def may_lack(self, mark: Bookmark, clock: SynchronizerClock) -> bool:
        """Whether updates that we have not recorded may be among the pruned ones."""
        if not self.pruned:
            return False
        clock.doubt()
        # The participant gives the time only once it has caught up with the synchronizer.
        await clock.now()
        first = await self._first(1, self.pruned, await self.ledger.end())
        return not any(mark.has_recorded(each.synchronizer, each.record_time) for each in first)

    async def _first(self, count: int, after: int, until: int) -> list[_Shown]:
        found: list[_Shown] = []
        if after < until:
            async with aclosing(self.ledger.updates(self.events, after, until)) as responses:
                async for response in responses:
                    if (kind := response.WhichOneof("update")) in ("transaction", "reassignment"):
                        each = getattr(response, kind)
                        time = each.record_time.ToMicroseconds()
                        found.append(
                            _Shown(each.offset, each.update_id, each.synchronizer_id, time)
                        )
                    if len(found) == count:
                        break
        return found


def warn_of_going_back(whose: object, offset: int) -> None:
    log.warning(
        "the participant shows another history of %s than it did, as it does after a restore or a"
        " change of instruments or packages. It is read again from offset %d, and what is recorded"
        " already is skipped.",
        whose,
        offset,
    )
