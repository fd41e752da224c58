"""Sending steps to the ledger. Whatever comes of it, no total changes here."""

from collections.abc import Sequence
from hashlib import sha256

from cachetools import FIFOCache

from validator.certifier.decide import Send
from validator.ledger import Ledger, LedgerError, standard
from validator.ledger.clock import SynchronizerClock
from validator.ledger.registry import Context
from validator.ledger.values import Message
from validator.runtime.metrics import Metrics


class Submitter:
    def __init__(
        self, ledger: Ledger, clock: SynchronizerClock, metrics: Metrics | None = None
    ) -> None:
        self._metrics = metrics or Metrics(clock)
        self._ledger = ledger
        self._clock = clock
        # What we have consumed and the stream has yet to show. Sending again would only fail.
        self._consumed: FIFOCache[str, bool] = FIFOCache(10_000)

    async def send(self, party: str, steps: Sequence[tuple[Send, Context]]) -> None:
        """As one transaction."""
        if not (steps := [each for each in steps if each[0].contract_id not in self._consumed]):
            return
        # The same for each try of the same steps, so that Canton can tell a repeat.
        change = sorted(
            f"{step.contract_id} {step.choice.name} {step.decision and step.decision.verdict}"
            for step, _ in steps
        )
        command_id = sha256(" ".join(change).encode()).hexdigest()
        commands = [_command(party, step, context) for step, context in steps]
        disclosed = {
            each["contract_id"]: each for _, context in steps for each in context.disclosed
        }
        send_by = min(step.send_by for step, _ in steps)
        try:
            with self._metrics.timing("submit"):
                await self._ledger.submit(party, commands, command_id, disclosed.values(), send_by)
        except LedgerError as error:
            if error.metadata.get("error_id") == "stdlib.daml.com/deadline-exceeded":
                self._clock.doubt()
            raise  # Even a duplicate: if an earlier try has landed, the stream shows that.
        self._consumed.update((step.contract_id, True) for step, _ in steps)


def _command(party: str, step: Send, context: Context) -> Message:
    if step.decision and step.choice in standard.v1.STEPS:
        return step.decision.at_gate(step.choice, step.contract_id)
    extra = standard.extra_args(context.values, step.decision.meta if step.decision else {})
    return step.choice.command(step.contract_id, actors=[party], extraArgs=extra)
