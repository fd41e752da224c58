"""What the pipeline needs to know about one instrument's way in."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

from validator.certifier.steps import Command, Step
from validator.ledger.decisions import Decision
from validator.ledger.updates import Consumed
from validator.ledger.views import Created
from validator.runtime.instrument_settings import InstrumentSettings
from validator.store import Duty, Instruction

Submit = Callable[[str, Step, Command], Awaitable[bool]]
"""Submits a command as a party, in a batch. It gives false if the step no longer holds."""


class WayIn(ABC):
    certifying_verb: str
    """The verb of the standard's choice that lets a payment go on."""

    def __init__(self, settings: InstrumentSettings) -> None:
        self.decimals = settings.decimals

    @abstractmethod
    async def send(self, step: Step, submit: Submit) -> bool:
        """Make a verdict take effect, as far as possible now. False if it must be judged anew."""


class ByChoice(WayIn):
    """A way in where the token creates an instruction, and waits for a choice of our own party."""

    def __init__(self, settings: InstrumentSettings) -> None:
        super().__init__(settings)
        self.party = settings.party

    async def send(self, step: Step, submit: Submit) -> bool:
        if step.certifies and step.instruction.is_held:
            return True
        command = await self.command(step.instruction, step.verb, step.decision)
        return await submit(self.party, step, command)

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
