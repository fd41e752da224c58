"""A template's active contracts by key, kept current by reading only what has changed.

Anyone can create contracts that we see. Each of them is read once here, and not once per request.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Sequence
from contextlib import aclosing
from typing import TYPE_CHECKING

from validator.ledger import protos
from validator.ledger.client import Ledger, event_format
from validator.ledger.values import Name

if TYPE_CHECKING:
    from validator.ledger.protos import api

MAX_PER_KEY = 8
"""Only this many of the newest contracts are remembered for each key."""
_MAX_OFFSETS_REPLAYED = 10_000
"""When the index is further behind than this, a snapshot is less to read than the updates."""


class ContractIndex:
    """An index of active contracts.

    `key_of` returns `None` for a contract that is to be left out.
    """

    def __init__(
        self,
        ledger: Ledger,
        reader: str,
        templates: Name | Sequence[Name],
        key_of: Callable[[api.CreatedEvent], str | None],
    ) -> None:
        self._ledger, self._key_of = ledger, key_of
        names = [templates] if isinstance(templates, Name) else templates
        self._events = event_format([reader], templates=names, blobs=True)
        self._by_key: dict[str, dict[str, bytes]] = {}
        self._keys: dict[str, str] = {}
        self._offset: int | None = None
        self._outages = ledger.outages
        self._catching_up = asyncio.Lock()

    async def find(self, key: str) -> api.ActiveContract | None:
        """Return the newest contract with this key, as of the ledger's end."""
        return next(iter(await self.find_all([key])), None)

    async def find_all(self, keys: Collection[str]) -> list[api.ActiveContract]:
        """Return the newest contract for each of these keys that has any."""
        end = await self._ledger.end()
        async with self._catching_up:
            if self._outages != self._ledger.outages:  # A restore may have changed the offsets.
                self._outages, self._offset = self._ledger.outages, None
            if self._offset is not None and end < self._offset:
                end = await self._ledger.end()  # Another request may only have been quicker.
            if self._offset != end:
                await self._catch_up(end)
            return [
                protos.api.ActiveContract.FromString(next(reversed(contracts.values())))
                for key in keys
                if (contracts := self._by_key.get(key))
            ]

    async def _catch_up(self, end: int) -> None:
        if (
            self._offset is None
            or not 0 <= end - self._offset <= _MAX_OFFSETS_REPLAYED
            or await self._ledger.pruned_up_to() > self._offset
        ):
            contracts = await self._ledger.contracts(self._events, at=end)
            self._by_key, self._keys = {}, {}
            for each in contracts:
                self._add(each.created_event, each.synchronizer_id)
        else:
            async with aclosing(self._ledger.updates(self._events, self._offset, end)) as responses:
                async for response in responses:
                    self._apply(response)
        self._offset = end

    def _apply(self, response: api.GetUpdatesResponse) -> None:
        for event in response.transaction.events:
            if event.HasField("created"):
                self._add(event.created, response.transaction.synchronizer_id)
            elif event.exercised.consuming:
                self._remove(event.exercised.contract_id)
        for move in response.reassignment.events:
            if move.HasField("assigned"):
                self._add(move.assigned.created_event, move.assigned.target)
        self._offset = response.transaction.offset or response.reassignment.offset or self._offset

    def _add(self, created: api.CreatedEvent, synchronizer: str) -> None:
        if (key := self._key_of(created)) is None:
            return
        # The contract is kept as bytes, since a message keeps its whole response alive.
        contract = protos.api.ActiveContract(created_event=created, synchronizer_id=synchronizer)
        contracts = self._by_key.setdefault(key, {})
        contracts[created.contract_id] = contract.SerializeToString()
        self._keys[created.contract_id] = key
        if len(contracts) > MAX_PER_KEY:
            self._remove(next(iter(contracts)))

    def _remove(self, contract_id: str) -> None:
        if (key := self._keys.pop(contract_id, None)) is not None:
            del self._by_key[key][contract_id]
            if not self._by_key[key]:
                del self._by_key[key]
