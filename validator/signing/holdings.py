"""Reading holdings in a prepared transaction, which has their templates' fields and no views.

It knows the field names of Canton Coin, of the utility registry's tokens and of the reference
token. A holding that it cannot read fails a check, so any other token is refused.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from validator.mandates import Instrument, Malformed
from validator.mandates.amounts import LEDGER_DECIMALS, to_units

if TYPE_CHECKING:
    from validator.ledger.protos import api


def _fields(value: api.Value | None) -> dict[str, api.Value]:
    return {each.label: each.value for each in value.record.fields} if value else {}


def amount_held(create: Any, owner: str, instrument: Instrument) -> int | None:
    """Return the amount at ten decimals, or `None` if the owner or the instrument differs."""
    fields = _fields(create.argument)
    fields = _fields(fields.get("amulet")) or fields
    if instrument.admin not in create.signatories or not {"owner", "amount"} <= fields.keys():
        return None
    named = _fields(fields.get("instrumentId") or fields.get("instrument")).get("id")
    if fields["owner"].party != owner or (named and named.text != instrument.id):
        return None
    amount = _fields(fields["amount"]).get("initialAmount") or fields["amount"]
    try:
        return to_units(amount.numeric, LEDGER_DECIMALS)
    except Malformed:
        return None


def contract_ids_in(plain: Any) -> Iterator[str]:
    """Find the contract ids in a value that `by_position` has returned."""
    if isinstance(plain, tuple) and plain[0] == "contract_id" and isinstance(plain[1], str):
        yield plain[1]
    elif isinstance(plain, tuple | list):
        for each in plain:
            yield from contract_ids_in(each)
