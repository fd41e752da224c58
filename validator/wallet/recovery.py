"""What a controller can do for an agent's external party, with no validator and no agent."""

import uuid
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from validator.ledger import Ledger, LedgerError
from validator.ledger.external import ExternalParties, fingerprint
from validator.ledger.registry import Registry
from validator.mandates import Timestamp
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, show_amount
from validator.mandates.dids import namespace_of
from validator.mandates.times import DAY
from validator.rules import Transfer
from validator.signing.checks import completes_at_once
from validator.signing.prepared import Unsafe
from validator.signing.topology import Topology
from validator.wallet.coin_selection import MAX_INPUTS
from validator.wallet.errors import WalletError
from validator.wallet.holdings import Account, Holdings
from validator.wallet.keys import PartyKey
from validator.wallet.preparing import Checked, Preparer

_OFFER_LASTS = DAY


@dataclass(kw_only=True)
class DirectWallet:
    """An external party's funds, moved with keys that are at hand. No verdict is asked for."""

    ledger: Ledger
    registry: Registry
    party: str
    keys: Sequence[PartyKey]
    synchronizer: str | None = None
    preapproval_packages: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        self._external = ExternalParties(self.ledger, self.synchronizer)
        self.holdings = Holdings(self.ledger, Account(self.party), self.registry.instrument)

    async def send(self, receiver: str, amount: int, inputs: Sequence[str], now: int) -> bool:
        """`amount` has ten decimals. Returns whether it is paid, and not only offered."""
        transfer = Transfer(
            sender=self.party,
            receiver=receiver,
            amount=from_units(amount, LEDGER_DECIMALS),
            instrument=self.registry.instrument,
            execute_before=now + _OFFER_LASTS,
            meta={},
        )
        await self._execute(checked := await self._preparer().transfer(transfer, inputs, now, {}))
        return completes_at_once(checked.prepared)

    async def answer_offer(self, verb: str, offer: str) -> None:
        await self._execute(await self._preparer().answer_offer(verb, offer))

    def _preparer(self) -> Preparer:
        return Preparer(
            external=self._external,
            registry=self.registry,
            party=self.party,
            command_id=uuid.uuid4().hex,
            preapproval_packages=self.preapproval_packages,
        )

    async def _execute(self, checked: Checked) -> None:
        signatures = {key.public_key: key.sign(checked.hash) for key in self.keys}
        message = checked.prepared.message
        await self._external.execute(self.party, message, checked.scheme, signatures)


async def recover(wallet: DirectWallet, to: str, at: datetime | None = None) -> AsyncIterator[str]:
    """Send everything to a party, and yield what has been done. It is safe to repeat."""
    now, symbol = Timestamp.at(at or datetime.now(UTC)).instant, wallet.registry.instrument.id
    if to == wallet.party:
        raise WalletError("the funds are at that party already")
    failures = []
    for offer in (await wallet.holdings.read())[1]:
        terms, is_live = offer.transfer, offer.transfer.execute_before > now
        amount = show_amount(terms.amount, symbol)
        try:
            if terms.sender == wallet.party and not (terms.receiver == to and is_live):
                await wallet.answer_offer("withdraw", offer.contract_id)
                yield f"Withdrew an offer of {amount} to {terms.receiver}"
            elif terms.receiver == wallet.party and is_live and offer.awaits_receiver:
                await wallet.answer_offer("accept", offer.contract_id)
                yield f"Accepted {amount} from {terms.sender}"
        except (LedgerError, Unsafe) as error:  # One offer must not keep the rest of the funds.
            failures.append(f"the offer {offer.contract_id}: {error}")
    holdings = (await wallet.holdings.read())[0]
    largest_first = sorted(holdings, key=holdings.__getitem__, reverse=True)
    for first in range(0, len(largest_first), MAX_INPUTS):
        inputs = largest_first[first : first + MAX_INPUTS]
        total = sum(holdings[id] for id in inputs)
        amount = show_amount(from_units(total, LEDGER_DECIMALS), symbol)
        is_paid = await wallet.send(to, total, inputs, now)
        yield (
            f"Sent {amount} to {to}"
            if is_paid
            else f"Offered {amount} to {to}, which must accept it within a day"
        )
    if failures:
        raise WalletError(f"{len(failures)} could not be recovered; the first is {failures[0]}")


_WHO_CAN_REKEY = (
    "Replacing a key takes the controller's key, except with `custodial` signing: there only the"
    " validator's key can do it, and the controller can still `recover` the funds."
)


async def rekey(
    external: ExternalParties, party: str, controller: PartyKey, old: bytes, new: PartyKey
) -> Topology:
    """Replace one of a party's keys. What the old key has signed and not executed becomes void."""
    if fingerprint(controller.public_key) != namespace_of(party):
        raise WalletError(f"only the key of the party's namespace can do this. {_WHO_CAN_REKEY}")
    if not (found := await external.read_topology(party)):
        raise WalletError(f"the synchronizer does not know the party {party}. {_WHO_CAN_REKEY}")
    now = Topology.read(*found)
    if old == controller.public_key:
        raise WalletError("the key of the party's namespace is its name, and cannot be replaced")
    if old not in now.keys or new.public_key in now.keys:
        raise WalletError("the key to replace must be one of the party's, and the new key must not")
    changed = replace(now, keys=now.keys - {old} | {new.public_key}, serial=now.serial + 1)
    signatures = {key.public_key: key.sign(changed.hash) for key in (controller, new)}
    await external.write_topology(changed.transaction, signatures)
    return changed
