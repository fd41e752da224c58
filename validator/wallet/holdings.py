"""An account's spendable holdings, as the ledger shows them."""

from contextlib import suppress
from dataclasses import dataclass

from validator.ledger import Ledger
from validator.ledger.client import event_format
from validator.ledger.standard import v1, v2
from validator.ledger.values import Unreadable
from validator.ledger.views import INTERFACES, Created, View, read_created, read_views
from validator.mandates import Instrument
from validator.mandates.amounts import LEDGER_DECIMALS, to_units


@dataclass(frozen=True)
class Account:
    """Where a party keeps funds. In CIP-0056 there is only the plain one, with no provider."""

    owner: str
    provider: str | None = None
    id: str = ""

    @property
    def is_plain(self) -> bool:
        return self == Account(self.owner)


class Holdings:
    """Amounts here have the ledger's ten decimals, whatever the instrument's are."""

    def __init__(self, ledger: Ledger, account: Account, instrument: Instrument) -> None:
        self._ledger = ledger
        self._account = account
        self._instrument = instrument

    async def read(self) -> tuple[dict[str, int], list[Created]]:
        """The unlocked holdings, and the payments under way to or from the account's owner."""
        interfaces = await self._ledger.uploaded([v1.HOLDING, v2.HOLDING, *INTERFACES])
        unlocked, under_way = {}, []
        for contract in await self._ledger.contracts(
            event_format([self._account.owner], interfaces=interfaces)
        ):
            event = contract.created_event
            # Anyone can show us a holding of any size, so only the admin's signature counts.
            if self._instrument.admin not in event.signatories:
                continue
            if (payment := read_created(event)) and payment.transfer.instrument == self._instrument:
                under_way.append(payment)
            with suppress(Unreadable):
                views = read_views(event)
                view = views.get(v2.HOLDING) or views.get(v1.HOLDING)
                if view and self._is_spendable(view):
                    unlocked[event.contract_id] = to_units(view["amount"], LEDGER_DECIMALS)
        return unlocked, under_way

    def _is_spendable(self, view: View) -> bool:
        account = Account(**view["account"]) if "account" in view else Account(view["owner"])
        place = account, Instrument(**view["instrumentId"])
        return place == (self._account, self._instrument) and not view["lock"]
