"""A party's spendable holdings, shared out so that payments made at once do not collide."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from validator.ledger import Ledger, standard
from validator.ledger.client import event_format
from validator.ledger.instructions import read_view
from validator.mandates import Instrument
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.wallet.errors import WalletError


class Holdings:
    """Amounts here have the ledger's ten decimals, whatever the instrument's are."""

    def __init__(self, ledger: Ledger, party: str, instrument: Instrument) -> None:
        self._ledger = ledger
        self._party = party
        self._instrument = instrument
        self._in_use: set[str] = set()
        self._changed = asyncio.Condition()

    async def unlocked(self) -> dict[str, int]:
        events = event_format([self._party], interfaces=[standard.HOLDING])
        found = {}
        for contract in await self._ledger.contracts(events):
            event = contract.created_event
            # Anyone can show us a holding of any size, so only the admin's signature counts.
            if self._instrument.admin in event.signatories:
                view = read_view(event, standard.HOLDING, standard.HOLDING_VIEW)
                ours = view and Instrument(**view["instrumentId"]) == self._instrument
                if view and ours and view["owner"] == self._party and not view["lock"]:
                    found[event.contract_id] = to_units(view["amount"], LEDGER_DECIMALS)
        return found

    @asynccontextmanager
    async def covering(self, amount: int) -> AsyncIterator[list[str]]:
        """Holdings worth at least `amount`, waiting for other payments' change if need be."""
        async with self._changed:
            while not (chosen := self._choose(unlocked := await self.unlocked(), amount)):
                if not self._in_use:
                    has = (
                        from_units(sum(unlocked.values()), LEDGER_DECIMALS).rstrip("0").rstrip(".")
                    )
                    raise WalletError(f"nothing was sent: the wallet has only {has}")
                await self._changed.wait()
            self._in_use.update(chosen)
        try:
            yield chosen
        finally:
            # Under the lock, so that no one chooses from a reading older than this payment.
            async with self._changed:
                self._in_use.difference_update(chosen)
                self._changed.notify_all()

    def _choose(self, unlocked: dict[str, int], amount: int) -> list[str] | None:
        """The smallest holding that is enough, or else the largest ones."""
        free = sorted((size, cid) for cid, size in unlocked.items() if cid not in self._in_use)
        if enough := next((cid for size, cid in free if size >= amount), None):
            return [enough]
        chosen = []
        while free and amount > 0:
            size, cid = free.pop()
            chosen.append(cid)
            amount -= size
        return chosen if amount <= 0 else None
