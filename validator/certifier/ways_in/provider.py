"""The provider: we provide the sender's account, and the token waits for our approval."""

from resolvers.concurrency import KeyedSemaphore
from validator.certifier.steps import Command
from validator.certifier.ways_in.interface import ByChoice
from validator.ledger import standard
from validator.ledger.decisions import Decision
from validator.ledger.registry import Context, Registry
from validator.ledger.standard import v2
from validator.ledger.updates import Consumed, choice_on
from validator.ledger.views import Created
from validator.runtime.instrument_settings import InstrumentSettings
from validator.store import Duty, Instruction

_REQUESTS_PER_SENDER = 64


class Provider(ByChoice):
    certifying_verb = "Accept"

    def __init__(self, settings: InstrumentSettings, registry: Registry | None) -> None:
        super().__init__(settings)
        self._registry = registry
        # Waiting here does not run down a request's timeout, as waiting for a connection would.
        self._requests = KeyedSemaphore(_REQUESTS_PER_SENDER)

    def duty_at(self, contract: Created, after: Consumed | None) -> Duty | None:
        if after and self.party not in after.actors and (duty := self._second(contract, after)):
            return duty
        if not contract.is_open_to(self.party, "Accept"):
            return None
        if contract.sender_provider == self.party:
            return Duty.JUDGE
        return Duty.APPROVE if contract.receiver_provider == self.party else None

    def _second(self, contract: Created, after: Consumed) -> Duty | None:
        """Return our duty to confirm an owner's withdrawal or rejection.

        Without our confirmation, the funds would stay locked.
        """
        transfer = contract.transfer
        # The official token's view of an allocation never lists its provider.
        is_allocation = contract.interface is v2.ALLOCATION
        for verb, provider, owner, duty in (
            ("Withdraw", contract.sender_provider, transfer.sender, Duty.SECOND_WITHDRAWAL),
            ("Reject", contract.receiver_provider, transfer.receiver, Duty.SECOND_REJECTION),
        ):
            is_begun = after.verb == verb and owner in after.actors and provider == self.party
            if is_begun and (is_allocation or contract.is_open_to(self.party, verb)):
                return duty
        return None

    def refusal_at(self, contract: Created) -> str | None:
        verbs = (verb for verb in ("Reject", "Withdraw") if contract.is_open_to(self.party, verb))
        return next(verbs, None)

    def decision_in(self, step: Consumed, instruction: Instruction) -> Decision | None:
        is_unjudged = step.verb == "Accept" and instruction.duty is not Duty.JUDGE
        return None if is_unjudged else step.decision_of(self.party)

    async def command(
        self, instruction: Instruction, verb: str, decision: Decision | None
    ) -> Command:
        choice, id = choice_on(instruction.interface, verb), instruction.contract_id
        async with self._requests[instruction.transfer.sender]:
            context = await self._registry.context(choice, id) if self._registry else Context()
        extra = standard.extra_args(context.values, decision.meta if decision else {})
        return Command(choice.command(id, actors=[self.party], extraArgs=extra), context.disclosed)
