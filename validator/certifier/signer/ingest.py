"""Recording what the ledger shows of external parties, in one transaction with the offset."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from validator.certifier.settle import Settlement, outcome_of
from validator.certifier.signer.submissions import Submissions, step_id
from validator.certifier.ways_in.interface import WayIn
from validator.ledger.decisions import Decision
from validator.ledger.party_updates import PartyUpdate, Start
from validator.ledger.standard import v1
from validator.ledger.updates import Consumed, Result, Update
from validator.ledger.views import Created
from validator.mandates import Instrument
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.mandates.idempotency import payment_id
from validator.mandates.meta import IDEMPOTENCY_KEY, X402_PAYMENT, has_agent_keys, relevant_part
from validator.rules import Reservation, Transfer
from validator.rules.limits import principal_total
from validator.signing.attestation import attested_decision, stated_decision
from validator.signing.topology import Signing
from validator.store import Instruction, Outcome
from validator.store.bookmark import ANY_SYNCHRONIZER, Bookmark
from validator.store.external_parties import ExternalParty
from validator.store.funds import Holding, Offer
from validator.store.idempotency import key_id_of
from validator.store.submissions import Kind

log = logging.getLogger(__name__)


class Signers(NamedTuple):
    ways_in: Mapping[Instrument, WayIn]
    keys: Mapping[Instrument, Sequence[bytes]]
    """The public keys by which we know our own verdicts."""
    synchronizer: str


class PartyIngest:
    """Records the external parties' updates within one store transaction."""

    def __init__(self, submissions: Submissions, signers: Signers) -> None:
        self._submissions, self._tx, self._signers = submissions, submissions.tx, signers
        self._settlement = Settlement(self._tx, signers.ways_in)

    def apply(self, updates: Sequence[PartyUpdate]) -> None:
        """Record the updates, skipping those that any daemon has applied before."""
        tx, changed = self._tx, set()
        tx.funds.want_holdings(id for each in updates for id in each.consumed)
        mark = tx.external_parties.bookmark
        for shown in updates:
            update = shown.update
            if update.offset > tx.external_parties.position.offset:
                changed |= self._apply_one(shown)
            time = shown.synchronizer_times.get(self._signers.synchronizer, 0)
            # The parties are on one synchronizer, so one time is enough.
            mark = mark.after(update.offset, shown.stream_id, ANY_SYNCHRONIZER, time)
            tx.external_parties.note_recorded(mark, time if update.id else 0)
            tx.external_parties.move(update.offset, time)
            tx.position.record_time = time
        for party in sorted(changed):
            self._submissions.share_out_inputs(party, tx.position.record_time)

    def restart_from(self, snapshot: PartyUpdate) -> None:
        """Skip unreadable history for the parties that lack it.

        Their open payments count as settled.
        """
        tx, last, offset = self._tx, None, snapshot.update.offset
        active = {event.contract_id for event in snapshot.update.events}
        lacking = {each.party: each for each in tx.external_parties.all() if each.offset < offset}
        while page := tx.instructions.open(after=last):
            for last in page:
                if (
                    last.transfer.instrument in self._signers.ways_in
                    and last.transfer.sender in lacking
                    and last.contract_id not in active
                ):
                    self._end(last, Outcome.UNREADABLE, snapshot.update)
                    tx.submissions.delete(last.id)
        for party in lacking.values():
            tx.funds.forget(party.party)
            self._add_funds(party, snapshot)
        if tx.external_parties.bookmark.through < offset:
            tx.external_parties.note_recorded(Bookmark.at(offset), 0)
        tx.external_parties.move(offset, 0)

    def _apply_one(self, shown: PartyUpdate) -> set[str]:
        tx, events = self._tx, shown.update.events
        spent = [each for id in shown.consumed if (each := tx.funds.holding(id))]
        ended = tx.funds.offers_among([e.contract_id for e in events if isinstance(e, Consumed)])
        transfers = [
            each.transfer for each in (*events, *shown.starts) if not isinstance(each, Consumed)
        ]
        names = {each.party for each in spent} | {each.party for each in ended}
        names |= {each.owner for each in shown.holdings}
        names |= {party for each in transfers for party in (each.sender, each.receiver)}
        tx.external_parties.want(names)
        parties = filter(None, map(tx.external_parties.get, sorted(names)))
        offset, time = shown.update.offset, shown.update.record_time or 0
        behind = [each for each in parties if each.offset < offset and each.skip_until < time]
        for party in behind:
            own = [each for each in spent if each.party == party.party]
            for holding in own:
                tx.funds.remove_holding(holding.id)
            loss = sum(each.amount for each in own) - self._add_funds(party, shown)
            for offer in (each for each in ended if each.party == party.party):
                loss -= self._end_offer(party, offer, shown.update)
            if party.instrument in self._signers.ways_in:
                for start in shown.starts:
                    loss -= self._start(party, start, shown)
                self._count_other_loss(party, loss, shown.update)
            self._update_submissions(party, shown)
        return {each.party for each in behind}

    def _add_funds(self, party: ExternalParty, shown: PartyUpdate) -> int:
        """Returns the sum of its new holdings."""
        funds, name, gained = self._tx.funds, party.party, 0
        for each in shown.holdings:
            if (each.owner, each.instrument) == (name, party.instrument):
                # Where we sign, a lock belongs to an offer that counts until it is withdrawn.
                until = None if party.instrument in self._signers.ways_in else each.lock_expires_at
                funds.add_holding(Holding(each.id, name, each.amount, each.is_locked, until))
                gained += each.amount
        for event in (each for each in shown.update.events if isinstance(each, Created)):
            terms = event.transfer
            is_its = name in (terms.sender, terms.receiver) and terms.instrument == party.instrument
            if is_its and event.contract_id not in shown.consumed:
                details = terms.sender, terms.receiver, terms.amount, terms.execute_before
                funds.add_offer(Offer(event.contract_id, name, *details, event.awaits_receiver))
        return gained

    def _end_offer(self, party: ExternalParty, offer: Offer, update: Update) -> int:
        """Returns how much of the party's loss this accounts for."""
        tx = self._tx
        tx.funds.remove_offer(offer)
        if offer.sender != party.party or party.instrument not in self._signers.ways_in:
            return 0
        step = next(
            e for e in update.events if isinstance(e, Consumed) and e.contract_id == offer.id
        )
        amount = to_units(offer.amount, LEDGER_DECIMALS)
        if not (instruction := tx.instructions.get_open(tx.instructions.id_of_contract(offer.id))):
            return (
                amount if step.result is Result.PAID and self._is_home(party, offer.receiver) else 0
            )
        if successor := step.successor(instruction.transfer):
            self._wait_at(party, instruction, successor.contract_id)
            return 0
        self._end(instruction, outcome := outcome_of(step), update)
        return 0 if outcome is Outcome.FAILED or offer.receiver == party.party else amount

    def _start(self, party: ExternalParty, start: Start, shown: PartyUpdate) -> int:
        """Returns how much of the party's loss this accounts for."""
        transfer, update = start.transfer, shown.update
        if (transfer.sender, transfer.instrument) != (party.party, party.instrument):
            return 0
        keys = self._signers.keys[party.instrument]
        decision = attested_decision(transfer, start.extra_meta, keys, update.record_time or 0)
        if not decision and (key := transfer.meta.get(IDEMPOTENCY_KEY)):
            # We know it by its hash too, in case our key has been replaced since.
            submission = self._tx.submissions.get(payment_id(party.party, key))
            if submission and submission.hash == shown.signed_hash:
                decision = stated_decision(start.extra_meta)
        is_ours = bool(decision and self._land(party, start, decision, update))
        leaves = start.is_paid and transfer.receiver != party.party
        if leaves and (is_ours or self._is_home(party, transfer.receiver)):
            return to_units(transfer.amount, LEDGER_DECIMALS)
        return 0

    def _land(self, party: ExternalParty, start: Start, decision: Decision, update: Update) -> bool:
        """Record that a payment has landed.

        Returns false for a second use of our verdict, which the agent and its controller could
        make.
        """
        tx, transfer = self._tx, replace(start.transfer, meta=relevant_part(start.transfer.meta))
        id = payment_id(party.party, transfer.meta[IDEMPOTENCY_KEY])
        # The payment was judged by a store that has since been lost.
        if not (instruction := tx.instructions.get(id)):
            instruction = _instruction(id, transfer, update)
            tx.idempotency_keys.assign(key_id_of(transfer) or b"", id)
        if (
            instruction.outcome
            or instruction.certified
            or instruction.transfer.terms != transfer.terms
        ):
            return False
        self._settlement.certified(instruction, decision)
        instruction.transfer, instruction.duty, instruction.is_held = transfer, None, False
        instruction.created_by = update.id
        if submission := tx.submissions.get(id):
            submission.is_open, submission.error = False, None
            tx.submissions.save(submission)
            if has_agent_keys(transfer.meta):  # Its mandate limits it, so it needs no quota.
                tx.submissions.delete(id)
        if start.offer:
            self._wait_at(party, instruction, start.offer)
        else:
            self._end(instruction, Outcome.COMPLETED if start.is_paid else Outcome.FAILED, update)
        return True

    def _wait_at(self, party: ExternalParty, instruction: Instruction, offer: str) -> None:
        instruction.contract_id, instruction.interface = offer, v1.TRANSFER_INSTRUCTION.entity
        instruction.refusal = "Withdraw" if Signing(party.signing).validator_has_custody else None
        self._tx.instructions.link(offer, instruction.id)
        self._tx.instructions.announce(instruction, self._tx.position.commits + 1)
        self._submissions.notify(instruction.id)

    def _end(self, instruction: Instruction, outcome: Outcome, update: Update) -> None:
        self._settlement.ended(instruction, outcome, update)
        self._tx.instructions.save(instruction)
        self._submissions.notify(instruction.id, instruction.transfer.meta.get(X402_PAYMENT, ""))

    def _is_home(self, party: ExternalParty, receiver: str) -> bool:
        agent, payee = map(self._tx.enrolments.of_party, (party.party, receiver))
        return bool(agent and payee and agent.controller == payee.did)

    def _count_other_loss(self, party: ExternalParty, loss: int, update: Update) -> None:
        """A fee, or a transaction that we did not sign."""
        tx = self._tx
        if loss <= 0 or not (agent := tx.enrolments.of_party(party.party)):
            return
        unit = 10 ** (LEDGER_DECIMALS - self._signers.ways_in[party.instrument].decimals)
        id, amount = step_id(party.party, update.id), from_units(loss, LEDGER_DECIMALS)
        tx.totals.reserve(id, Reservation(-(-loss // unit), (principal_total(agent.did).id,)))
        tx.totals.settle(id, update.record_time or 0)
        detail = f"{amount} {party.instrument.id}, in the update {update.id}"
        tx.changes.add("the ledger", "showed a loss with no verdict by", agent.did, detail)
        log.warning(
            "%s lost %s with no verdict, through a fee or a transaction that the"
            " validator did not sign. The amount counts against its daily limit.",
            agent.did,
            detail,
        )

    def _update_submissions(self, party: ExternalParty, shown: PartyUpdate) -> None:
        submissions, consumed = self._submissions, set(shown.consumed)
        for each in self._tx.submissions.open_of(party.party) if consumed else ():
            if each.hash == shown.signed_hash and not each.kind.is_judged:
                each.update_id = shown.update.id
                submissions.end(each, None)
            elif each.offer in consumed:
                submissions.end(each, "the offer has ended in another way")
            elif consumed.isdisjoint(each.inputs):
                continue
            elif each.kind is Kind.PAYMENT:
                # All that was signed for it needs that input, so it may start again with others.
                each.inputs, each.hash, each.signatures, each.possibly_signed = [], None, {}, False
                each.lapses_at = each.deadline
                submissions.save(each)
            else:
                submissions.end_if_unsigned(each, "another transaction has spent its inputs")


def _instruction(id: str, transfer: Transfer, update: Update) -> Instruction:
    return Instruction(
        id=id,
        contract_id=id,
        interface=v1.TRANSFER_FACTORY.entity,
        created_at=update.record_time or 0,
        created_by=update.id,
        transfer=transfer,
    )
