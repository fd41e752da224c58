"""Sending steps to the ledger. No total changes here, whatever the result."""

from collections.abc import Sequence
from hashlib import sha256

from cachetools import FIFOCache

from validator.certifier.steps import Command, Step
from validator.ledger import Ledger, LedgerError
from validator.ledger.clock import SynchronizerClock
from validator.runtime.metrics import Metrics


class Submitter:
    def __init__(self, ledger: Ledger, clock: SynchronizerClock, metrics: Metrics) -> None:
        self._ledger, self._clock, self._metrics = ledger, clock, metrics
        # Contracts that we have consumed, of which the stream may not have told the store yet.
        self._consumed: FIFOCache[str, bool] = FIFOCache(10_000)

    async def send(self, party: str, steps: Sequence[tuple[Step, Command]], send_by: float) -> None:
        """As one transaction. After `send_by`, on the monotonic clock, nothing is sent."""
        steps = [each for each in steps if each[0].instruction.contract_id not in self._consumed]
        if not steps:
            return
        # The command id is the same for each attempt at the same steps, so that Canton can
        # recognise a repeat.
        change = sorted(
            f"{step.instruction.contract_id} {step.verb} {step.decision and step.decision.verdict}"
            for step, _ in steps
        )
        command_id = sha256(" ".join(change).encode()).hexdigest()
        commands = [command.message for _, command in steps]
        disclosed = {
            each["contract_id"]: each for _, command in steps for each in command.disclosed
        }
        try:
            with self._metrics.timing("submit"):
                await self._ledger.submit(party, commands, command_id, disclosed.values(), send_by)
        except LedgerError as error:
            if error.metadata.get("error_id") == "stdlib.daml.com/deadline-exceeded":
                self._clock.doubt()
            # A duplicate is raised too. If an earlier attempt has landed, the stream will show it.
            raise
        self._consumed.update((step.instruction.contract_id, True) for step, _ in steps)
