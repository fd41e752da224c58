"""The gate: we are the instrument's admin, and its token waits for our verdict on each payment."""

from validator.certifier.steps import Command
from validator.certifier.ways_in.interface import ByChoice
from validator.ledger import standard
from validator.ledger.decisions import Decision
from validator.ledger.standard import v2
from validator.ledger.updates import Consumed, choice_on
from validator.ledger.views import Created
from validator.store import Duty, Instruction


class Gate(ByChoice):
    certifying_verb = "Update"

    def duty_at(self, contract: Created, after: Consumed | None) -> Duty | None:
        return Duty.JUDGE if contract.at_gate else None

    def refusal_at(self, contract: Created) -> str | None:
        if contract.interface.entity != v2.ALLOCATION.entity:
            return "Update"
        return "Cancel" if contract.is_open_to(self.party, "Cancel") else None

    def decision_in(self, step: Consumed, instruction: Instruction) -> Decision | None:
        # The admin accepts only as a payment's receiver, which is no verdict.
        return None if step.verb == "Accept" else step.decision_of(self.party)

    async def command(
        self, instruction: Instruction, verb: str, decision: Decision | None
    ) -> Command:
        choice, id = choice_on(instruction.interface, verb), instruction.contract_id
        if decision and verb == "Update":
            return Command(decision.at_gate(choice, id))
        extra = standard.extra_args({}, decision.meta if decision else {})
        return Command(choice.command(id, actors=[self.party], extraArgs=extra))
