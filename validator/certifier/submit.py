"""Sending a step to the ledger. Whatever comes of it, no total changes here."""

from hashlib import sha256

from cachetools import LRUCache

from validator.certifier.decide import Send
from validator.ledger import Ledger, LedgerError, standard
from validator.ledger.clock import SynchronizerClock
from validator.ledger.errors import Fault
from validator.ledger.registry import Context
from validator.ledger.values import Message


class Submitter:
    def __init__(self, ledger: Ledger, clock: SynchronizerClock) -> None:
        self._ledger = ledger
        self._clock = clock
        # What we have consumed and the stream has yet to show. Sending again would only fail.
        self._consumed: LRUCache[str, bool] = LRUCache(10_000)

    async def send(self, party: str, step: Send, context: Context) -> None:
        if step.contract_id in self._consumed:
            return
        # The same for each try of one step, so that Canton can tell a repeat.
        change = f"{step.contract_id} {step.choice.name} {step.decision and step.decision.verdict}"
        command_id = sha256(change.encode()).hexdigest()
        try:
            await self._ledger.submit(
                party, [_command(party, step, context)], command_id, context.disclosed
            )
        except LedgerError as error:
            if error.metadata.get("error_id") == "stdlib.daml.com/deadline-exceeded":
                self._clock.doubt()
            if error.fault is not Fault.DUPLICATE:
                raise
        self._consumed[step.contract_id] = True


def _command(party: str, step: Send, context: Context) -> Message:
    if step.decision and step.choice in standard.v1.STEPS:
        return step.decision.at_gate(step.choice, step.contract_id)
    extra = standard.extra_args(context.values, step.decision.meta if step.decision else {})
    return step.choice.command(step.contract_id, actors=[party], extraArgs=extra)
