"""Moving an instrument of the reference token off the templates of version 0.1.0."""

from dataclasses import dataclass, field

from validator.ledger.client import Ledger, event_format
from validator.ledger.errors import Fault, LedgerError
from validator.ledger.reference_token import FACTORY, MIGRATIONS, RULES, ReferenceToken, is_template
from validator.ledger.values import Choice, archive, create
from validator.ledger.views import INTERFACES, read_created
from validator.mandates import Instrument


@dataclass
class Migration:
    moved: int = 0
    left: dict[str, LedgerError] = field(default_factory=dict)
    """The transfers and allocations that the ledger refused to move, by contract id."""


async def migrate(ledger: Ledger, instrument: Instrument) -> Migration:
    """As the admin, replace the factory and move the payments under way. It is safe to repeat.

    Holdings and preapprovals are the same in both versions, so they stay as they are.
    """
    await _replace_factory(ledger, instrument)
    result = Migration()
    # A payment that takes a step meanwhile goes on in another contract of the old template.
    while (found := await _released_payments(ledger, instrument)).keys() - result.left.keys():
        for id in found.keys() - result.left.keys():
            try:
                # One at a time, so that a party who has not vetted the package holds up no other.
                await ledger.transact(instrument.admin, [found[id].command(id)])
                result.moved += 1
            except LedgerError as error:
                if not error.error_id or error.fault is Fault.CREDENTIALS:
                    raise
                result.left[id] = error
    result.left = {id: error for id, error in result.left.items() if id in found}
    return result


async def _replace_factory(ledger: Ledger, instrument: Instrument) -> None:
    token, retire = ReferenceToken(ledger, instrument), archive(FACTORY.name)
    commands = [retire.command(e.created_event.contract_id) for e in await token.find(FACTORY)]
    if not await token.find(RULES):
        id = {"admin": instrument.admin, "id": instrument.id}
        commands.append(create(RULES, instrumentId=id))
    if commands:
        await ledger.transact(instrument.admin, commands)


async def _released_payments(ledger: Ledger, instrument: Instrument) -> dict[str, Choice]:
    """List the payments on the old templates, each with the choice that moves it."""
    contracts = await ledger.contracts(event_format([instrument.admin], interfaces=INTERFACES))
    return {
        event.contract_id: choice
        for event in (each.created_event for each in contracts)
        for choice in MIGRATIONS
        if is_template(event, choice.owner)
        and (payment := read_created(event))
        and payment.transfer.instrument == instrument
    }
