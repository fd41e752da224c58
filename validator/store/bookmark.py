"""A place in the ledger's history that can be found again if the participant renumbers it."""

import json
from collections.abc import Mapping
from typing import NamedTuple, Self

ANY_SYNCHRONIZER = ""


class Bookmark(NamedTuple):
    """A place in the history.

    Offsets are a participant's own and change when it is restored, but record times do not.
    """

    offset: int
    update_id: str
    """The last update that was recorded, with its offset. Empty if none came after `offset`."""
    through: int
    """The stream showed nothing more up to this offset."""
    times: Mapping[str, int]
    """By synchronizer, the newest record time that was recorded."""
    skip: Mapping[str, int]
    """What `times` was when we last went back. The stream shows those updates a second time."""

    @classmethod
    def at(cls, offset: int, record_time: int = 0) -> Self:
        """Make a bookmark for a place of which only the time is known."""
        return cls(offset, "", offset, {ANY_SYNCHRONIZER: record_time} if record_time else {}, {})

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(*json.loads(text))

    @property
    def text(self) -> str:
        return json.dumps(self, separators=(",", ":"))

    def has_recorded(self, synchronizer: str, record_time: int) -> bool:
        return record_time <= _time_of(self.times, synchronizer)

    def skips(self, synchronizer: str, record_time: int) -> bool:
        return bool(self.skip) and record_time <= _time_of(self.skip, synchronizer)

    def after(self, offset: int, update_id: str, synchronizer: str, record_time: int) -> Self:
        """Return the bookmark after an update or, with no `update_id`, after an offset alone."""
        if offset <= self.through:
            return self
        if not update_id:
            return self._replace(through=offset)
        times = {**self.times, synchronizer: max(record_time, _time_of(self.times, synchronizer))}
        return type(self)(offset, update_id, offset, times, self.skip)

    def back_to(self, offset: int) -> Self:
        return type(self)(offset, "", offset, self.times, self.times)


def _time_of(times: Mapping[str, int], synchronizer: str) -> int:
    return times.get(synchronizer) or times.get(ANY_SYNCHRONIZER, 0)
