"""Finding where to resume each instrument's history after a pruning or a restore."""

import logging
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple, Self

from validator.certifier.ingest import Ingest
from validator.certifier.renumbering import History, warn_of_going_back
from validator.ledger import Ledger
from validator.ledger.updates import Update
from validator.ledger.values import Message
from validator.ledger.views import read_created
from validator.mandates import Instrument
from validator.runtime import Runtime, Settings
from validator.runtime.actors import local_user
from validator.store import Transaction
from validator.store.bookmark import ANY_SYNCHRONIZER, Bookmark

log = logging.getLogger(__name__)

_ADVICE = (
    "Totals and nonces cannot be rebuilt without that history. Restore a newer store, or accept"
    " that what was spent in the gap is forgotten: run once with --skip-missing-history."
)


class HistoryError(Exception):
    """The ledger cannot give the history that the store needs."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. {_ADVICE}")


class Outdated(Exception):
    """The store has moved on or gone back, so the subscription must be made anew."""


def register_instruments(tx: Transaction, settings: Settings) -> None:
    for each in settings.instruments:
        tx.position.register(
            each.instrument, each.decimals, "signer" if each.signer else each.party
        )


class Place(NamedTuple):
    """How far the store has followed the ledger."""

    participant: str | None
    bookmarks: Mapping[Instrument, Bookmark]
    has_history: bool
    """Whether it has followed anything at all."""
    rewinds: int

    @classmethod
    def of(cls, tx: Transaction, instruments: Iterable[Instrument]) -> Self:
        position = tx.position
        has_history = position.has_followed or tx.external_parties.position.record_time > 0
        return cls(
            position.participant, position.bookmarks(instruments), has_history, position.rewinds
        )

    @property
    def offsets(self) -> list[int]:
        return [each.through for each in self.bookmarks.values()]

    def is_added(self, instrument: Instrument) -> bool:
        """Whether the instrument is new to a store that has history.

        Skipping its pruned history needs no consent.
        """
        return self.has_history and self.bookmarks[instrument] == Bookmark.at(0)

    def other_ledger(
        self, participant: str, pruned: int, end: int, synchronizers: list[str]
    ) -> str | None:
        """Why this cannot be the ledger that the store followed, even after a restore."""
        if self.participant not in (None, participant):
            return (
                f"the store followed the participant {self.participant}, and this is {participant}"
            )
        for mark in self.bookmarks.values():
            known = mark.times.keys() - {ANY_SYNCHRONIZER}
            is_reset = known and synchronizers and known.isdisjoint(synchronizers)
            # With no time to go by, it is safe only to read everything from the very beginning.
            has_no_place = not mark.times and (mark.offset or pruned)
            if end < mark.through and (is_reset or has_no_place):
                return f"the ledger ends at offset {end}, before the store's {mark.through}"
        return None

    def pruned_gap(self, pruned: int) -> str | None:
        needed = (m.through for each, m in self.bookmarks.items() if not self.is_added(each))
        if (offset := min(needed, default=pruned)) < pruned:
            return f"the ledger is pruned up to offset {pruned}, past the store's {offset}"
        return None


async def history_gap(stored: Place, ledger: Ledger) -> str | None:
    """Why the daemon would need `--skip-missing-history`, if it would."""
    participant, pruned = await ledger.participant_id(), await ledger.pruned_up_to()
    end, synchronizers = await ledger.end(), await ledger.synchronizers("")
    return stored.other_ledger(participant, pruned, end, synchronizers) or stored.pruned_gap(pruned)


async def active_at(ledger: Ledger, events: Message, offset: int, now: int | None) -> Update:
    """The contracts that are active at an offset, as if one update had created them all."""
    contracts = await ledger.contracts(events, at=offset)
    created = (read_created(each.created_event) for each in contracts)
    return Update(offset, now, "", tuple(filter(None, created)))


class Resumer:
    def __init__(
        self,
        runtime: Runtime,
        ingest: Callable[[Transaction], Ingest],
        *,
        skip_missing_history: bool,
    ) -> None:
        self._runtime, self._ledger, self._store = runtime, runtime.ledger, runtime.store
        self._ingest, self._may_skip = ingest, skip_missing_history

    async def resume(self, participant: str, events: Message) -> tuple[Place, int]:
        """Return the store's place and the ledger's end, once the history between them is readable.

        Raises `HistoryError`, or `Outdated` after changing the place.
        """
        # Before the ledger's end is read, since another daemon may be moving the offset on.
        place = await self._store.run(partial(self._place, participant))
        ledger = self._ledger
        history = History(ledger, events, await ledger.pruned_up_to(), await ledger.end())
        is_behind = history.end < max(place.offsets, default=0)
        connected = await ledger.synchronizers("") if is_behind else []
        if gap := place.other_ledger(participant, history.pruned, history.end, connected):
            self._require_consent(gap)
            await self._skip(place, [*place.bookmarks], history, history.end, participant)
        if gap := place.pruned_gap(history.pruned):
            self._require_consent(gap)
        if lacking := [each for each, m in place.bookmarks.items() if m.through < history.pruned]:
            await self._skip(place, lacking, history, history.pruned, participant)
        self._may_skip = False  # The operator's consent covers only the gap that they saw.
        await self.check_numbering(place, history)
        return place, history.end

    async def check_numbering(self, place: Place, history: History) -> None:
        """Raises `Outdated` once it has taken the store back to a place that is still right."""
        matching: list[Bookmark] = []
        for instrument, mark in place.bookmarks.items():
            if mark in matching or await history.matches(mark):
                matching.append(mark)
                continue
            # Counting an outage makes every other part drop the offsets that it keeps.
            self._ledger.outages += 1
            warn_of_going_back(instrument.id, offset := await history.last_safe_offset(mark))
            if offset == history.pruned and await history.may_lack(mark, self._runtime.clock):
                # Only we certify, so nothing that was spent is forgotten with what we missed.
                await self._skip(place, [instrument], history, offset, place.participant or "")
            await self._store.run(partial(_go_back, instrument, mark, offset))
            raise Outdated

    def _place(self, participant: str, tx: Transaction) -> Place:
        register_instruments(tx, self._runtime.settings)
        tx.position.participant = tx.position.participant or participant
        return Place.of(tx, self._runtime.settings.followed)

    def _require_consent(self, gap: str) -> None:
        if not self._may_skip:
            raise HistoryError(gap)
        log.warning("%s: skipping that history, because --skip-missing-history was given", gap)

    async def _skip(
        self, place: Place, instruments: list[Instrument], history: History, to: int, id: str
    ) -> None:
        now = await self._runtime.clock.now()
        snapshot = Update(to, now)
        if instruments:
            snapshot = await active_at(self._ledger, history.events, to, now)
        # All that is readable after a pruned offset is new, however old its record time.
        mark = Bookmark.at(to, now if to == history.end else 0)
        names = ", ".join(each.id for each in instruments)

        def skip(tx: Transaction) -> None:
            if tx.position.bookmarks(place.bookmarks) != place.bookmarks:
                raise Outdated
            for each in instruments:
                self._ingest(tx).restart_from(each, snapshot)
                tx.position.replace_bookmark(each, mark)
            tx.changes.add(local_user(), "skipped missing history", names, f"to offset {to}")
            tx.position.participant = id

        await self._store.run(skip)
        log.warning("the history of %s is followed from offset %d on", names, to)
        raise Outdated


def _go_back(instrument: Instrument, mark: Bookmark, offset: int, tx: Transaction) -> None:
    if tx.position.bookmarks([instrument])[instrument] == mark:  # Or another daemon was first.
        tx.position.replace_bookmark(instrument, mark.back_to(offset))
        tx.changes.add("the ledger", "showed a changed history of", instrument.id)
