"""Confirming, settling or releasing reservations according to what the ledger shows."""

import logging
from collections.abc import Mapping

from validator.certifier.lifecycle import Event, advance
from validator.certifier.ways_in.interface import WayIn
from validator.ledger.decisions import Decision
from validator.ledger.updates import Consumed, Result, Update
from validator.mandates import AgentMeta, Instrument, Malformed, party_hint
from validator.mandates.amounts import to_units
from validator.mandates.dids import hint_of
from validator.rules import Reservation
from validator.rules.limits import totals_in_meta
from validator.store import Duty, Instruction, Outcome, Transaction
from validator.store.idempotency import key_id_of
from validator.store.position import Hold
from validator.store.verdicts import Summary

log = logging.getLogger(__name__)

OUTCOMES = {Result.PAID: Outcome.COMPLETED, Result.UNPAID: Outcome.FAILED}
UNKNOWN_VERDICT = "unknown"
"""Stands for the hash of a verdict that the ledger does not name."""
_UNNAMED = Decision(certify=True, verdict=None)


def outcome_of(step: Consumed) -> Outcome:
    return OUTCOMES.get(step.result, Outcome.UNREADABLE)


class Settlement:
    """Updates the totals within one store transaction. The caller saves each instruction."""

    def __init__(self, tx: Transaction, ways_in: Mapping[Instrument, WayIn]) -> None:
        self._tx, self._ways_in = tx, ways_in
        self.named_verdicts: list[str | None] = []
        """The verdicts that the whole batch names.

        If any must be read, as after a restore, all are read together.
        """

    def certified(self, instruction: Instruction, decision: Decision) -> None:
        """Record that one of our certifications has landed."""
        tx = self._tx
        reserved = tx.totals.pending(instruction.id)
        for nonce in filter(None, {decision.nonce, reserved and reserved.nonce}):
            tx.totals.burn(nonce)
        is_expected = decision.verdict and decision.verdict == instruction.certification
        if not is_expected and not self._stored_verdict(instruction, decision):
            # A store that has lost a verdict may have lost enrolments and revocations too.
            if not tx.position.hold:
                tx.position.hold = Hold.UNCONFIRMED
            self._keep_key_used(instruction)
        if not reserved:
            self._rebuild_reservation(instruction, decision)
        advance(instruction, Event.CERTIFICATION_LANDED, decision.verdict or UNKNOWN_VERDICT)

    def assume_certified(self, instruction: Instruction, *, is_lost: bool) -> None:
        """Treat the instruction as certified, since its verdict is in unreadable history."""
        if is_lost and not self._tx.position.hold:
            self._tx.position.hold = Hold.UNCONFIRMED
        self._keep_key_used(instruction)
        self._rebuild_reservation(instruction, _UNNAMED)
        advance(instruction, Event.CERTIFICATION_LANDED, UNKNOWN_VERDICT)

    def ended(self, instruction: Instruction, outcome: Outcome, update: Update) -> None:
        id, at = instruction.id, update.record_time or 0
        if outcome is Outcome.FAILED:
            self._tx.totals.release(id)
        else:
            if instruction.certified and instruction.rejection and not self._tx.totals.pending(id):
                # We took it for expired, and its token has let it complete all the same.
                self._rebuild_reservation(instruction, _UNNAMED)
            self._tx.totals.settle(id, at)
        was_ungated = instruction.duty is Duty.JUDGE and not instruction.certified
        if outcome is Outcome.UNREADABLE:
            log.warning("%s ended in a way that we cannot read; it counts as settled", id)
        elif outcome is Outcome.COMPLETED and was_ungated:
            log.error(
                "%s completed without certification: its token does not wait for the"
                " validator's verdict",
                id,
            )
        advance(instruction, Event.ENDED, outcome)
        instruction.ended_at, instruction.ended_by = at, update.id

    def _stored_verdict(self, instruction: Instruction, decision: Decision) -> Summary | None:
        if self.named_verdicts:
            self._tx.verdicts.want(self.named_verdicts)
            self._tx.fetch()
            self.named_verdicts = []
        verdict = self._tx.verdicts.summary(decision.verdict)
        return verdict if verdict and verdict.instruction == instruction.id else None

    def _keep_key_used(self, certified: Instruction) -> None:
        """Keep the idempotency key marked as paid.

        If history was skipped or read out of order, another instruction may own the key.
        """
        keys = self._tx.idempotency_keys
        if (key := key_id_of(certified.transfer)) and (id := keys.owner(key)) != certified.id:
            owner = self._tx.instructions.of_contract(id) if id else None
            if not (owner and owner.certified):
                keys.assign(key, certified.id)

    def _rebuild_reservation(self, instruction: Instruction, decision: Decision) -> None:
        transfer = instruction.transfer
        try:
            meta = AgentMeta.parse(transfer.meta)
            # Shadow mode lets a stranger's claim through, which must not use its victim's budget.
            if meta.principal_did and party_hint(meta.principal_did) == hint_of(transfer.sender):
                amount = to_units(transfer.amount, self._ways_in[transfer.instrument].decimals)
                named = totals_in_meta(meta.principal_did, meta.intent_mandate_root)
                totals = tuple(dict.fromkeys(named + decision.charged))
                self._tx.totals.reserve(instruction.id, Reservation(amount, totals))
                verdict = self._stored_verdict(instruction, decision)
                if meta.delegation_root and not (verdict and verdict.shadow):
                    self._tx.mandates.note_delegation(meta.principal_did, meta.delegation_root)
        except Malformed as error:
            log.warning("%s is certified, and cannot be counted: %s", instruction.id, error)
