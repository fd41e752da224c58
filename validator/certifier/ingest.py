"""Recording a batch of ledger updates in the store, in one transaction with their offset."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from validator.certifier.lifecycle import Event, advance
from validator.certifier.settle import UNKNOWN_VERDICT, Settlement, outcome_of
from validator.certifier.ways_in import WaysIn
from validator.ledger.update_details import Details
from validator.ledger.updates import Consumed, Update
from validator.ledger.views import Created
from validator.mandates import Instrument
from validator.mandates.meta import X402_PAYMENT, has_agent_keys
from validator.store import Instruction, Outcome, Transaction
from validator.store.idempotency import key_id_of
from validator.store.instructions import OF_CONTRACTS

_MANY_EVENTS = 2000
_NO_DETAILS = Details()


class Ingest:
    """Records updates within one store transaction.

    `writer` names this daemon, so that it can skip its own changes.
    """

    def __init__(
        self, tx: Transaction, ways_in: WaysIn, *, holds_x402: bool = False, writer: str = ""
    ) -> None:
        self._tx, self._ways_in, self._holds_x402, self._writer = tx, ways_in, holds_x402, writer
        self._settlement = Settlement(tx, ways_in)
        self._changed: dict[str, Instruction] = {}
        self._contract_bytes: Mapping[str, int] = {}

    def want(self, updates: Sequence[Update]) -> None:
        """Name every row that `apply` will read."""
        tx, events = self._tx, [event for update in updates for event in update.events]
        created = [each for each in events if isinstance(each, Created)]
        consumed = [each.contract_id for each in events if isinstance(each, Consumed)]
        tx.position.want_offsets()
        tx.instructions.want_contracts(created=[e.contract_id for e in created], consumed=consumed)
        tx.idempotency_keys.want(key_id_of(each.transfer) for each in created)
        if consumed:
            tx.totals.want_reservations(consumed)
            tx.totals.want_to_end(OF_CONTRACTS, consumed, consumed)
        self._settlement.named_verdicts = [
            each.decision.verdict for each in events if isinstance(each, Consumed) and each.decision
        ]
        if len(events) > _MANY_EVENTS:
            tx.allow_long_transaction()

    def apply(
        self, updates: Sequence[Update], details: Mapping[int, Details] = {}
    ) -> list[Instruction]:
        """Record the updates, and return the instructions that they concern.

        An update that any daemon has applied is skipped. `details` is keyed by offset.
        """
        position = self._tx.position
        marks = position.bookmarks(self._ways_in)
        for update in updates:
            synchronizer, self._contract_bytes, _ = details.get(update.offset, _NO_DETAILS)
            time, behind = update.record_time or 0, set()
            for instrument, mark in marks.items():
                if mark.through < update.offset and not mark.skips(synchronizer, time):
                    behind.add(instrument)
                marks[instrument] = mark.after(update.offset, update.id, synchronizer, time)
            self._apply_events(update, behind)
        for instrument, mark in marks.items():
            position.advance(instrument, mark)
        position.record_time = max((each.record_time or 0 for each in updates), default=0)
        return list(self._changed.values())

    def _apply_events(self, update: Update, behind: set[Instrument]) -> None:
        instructions = self._tx.instructions
        for event in update.events:
            id = instructions.id_of_contract(event.contract_id)
            is_step = isinstance(event, Consumed)
            known = instructions.get_open(id) if is_step else instructions.get(id)
            if known and known.transfer.instrument not in behind:
                self._changed[known.id] = known
            elif isinstance(event, Consumed):
                if known and known.contract_id == event.contract_id:
                    self._step(known, event, update)
            elif not known and event.transfer.instrument in behind:
                self._begin(event, update)

    def adopt(self, snapshot: Update) -> list[Instruction]:
        """Take on the active contracts that the stream did not show us."""
        self.want([snapshot])
        return [
            self._begin(event, snapshot)
            for event in snapshot.events
            if isinstance(event, Created)
            and event.transfer.instrument in self._ways_in
            and not self._tx.instructions.of_contract(event.contract_id)
        ]

    def restart_from(self, instrument: Instrument, snapshot: Update) -> None:
        """Skip an instrument's unreadable history, assuming that the worst happened in it."""
        tx, last = self._tx, None
        created = (each for each in snapshot.events if isinstance(each, Created))
        own = tuple(each for each in created if each.transfer.instrument == instrument)
        active = {each.contract_id for each in own}
        while page := tx.instructions.open(after=last):
            for last in page:
                if last.transfer.instrument == instrument and last.contract_id not in active:
                    self._end(last, Outcome.UNREADABLE, snapshot)
        for instruction in self.adopt(replace(snapshot, events=own)):
            if not instruction.duty:
                # An agent's payment that got past a verdict shows that a store has been lost.
                is_lost = has_agent_keys(instruction.transfer.meta)
                self._settlement.assume_certified(instruction, is_lost=is_lost)
                self._save(instruction)

    def _begin(self, contract: Created, update: Update) -> Instruction:
        transfer, keys = contract.transfer, self._tx.idempotency_keys
        instruction = Instruction(
            id=contract.contract_id,
            contract_id=contract.contract_id,
            interface=contract.interface.entity,
            created_at=update.record_time or 0,
            created_by=update.id,
            transfer=transfer,
        )
        # The ledger's order decides who owns a key, so replaying it after a restore decides alike.
        if (key := key_id_of(transfer)) and not keys.owner(key):
            keys.assign(key, instruction.id)
        is_x402 = X402_PAYMENT in transfer.meta and transfer.operation == "transfer"
        if is_x402 and self._holds_x402 and contract.at_gate:
            self._tx.payments.hold(instruction, completes=contract.completes)
        self._move(instruction, contract, None)
        return instruction

    def _move(self, instruction: Instruction, contract: Created, step: Consumed | None) -> None:
        way_in = self._ways_in[contract.transfer.instrument]
        instruction.contract_id, instruction.transfer = contract.contract_id, contract.transfer
        instruction.interface = contract.interface.entity
        instruction.contract_bytes = self._contract_bytes.get(contract.contract_id, 0)
        instruction.duty = way_in.duty_at(contract, step)
        instruction.refusal = way_in.refusal_at(contract)
        self._tx.instructions.link(contract.contract_id, instruction.id)
        self._save(instruction)

    def _step(self, instruction: Instruction, step: Consumed, update: Update) -> None:
        instructions, transfer = self._tx.instructions, instruction.transfer
        decision = self._ways_in[transfer.instrument].decision_in(step, instruction)
        if decision and decision.certify:
            self._settlement.certified(instruction, decision)
        elif decision:
            advance(instruction, Event.REJECTION_LANDED, decision.verdict or UNKNOWN_VERDICT)
        if not (successor := step.successor(transfer)):
            # A token may settle through a copy, which is no new payment.
            for copy in (each for each in step.created if each.continues(transfer)):
                instructions.link(copy.contract_id, instruction.id)
            return self._end(instruction, outcome_of(step), update)
        instructions.note_step(update.id, instruction.id)
        if later := instructions.of_contract(successor.contract_id):
            return self._join(instruction, later)
        return self._move(instruction, successor, step)

    def _join(self, earlier: Instruction, later: Instruction) -> None:
        """Join two records of one payment.

        Across synchronizers, a contract can arrive before the step that made it is shown.
        """
        if later.certification and not earlier.certification:
            self._changed.pop(earlier.id, None)
            return self._tx.instructions.merge(earlier.id, into=later.id)
        self._tx.instructions.merge(later.id, into=earlier.id)
        self._changed.pop(later.id, None)
        self._tx.totals.release(later.id)
        if later.outcome:
            earlier.contract_id, earlier.duty = later.contract_id, None
            return self._end(
                earlier, later.outcome, Update(0, later.ended_at, later.ended_by or "")
            )
        kept = "id", "certified", "certification", "rejection", "created_at", "created_by"
        return self._save(replace(later, **{name: getattr(earlier, name) for name in kept}))

    def _end(self, instruction: Instruction, outcome: Outcome, update: Update) -> None:
        self._settlement.ended(instruction, outcome, update)
        self._save(instruction)

    def _save(self, instruction: Instruction) -> None:
        instruction.changed_in, instruction.changed_by = self._tx.position.commits + 1, self._writer
        self._tx.instructions.save(instruction)
        self._changed[instruction.id] = instruction
