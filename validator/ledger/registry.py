"""What a wallet needs from a token's registry in order to start a transfer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from validator.ledger.values import Message
from validator.mandates import Instrument


@dataclass(frozen=True)
class Factory:
    """A transfer factory, with the choice context and disclosed contracts for one transfer."""

    contract_id: str
    context: Mapping[str, tuple[str, Any]]
    disclosed: Sequence[Message]


class Registry(Protocol):
    @property
    def instrument(self) -> Instrument: ...

    @property
    def decimals(self) -> int: ...

    async def transfer_factory(self, transfer: Mapping[str, Any]) -> Factory:
        """`transfer` is the standard's `Transfer` record."""
