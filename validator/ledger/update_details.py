"""What the stream says about an update besides its effects: its place, its size and its cost."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from google.protobuf.unknown_fields import UnknownFieldSet

if TYPE_CHECKING:
    from validator.ledger.protos import api

_PAID_TRAFFIC_COST = 11
"""The number of a transaction's field that Canton 3.5 has, and our generated messages lack."""


class Details(NamedTuple):
    synchronizer: str = ""
    contract_bytes: Mapping[str, int] = {}
    """The size of each new contract. A transaction that uses it carries all of it."""
    traffic_bytes: int = 0
    """What the synchronizer charged our participant, if one of the stream's parties sent it."""


def read_details(response: api.GetUpdatesResponse) -> Details:
    if not response.HasField("transaction"):
        return Details(response.reassignment.synchronizer_id)
    transaction = response.transaction
    created = (each.created for each in transaction.events if each.HasField("created"))
    sizes = {each.contract_id: each.create_arguments.ByteSize() for each in created}
    return Details(transaction.synchronizer_id, sizes, traffic_cost(transaction))


def traffic_cost(transaction: api.Transaction) -> int:
    unknown: Any = UnknownFieldSet(transaction)
    return sum(each.data for each in unknown if each.field_number == _PAID_TRAFFIC_COST)
