"""The gate: we are the instrument's admin, and its token waits for our verdict on each payment."""

import logging
import time
from collections.abc import Set

from validator.certifier.steps import Command
from validator.certifier.ways_in.interface import ByChoice
from validator.ledger import standard
from validator.ledger.decisions import DECISION, Decision
from validator.ledger.registry import Context, Registry
from validator.ledger.standard import v2
from validator.ledger.updates import Consumed, choice_on
from validator.ledger.views import Created
from validator.mandates.times import SECOND
from validator.rules import Reason
from validator.runtime.instrument_settings import InstrumentSettings
from validator.store import Duty, Instruction

log = logging.getLogger(__name__)

_CLOCK_MARGIN_SECONDS = 60


class Gate(ByChoice):
    certifying_verb = "Update"

    def __init__(
        self,
        settings: InstrumentSettings,
        registry: Registry | None = None,
        served: Set[str] = frozenset(),
    ) -> None:
        """`served` has the ids of this admin's instruments for which we give the verdicts."""
        super().__init__(settings)
        self._registry, self._served = registry, {settings.id, *served}

    def duty_at(self, contract: Created, after: Consumed | None) -> Duty | None:
        if contract.at_gate and not contract.paying_instruments <= self._served:
            # Another validator may keep that instrument's limits, so not even shadow mode judges.
            log.warning(
                "%s also pays in an instrument that this validator does not serve, so it gets"
                " no verdict",
                contract.contract_id,
            )
            return None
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
        context = Context()
        # The admin sees every lock, so nothing needs disclosing. But after the deadline the token
        # unlocks only those that the registry says are still there.
        if self._registry and decision and _may_return_late(instruction, decision):
            context = await self._registry.context(choice, id)
        values = dict(context.values)
        if decision and verb == "Update":
            if decision.certify:
                return Command(decision.at_gate(choice, id))
            values[DECISION] = "AV_Text", "reject"
        extra = standard.extra_args(values, decision.meta if decision else {})
        return Command(choice.command(id, actors=[self.party], extraActors=[], extraArgs=extra))


def _may_return_late(instruction: Instruction, decision: Decision) -> bool:
    is_late = (time.time() + _CLOCK_MARGIN_SECONDS) * SECOND >= instruction.transfer.execute_before
    has_expired = (decision.reason or "").startswith(Reason.INSTRUCTION_EXPIRED)
    return not decision.certify and (is_late or has_expired)
