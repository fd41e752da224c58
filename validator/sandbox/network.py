"""What the rest of a network can do to a transaction, as seen from the submitter's participant."""

import asyncio
from dataclasses import dataclass, field

from validator.mandates.times import SECOND
from validator.sandbox.engine import Draft
from validator.sandbox.errors import Failure


@dataclass
class Network:
    """Each set has parties, as if each party had a participant of its own."""

    offline: set[str] = field(default_factory=set)
    unvetted: set[str] = field(default_factory=set)
    confirm_only: set[str] = field(default_factory=set)
    """Those that we host, and cannot submit for."""
    confirmation_seconds: float = 30
    tolerance: int = 60 * SECOND
    """How much later than its ledger time a transaction can be recorded."""

    def require_vetted(self, draft: Draft) -> None:
        """Every informee's participant needs the package. This fails before anything is sent."""
        if self.unvetted and any(self.unvetted & node.witnesses for node in draft.nodes):
            raise Failure("UNRESOLVED_PACKAGE_NAME", "An informee has not vetted the package.")

    async def confirm(self, draft: Draft) -> None:
        """Signatories and actors must answer. Observers need not."""
        nodes = draft.nodes if self.offline else ()
        confirmers = {party for n in nodes for party in n.contract.signatories | n.actors}
        if silent := sorted(confirmers & self.offline):
            await asyncio.sleep(self.confirmation_seconds)
            text = "The mediator did not receive sufficient confirmations in time."
            raise Failure("MEDIATOR_SAYS_TX_TIMED_OUT", text, unresponsiveParties=",".join(silent))

    def require_timely(self, draft: Draft, record_time: int) -> None:
        """A prepared transaction gets its ledger time only when it is executed."""
        if not draft.signed_hash and record_time > draft.now + self.tolerance:
            text = "The ledger time is too far from the record time."
            raise Failure("LOCAL_VERDICT_LEDGER_TIME_OUT_OF_BOUND", text)
