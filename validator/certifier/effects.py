"""What the ledger's word does to the store. Nothing else settles or releases a reservation."""

import logging
from collections.abc import Iterator, Mapping, Sequence

from validator.ledger.gate import Decision
from validator.ledger.instructions import Consumed, Created, Result, Update
from validator.mandates import AgentMeta, Instrument, Malformed
from validator.mandates.amounts import to_units
from validator.rules import Reservation
from validator.rules.limits import totals_in_meta
from validator.store import Instruction, Outcome, Transaction
from validator.store.position import Hold

log = logging.getLogger(__name__)

_OUTCOMES = {Result.COMPLETED: Outcome.COMPLETED, Result.FAILED: Outcome.FAILED}


class Effects:
    """Applies updates within one transaction, together with the offset."""

    def __init__(self, tx: Transaction, decimals: Mapping[Instrument, int]) -> None:
        self._tx = tx
        self._decimals = decimals
        self._changed: dict[str, Instruction] = {}

    def apply(self, updates: Sequence[Update]) -> list[Instruction]:
        """Returns the instructions that changed. An update that was applied before is skipped."""
        offsets = self._tx.position.offsets(self._decimals)
        for update in updates:
            behind = {each for each, offset in offsets.items() if offset < update.offset}
            created = {e.contract_id: e for e in update.events if isinstance(e, Created)}
            for event in update.events:
                known = self._tx.instructions.at_contract(event.contract_id)
                if isinstance(event, Created):
                    if not known and event.transfer.instrument in behind:
                        self._begin(event, update)
                elif known and not known.outcome and known.transfer.instrument in behind:
                    self._step(known, event, created.get(event.successor or ""), update)
            offsets.update(dict.fromkeys(behind, update.offset))
        for instrument, offset in offsets.items():
            self._tx.position.move([instrument], offset)
        self._tx.position.record_time = max((u.record_time or 0 for u in updates), default=0)
        return list(self._changed.values())

    def restart_from(self, snapshot: Update) -> None:
        """Bridge history that cannot be read, by assuming that the worst happened in it."""
        active = {e.contract_id: e for e in snapshot.events if isinstance(e, Created)}
        for instruction in all_open(self._tx):
            ours = instruction.transfer.instrument in self._decimals
            if ours and instruction.contract_id not in active:
                self._end(instruction, Outcome.UNREADABLE, snapshot)
        for event in active.values():
            known = self._tx.instructions.at_contract(event.contract_id)
            if not known and event.transfer.instrument in self._decimals:
                instruction = self._begin(event, snapshot)
                if not event.awaiting:
                    self._certified(instruction, Decision(certify=True, verdict="unknown"))
                    self._save(instruction)
        self._tx.position.move(self._decimals, snapshot.offset)

    def _begin(self, event: Created, update: Update) -> Instruction:
        instruction = Instruction(
            id=event.contract_id,
            contract_id=event.contract_id,
            awaiting=event.awaiting,
            created_at=update.record_time or 0,
            created_by=update.id,
            transfer=event.transfer,
        )
        self._tx.instructions.add(instruction)
        self._changed[instruction.id] = instruction
        return instruction

    def _step(
        self, instruction: Instruction, event: Consumed, successor: Created | None, update: Update
    ) -> None:
        if event.decision and event.decision.certify:
            self._certified(instruction, event.decision)
        elif event.decision:
            instruction.rejection = event.decision.verdict
        # A successor with other terms is not what was judged, and starts afresh.
        if successor and successor.transfer == instruction.transfer:
            instruction.contract_id = successor.contract_id
            instruction.awaiting = successor.awaiting
            self._save(instruction)
        else:
            self._end(instruction, _OUTCOMES.get(event.result, Outcome.UNREADABLE), update)

    def _certified(self, instruction: Instruction, decision: Decision) -> None:
        if decision.nonce:
            self._tx.totals.burn(decision.nonce)
        known = self._tx.verdicts.get(decision.verdict)
        if not known or known.instruction != instruction.id:
            self._tx.position.hold = Hold.UNCONFIRMED
        if not self._tx.totals.pending(instruction.id):
            self._rebuild_reservation(instruction, decision)
        # It landed in time, so a rejection that superseded it since is void. It is judged anew.
        instruction.certified, instruction.certification = True, decision.verdict
        instruction.rejection = None

    def _rebuild_reservation(self, instruction: Instruction, decision: Decision) -> None:
        transfer = instruction.transfer
        try:
            meta = AgentMeta.parse(transfer.meta)
            if meta.principal_did:
                amount = to_units(transfer.amount, self._decimals[transfer.instrument])
                named = totals_in_meta(meta.principal_did, meta.intent_mandate_root)
                totals = tuple(dict.fromkeys(named + decision.charged))
                self._tx.totals.reserve(instruction.id, Reservation(amount, totals))
        except Malformed as error:
            log.error(
                "%s was certified by someone else and cannot count: %s", instruction.id, error
            )

    def _end(self, instruction: Instruction, outcome: Outcome, update: Update) -> None:
        at = update.record_time or 0
        if outcome is Outcome.FAILED:
            self._tx.totals.release(instruction.id)
        else:
            self._tx.totals.settle(instruction.id, at)
        if outcome is Outcome.UNREADABLE:
            log.warning(
                "%s ended in a way that we cannot read; it counts as settled", instruction.id
            )
        elif outcome is Outcome.COMPLETED and not instruction.certified:
            log.error(
                "%s completed without certification: its token skips the gate", instruction.id
            )
        instruction.outcome, instruction.awaiting = outcome, False
        instruction.ended_at, instruction.ended_by = at, update.id
        self._save(instruction)

    def _save(self, instruction: Instruction) -> None:
        self._tx.instructions.save(instruction)
        self._changed[instruction.id] = instruction


def all_open(tx: Transaction) -> Iterator[Instruction]:
    page = tx.instructions.open()
    while page:
        yield from page
        page = tx.instructions.open(after=page[-1])


def confirm_records(tx: Transaction) -> bool:
    """The operator vouches for the enrolments and revocations. Returns whether anything waited."""
    if held := bool(tx.position.hold):
        tx.position.hold = Hold.DRAINING
    return held


def lift_hold(tx: Transaction) -> None:
    """Certify again. Nothing is in flight, so what has not landed is judged on the true totals."""
    if tx.position.hold is not Hold.DRAINING:
        return
    for instruction in all_open(tx):
        if instruction.certification and not instruction.certified:
            tx.totals.release(instruction.id)
            instruction.certification = None
            tx.instructions.save(instruction)
    tx.position.hold = None
