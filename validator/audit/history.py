"""Judging the whole history again, and comparing it with the verdicts' hashes on the ledger."""

from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from validator.audit.explanations import Entry, entries, judge_again, terms_of
from validator.certifier.resume import Place
from validator.certifier.settle import OUTCOMES
from validator.certifier.signer.keys import public_keys
from validator.ledger import party_updates
from validator.ledger.client import event_format
from validator.ledger.decisions import Decision
from validator.ledger.updates import Consumed, read_update
from validator.ledger.views import INTERFACES
from validator.mandates import Malformed
from validator.mandates.idempotency import payment_id
from validator.mandates.meta import IDEMPOTENCY_KEY
from validator.rules import Transfer
from validator.runtime.runtime import Runtime
from validator.signing.attestation import attested_decision
from validator.store import Outcome, Store, StoreError, Transaction
from validator.store.verdicts import sender_id

_PAGE = 200


class Finding(NamedTuple):
    subject: str
    """A verdict's hash, or a contract's id."""
    text: str


class Step(NamedTuple):
    """Progress, with what was found on the way."""

    done: int
    findings: list[Finding]


class _OnLedger(NamedTuple):
    contract_id: str
    transfer: Transfer | None
    """Unknown if its contract was made in history that is pruned."""
    decision: Decision | None
    outcome: Outcome | None


@dataclass
class Audit:
    """Its three steps run in order, so that the ledger has all that the store said had landed."""

    runtime: Runtime
    archives: Sequence[Store] = ()
    judged: int = 0
    compared: int = 0
    _unseen: set[str] = field(default_factory=set)
    """Certifications that the store says have landed."""
    _followed_to: int = 0

    async def judge_stored(self) -> AsyncIterator[Step]:
        """`done` counts verdicts."""
        for store in self.runtime.store, *self.archives:
            last = ""
            while page := await store.read(partial(_page, last)):
                faults = ((hash, self._fault(sender, entry)) for hash, sender, entry in page)
                self.judged, last = self.judged + len(page), page[-1][0]
                yield Step(len(page), [Finding(hash, text) for hash, text in faults if text])

    def _fault(self, listed_under: int, entry: Entry | ValueError) -> str | None:
        if isinstance(entry, ValueError):
            return str(entry)
        try:
            judge_again(entry)
        except ValueError as error:
            return str(error)
        instruction = entry.instruction
        is_followed = (
            instruction and instruction.transfer.instrument in self.runtime.settings.decimals
        )
        if (
            instruction
            and is_followed
            and instruction.certified
            and instruction.certification == entry.hash
        ):
            self._unseen.add(entry.hash)
        if instruction and listed_under != sender_id(instruction.transfer.sender):
            return "the lists show it as another sender's"
        return None

    async def span(self) -> range:
        """The offsets that the ledger still has. Raises `StoreError` if it is not the store's."""
        ledger, ours = self.runtime.ledger, self.runtime.settings.followed
        stored = await self.runtime.store.run(lambda tx: Place.of(tx, ours))
        pruned, end = await ledger.pruned_up_to(), await ledger.end()
        if gap := stored.other_ledger(await ledger.participant_id(), pruned, end, []):
            raise StoreError(f"they cannot be compared: {gap}")
        if end < max(stored.offsets, default=0):
            raise StoreError(
                f"they cannot be compared: the ledger ends at offset {end}, before the store's."
                " If the participant was restored, let it and the validator catch up first."
            )
        self._followed_to = min(stored.offsets, default=0)
        return range(pruned, end)

    async def compare_with_ledger(self, span: range) -> AsyncIterator[Step]:
        """`done` counts offsets."""
        offset, batch = span.start, []
        async for at, shown in self._steps(span):
            batch.append(shown)
            if len(batch) >= _PAGE:
                yield Step(at - offset, await self._compare(batch))
                batch, offset = [], at
        async for shown in self._signed_transfers(span):
            batch.append(shown)
            if len(batch) >= _PAGE:
                yield Step(0, await self._compare(batch))
                batch = []
        findings = await self._compare(batch)
        if not span.start:  # Or else they may be in the history that is pruned.
            text = "the store says that it has landed, and the ledger does not have it"
            findings += [Finding(hash, text) for hash in sorted(self._unseen)]
        yield Step(span.stop - offset, findings)

    async def _steps(self, span: range) -> AsyncIterator[tuple[int, _OnLedger]]:
        """Each verdict of ours, and each ending that the store has seen, with its offset."""
        ledger, ours = self.runtime.ledger, self.runtime.settings.followed
        parties = {each.party for each in ours.values()}
        events = event_format(parties, interfaces=await ledger.uploaded(INTERFACES))
        active: dict[str, Transfer] = {}
        if not span or not ours:
            return
        async with aclosing(ledger.updates(events, span.start, span.stop)) as responses:
            async for response in responses:
                if not (update := read_update(response)):
                    continue
                for event in update.events:
                    if not isinstance(event, Consumed):
                        active[event.contract_id] = event.transfer
                        continue
                    transfer = active.pop(event.contract_id, None)
                    if transfer and transfer.instrument not in ours:
                        continue
                    certifiers = [ours[transfer.instrument].party] if transfer else parties
                    decision = next(filter(None, map(event.decision_of, certifiers)), None)
                    has_ended = transfer and not event.successor(transfer)
                    is_followed = update.offset <= self._followed_to
                    yield (
                        update.offset,
                        _OnLedger(
                            event.contract_id,
                            transfer,
                            decision if decision and decision.verdict else None,
                            OUTCOMES.get(event.result) if has_ended and is_followed else None,
                        ),
                    )

    async def _signed_transfers(self, span: range) -> AsyncIterator[_OnLedger]:
        """Those of external parties that carry a verdict with our signature."""
        runtime, signers = self.runtime, self.runtime.settings.signers
        parties = {e.party for e in await runtime.store.read(lambda tx: tx.external_parties.all())}
        if not (span and parties and signers):
            return
        keys = {instrument: public_keys(each) for instrument, each in signers.items()}
        events = event_format(parties, interfaces=party_updates.INTERFACES)
        async with aclosing(runtime.ledger.updates(events, span.start, span.stop)) as responses:
            async for response in responses:
                shown = party_updates.read_party_update(response)
                at = shown.update.record_time if shown else None
                for transfer, meta, *_ in shown.starts if shown else ():
                    known = keys.get(transfer.instrument, ())
                    if decision := attested_decision(transfer, meta, known, at or 0):
                        id = payment_id(transfer.sender, transfer.meta[IDEMPOTENCY_KEY])
                        yield _OnLedger(id, transfer, decision, None)

    async def _compare(self, batch: list[_OnLedger]) -> list[Finding]:
        """Each step is compared with the archive that has its instruction, or else the store."""
        findings: list[Finding] = []
        for store in *self.archives, self.runtime.store:
            is_last = store is self.runtime.store
            compared, found = await store.run_low_priority(partial(_compare, batch, is_last))
            hashes = [each.decision.verdict for each in compared if each.decision]
            self.compared += len(hashes)
            self._unseen.difference_update(hashes)
            batch, findings = [each for each in batch if each not in compared], findings + found
        return findings


def _compare(
    batch: list[_OnLedger], is_last: bool, tx: Transaction
) -> tuple[list[_OnLedger], list[Finding]]:
    compared, findings = [], []
    for each in batch:
        # A look-alike's choice can name a verdict too, and has no terms that we would read.
        if (is_last and each.transfer) or tx.history.instructions_named(each.contract_id):
            compared.append(each)
            try:
                _require_agreement(each, tx)
            except ValueError as error:
                hash = each.decision and each.decision.verdict
                findings.append(Finding(hash or each.contract_id, str(error)))
    return compared, findings


def _page(after: str, tx: Transaction) -> list[tuple[str, int, Entry | ValueError]]:
    def read(hash: str) -> Entry | ValueError:
        try:
            return entries(tx, [hash])[0]
        except ValueError as error:
            return error

    listed = tx.verdicts.hashes_after(after, _PAGE)
    try:
        found = {each.hash: each for each in entries(tx, [hash for hash, _ in listed])}
    except ValueError:  # One of them is damaged, so each must be read alone.
        found = {}
    return [(hash, sender, found.get(hash) or read(hash)) for hash, sender in listed]


def _require_agreement(shown: _OnLedger, tx: Transaction) -> None:
    instruction = tx.instructions.of_contract(shown.contract_id)
    if shown.decision:
        hash, certifies = shown.decision.verdict, shown.decision.certify
        if not (stored := tx.verdicts.get(hash)) or not instruction:
            raise Malformed("the ledger has it, and the store has not: it was replaced or lost")
        if certifies != (not stored.reason or stored.shadow):
            kind = "certification" if certifies else "rejection"
            raise Malformed(f"the ledger took it as a {kind}")
        if hash != (instruction.certification if certifies else instruction.rejection):
            raise Malformed("the store has another verdict for its instruction than the ledger")
    if not instruction or not shown.transfer:
        return
    if terms_of(instruction.transfer) != terms_of(shown.transfer):
        raise Malformed("the store has other terms for its instruction than the ledger")
    is_its_end = shown.outcome and instruction.contract_id == shown.contract_id
    if is_its_end and instruction.outcome not in (shown.outcome, Outcome.UNREADABLE):
        raise Malformed("the store has another outcome for its instruction than the ledger")
