"""What the pipeline needs to know about one instrument's way in."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from validator.ledger.decisions import Decision
from validator.ledger.updates import Consumed
from validator.ledger.values import Message
from validator.ledger.views import Created
from validator.runtime.settings import InstrumentSettings
from validator.store import Duty, Instruction


class Command(NamedTuple):
    message: Message
    disclosed: Sequence[Message] = ()


class WayIn(ABC):
    certifying_verb: str
    """That of the standard's choice which lets a payment go on."""

    def __init__(self, settings: InstrumentSettings) -> None:
        self.party = settings.party
        """As whom we read the ledger and act on it."""
        self.decimals = settings.decimals

    @abstractmethod
    def duty_at(self, contract: Created, after: Consumed | None) -> Duty | None:
        """What the ledger waits for us to do at a contract. `after` is the step that led to it."""

    @abstractmethod
    def refusal_at(self, contract: Created) -> str | None:
        """The verb of the choice by which we could end the payment at this contract."""

    @abstractmethod
    def decision_in(self, step: Consumed, instruction: Instruction) -> Decision | None:
        """The verdict that a step carried, if it was ours. Others can write the same keys."""

    @abstractmethod
    async def command(
        self, instruction: Instruction, verb: str, decision: Decision | None
    ) -> Command:
        """Our step as a command. It may ask the token's registry API, and sends nothing."""
