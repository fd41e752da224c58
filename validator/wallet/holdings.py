"""An account's spendable holdings, as the ledger shows them."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from cachetools import TTLCache

from validator.ledger import Ledger, LedgerError
from validator.ledger.client import event_format
from validator.ledger.reference_token import LOCK, RECLAIM, is_template
from validator.ledger.standard import v1, v2
from validator.ledger.values import Unreadable
from validator.ledger.views import INTERFACES, Created, View, read_created, read_views
from validator.mandates import Instrument, Timestamp
from validator.mandates.amounts import LEDGER_DECIMALS, to_units

log = logging.getLogger(__name__)

_RECLAIMS_PER_TRANSACTION = 50
_RETRY_RECLAIM_SECONDS = 5


@dataclass(frozen=True)
class Account:
    """Where a party keeps funds.

    A CIP-0056 token has only the plain account, which has no provider.
    """

    owner: str
    provider: str | None = None
    id: str = ""

    @property
    def is_plain(self) -> bool:
        """Whether this is the party's plain account."""
        return self == Account(self.owner)


class Funds(NamedTuple):
    unlocked: dict[str, int]
    expired: dict[str, int]
    """The reference token's locks whose deadline has passed, which their owner can take back."""
    under_way: list[Created]
    """The payments to or from the account's owner."""


class Holdings:
    """Amounts here have the ledger's ten decimals, whatever the instrument's are."""

    def __init__(
        self,
        ledger: Ledger,
        account: Account,
        instrument: Instrument,
        now: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        self._ledger = ledger
        self._account = account
        self._instrument = instrument
        self._now = now
        self._not_reclaimed: TTLCache[str, bool] = TTLCache(10_000, _RETRY_RECLAIM_SECONDS)

    async def read(self) -> tuple[dict[str, int], list[Created]]:
        """The unlocked holdings and the payments under way, after taking back expired locks."""
        funds = await self.survey()
        if due := [each for each in funds.expired if each not in self._not_reclaimed]:
            try:
                await self.reclaim(due)
            except LedgerError as error:
                # The certifier may have been quicker, or the ledger's clock may be behind ours.
                log.info("could not take back expired locks: %s", error)
                self._not_reclaimed.update(dict.fromkeys(due, True))
            funds = await self.survey()
        return funds.unlocked, funds.under_way

    async def survey(self) -> Funds:
        """It only reads."""
        interfaces = await self._ledger.uploaded([v1.HOLDING, v2.HOLDING, *INTERFACES])
        funds, now = Funds({}, {}, []), Timestamp.at(self._now()).instant
        for contract in await self._ledger.contracts(
            event_format([self._account.owner], interfaces=interfaces)
        ):
            event = contract.created_event
            # Anyone can show us a holding of any size, so only the admin's signature counts.
            if self._instrument.admin not in event.signatories:
                continue
            if (payment := read_created(event)) and payment.transfer.instrument == self._instrument:
                funds.under_way.append(payment)
            with suppress(Unreadable):
                views = read_views(event)
                view = views.get(v2.HOLDING) or views.get(v1.HOLDING)
                if not view or not self._is_ours(view):
                    continue
                amount = to_units(view["amount"], LEDGER_DECIMALS)
                if not view["lock"]:
                    funds.unlocked[event.contract_id] = amount
                elif is_template(event, LOCK.name) and view["lock"]["expiresAt"] <= now:
                    funds.expired[event.contract_id] = amount
        return funds

    async def reclaim(self, locks: Iterable[str]) -> None:
        """It needs neither the validator nor the participant of any payment's receiver."""
        commands = [RECLAIM.command(each) for each in locks]
        for start in range(0, len(commands), _RECLAIMS_PER_TRANSACTION):
            batch = commands[start : start + _RECLAIMS_PER_TRANSACTION]
            await self._ledger.transact(self._account.owner, batch)

    def _is_ours(self, view: View) -> bool:
        account = Account(**view["account"]) if "account" in view else Account(view["owner"])
        return (account, Instrument(**view["instrumentId"])) == (self._account, self._instrument)
