"""Where reservations end: on the ledger's word, or once their certification cannot land."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from validator.certifier.duties import duty_at, our_decision, refusal_at
from validator.ledger.decisions import Decision
from validator.ledger.updates import Consumed, Result, Update
from validator.ledger.views import Created
from validator.mandates import AgentMeta, Instrument, Malformed, party_hint
from validator.mandates.amounts import to_units
from validator.mandates.dids import hint_of
from validator.mandates.meta import X402_PAYMENT
from validator.rules import Reservation
from validator.rules.limits import totals_in_meta
from validator.runtime.actors import local_user
from validator.runtime.settings import InstrumentSettings
from validator.store import Duty, Instruction, Outcome, Transaction
from validator.store.idempotency import key_id_of
from validator.store.position import Hold

log = logging.getLogger(__name__)

OUTCOMES = {Result.PAID: Outcome.COMPLETED, Result.UNPAID: Outcome.FAILED}
_UNKNOWN = "unknown"
"""Stands for the hash of a verdict that the ledger does not name."""


class Effects:
    """Applies updates within one transaction, together with the offset."""

    def __init__(
        self,
        tx: Transaction,
        ours: Mapping[Instrument, InstrumentSettings],
        *,
        holds_x402: bool = False,
    ) -> None:
        self._tx = tx
        self._ours = ours
        self._holds_x402 = holds_x402
        self._changed: dict[str, Instruction] = {}

    def apply(self, updates: Sequence[Update]) -> list[Instruction]:
        """Returns the instructions concerned. What any daemon applied before is not repeated."""
        offsets = self._tx.position.offsets(self._ours)
        for update in updates:
            behind = {each for each, offset in offsets.items() if offset < update.offset}
            for event in update.events:
                known = self._tx.instructions.of_contract(event.contract_id)
                if known and known.transfer.instrument not in behind:
                    self._changed[known.id] = known
                elif isinstance(event, Consumed):
                    if known:
                        self._step(known, event, update)
                elif not known and event.transfer.instrument in behind:
                    self._begin(event, update)
            offsets.update(dict.fromkeys(behind, update.offset))
        for instrument, offset in offsets.items():
            self._tx.position.move([instrument], offset)
        self._tx.position.record_time = max((u.record_time or 0 for u in updates), default=0)
        return list(self._changed.values())

    def adopt(self, snapshot: Update) -> list[Instruction]:
        """Take on the active contracts that the stream did not show us."""
        return [
            self._begin(event, snapshot)
            for event in snapshot.events
            if isinstance(event, Created)
            and event.transfer.instrument in self._ours
            and not self._tx.instructions.of_contract(event.contract_id)
        ]

    def restart_from(self, snapshot: Update) -> None:
        """Bridge history that cannot be read, by assuming that the worst happened in it."""
        active = {event.contract_id for event in snapshot.events}
        for instruction in all_open(self._tx):
            ours = instruction.transfer.instrument in self._ours
            if ours and instruction.contract_id not in active:
                self._end(instruction, Outcome.UNREADABLE, snapshot)
        for instruction in self.adopt(snapshot):
            if not instruction.duty:
                self._certified(instruction, Decision(certify=True, verdict=None))
                self._save(instruction)
        self._tx.position.move(self._ours, snapshot.offset)

    def _begin(self, contract: Created, update: Update) -> Instruction:
        instruction = Instruction(
            id=contract.contract_id,
            contract_id=contract.contract_id,
            interface=contract.interface.entity,
            created_at=update.record_time or 0,
            created_by=update.id,
            transfer=contract.transfer,
        )
        self._move(instruction, contract, None)
        self._tx.history.note_step(update.id, instruction.id)
        transfer, keys = contract.transfer, self._tx.idempotency_keys
        self._tx.citations.add(instruction.id, transfer.meta)
        # The ledger's order decides who owns a key, so replaying it after a restore decides alike.
        if (key := key_id_of(transfer)) and not keys.owner(key):
            keys.assign(key, instruction.id)
        is_x402 = X402_PAYMENT in transfer.meta and transfer.operation == "transfer"
        if is_x402 and self._holds_x402 and contract.at_gate:
            self._tx.payments.hold(instruction, completes=contract.completes)
        return instruction

    def _move(self, instruction: Instruction, contract: Created, step: Consumed | None) -> None:
        ours = self._ours[contract.transfer.instrument]
        instruction.contract_id, instruction.transfer = contract.contract_id, contract.transfer
        instruction.interface = contract.interface.entity
        instruction.duty, instruction.refusal = (
            duty_at(contract, ours, step),
            refusal_at(contract, ours),
        )
        self._tx.instructions.link(contract.contract_id, instruction.id)
        self._save(instruction)

    def _step(self, instruction: Instruction, step: Consumed, update: Update) -> None:
        if instruction.outcome or instruction.contract_id != step.contract_id:
            return
        self._tx.history.note_step(update.id, instruction.id)
        decision = our_decision(step, instruction, self._ours[instruction.transfer.instrument])
        if decision and decision.certify:
            self._certified(instruction, decision)
        elif decision:
            instruction.rejection = decision.verdict or _UNKNOWN
        if not (successor := step.successor(instruction.transfer)):
            # A token may settle through a copy, which is no new payment.
            for copy in (each for each in step.created if each.continues(instruction.transfer)):
                self._tx.instructions.link(copy.contract_id, instruction.id)
            self._end(instruction, OUTCOMES.get(step.result, Outcome.UNREADABLE), update)
        elif later := self._tx.instructions.of_contract(successor.contract_id):
            self._join(instruction, later)
        else:
            self._move(instruction, successor, step)

    def _join(self, earlier: Instruction, later: Instruction) -> None:
        """Across synchronizers, a contract can arrive before the step that made it is shown."""
        if later.certification and not earlier.certification:
            self._tx.instructions.merge(earlier.id, into=later.id)
            return
        self._tx.instructions.merge(later.id, into=earlier.id)
        self._changed.pop(later.id, None)
        self._tx.totals.release(later.id)
        kept = ("id", "certified", "certification", "rejection", "created_at", "created_by")
        joined = replace(later, **{name: getattr(earlier, name) for name in kept})
        if later.outcome:
            self._end(joined, later.outcome, Update(0, later.ended_at, later.ended_by or ""))
        else:
            self._save(joined)

    def _certified(self, instruction: Instruction, decision: Decision) -> None:
        reserved = self._tx.totals.pending(instruction.id)
        for nonce in filter(None, {decision.nonce, reserved.nonce if reserved else None}):
            self._tx.totals.burn(nonce)
        self._keep_key_used(instruction)
        known = self._tx.verdicts.get(decision.verdict)
        if (not known or known.instruction != instruction.id) and not self._tx.position.hold:
            self._tx.position.hold = Hold.UNCONFIRMED
        if not reserved:
            self._rebuild_reservation(instruction, decision, in_shadow=bool(known and known.shadow))
        # It landed in time, so a rejection that superseded it since is void. It is judged anew.
        instruction.certified, instruction.certification = True, decision.verdict or _UNKNOWN
        instruction.rejection = None

    def _keep_key_used(self, certified: Instruction) -> None:
        """If history was skipped or read out of order, another may own a key that has paid."""
        if key := key_id_of(certified.transfer):
            id = self._tx.idempotency_keys.owner(key)
            owner = self._tx.instructions.of_contract(id) if id != certified.id and id else None
            if id != certified.id and not (owner and owner.certified):
                self._tx.idempotency_keys.assign(key, certified.id)

    def _rebuild_reservation(
        self, instruction: Instruction, decision: Decision, *, in_shadow: bool
    ) -> None:
        transfer = instruction.transfer
        try:
            meta = AgentMeta.parse(transfer.meta)
            # Shadow mode lets a stranger's claim through, which must not use its victim's budget.
            if meta.principal_did and party_hint(meta.principal_did) == hint_of(transfer.sender):
                amount = to_units(transfer.amount, self._ours[transfer.instrument].decimals)
                named = totals_in_meta(meta.principal_did, meta.intent_mandate_root)
                totals = tuple(dict.fromkeys(named + decision.charged))
                self._tx.totals.reserve(instruction.id, Reservation(amount, totals))
                if meta.delegation_root and not in_shadow:
                    self._tx.mandates.note_delegation(meta.principal_did, meta.delegation_root)
        except Malformed as error:
            log.warning("%s is certified, and cannot be counted: %s", instruction.id, error)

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
        elif (
            outcome is Outcome.COMPLETED
            and instruction.duty is Duty.JUDGE
            and not instruction.certified
        ):
            log.error(
                "%s completed without certification: its token skips the gate", instruction.id
            )
        instruction.outcome, instruction.duty = outcome, None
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
        tx.changes.add(local_user(), "confirmed the records of a restored store")
    return held


def lift_hold(hold_id: str | None, tx: Transaction) -> bool:
    """Certify again. Nothing is in flight, so what has not landed is judged on the true totals."""
    if (tx.position.hold, tx.position.hold_id) != (Hold.DRAINING, hold_id):
        return False
    for instruction in all_open(tx):
        if instruction.certification and not instruction.certified:
            _give_up(tx, instruction)
    tx.position.hold, tx.position.restored_at = None, tx.position.record_time
    return True


def release_superseded(tx: Transaction, drain: int) -> None:
    """A provider's refusal does not end an instruction, so its amount might be held for ever.

    Once the stream is past the last moment at which the certification could land, it is free.
    """
    for instruction in tx.instructions.superseded(by=tx.position.record_time - drain):
        _give_up(tx, instruction)


def _give_up(tx: Transaction, instruction: Instruction) -> None:
    tx.totals.release(instruction.id)
    instruction.certification = None
    tx.instructions.save(instruction)
