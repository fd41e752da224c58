"""Judging the whole history again, and comparing it with the verdicts' hashes on the ledger."""

from collections.abc import AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from validator.certifier.explanations import judge_again
from validator.certifier.follow import Place
from validator.certifier.runtime import Runtime
from validator.ledger.client import event_format
from validator.ledger.decisions import Decision
from validator.ledger.updates import Consumed, read_update
from validator.ledger.views import INTERFACES
from validator.rules import Transfer
from validator.store import StoredVerdict, Transaction

_PAGE = 200


class Finding(NamedTuple):
    verdict: str
    text: str


class Step(NamedTuple):
    """Progress, with what was found on the way."""

    done: int
    findings: list[Finding]


class _OnLedger(NamedTuple):
    contract_id: str
    decision: Decision
    transfer: Transfer | None
    """Unknown if its contract was made in history that is pruned."""


@dataclass
class Audit:
    runtime: Runtime
    judged: int = 0
    compared: int = 0

    async def judge_stored(self) -> AsyncIterator[Step]:
        """`done` counts verdicts."""
        last = ""
        while page := await self.runtime.store.run_patiently(partial(_page, last)):
            findings = [Finding(row[0], text) for row in page if (text := _fault(*row))]
            self.judged, last = self.judged + len(page), page[-1][0]
            yield Step(len(page), findings)

    async def span(self) -> range:
        """The offsets that the ledger still has, and that the store has seen."""
        runtime, ours = self.runtime, self.runtime.settings.by_instrument
        stored = await runtime.store.run(lambda tx: Place.of(tx, ours))
        pruned, end = await runtime.ledger.pruned_up_to(), await runtime.ledger.end()
        return range(pruned, max(pruned, min(end, *stored.offsets)))

    async def compare_with_ledger(self, span: range) -> AsyncIterator[Step]:
        """`done` counts offsets."""
        ledger, ours = self.runtime.ledger, self.runtime.settings.by_instrument
        parties, offset = {each.party for each in ours.values()}, span.start
        events = event_format(parties, interfaces=await ledger.uploaded(INTERFACES))
        active: dict[str, Transfer] = {}
        batch: list[_OnLedger] = []
        if not span:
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
                    is_ours = event.actors & parties and (
                        not transfer or transfer.instrument in ours
                    )
                    if is_ours and event.decision and event.decision.verdict:
                        batch.append(_OnLedger(event.contract_id, event.decision, transfer))
                if len(batch) >= _PAGE:
                    yield Step(update.offset - offset, await self._compare(batch))
                    batch, offset = [], update.offset
        yield Step(span.stop - offset, await self._compare(batch))

    async def _compare(self, batch: list[_OnLedger]) -> list[Finding]:
        def compare(each: _OnLedger, tx: Transaction) -> str | None:
            try:
                return _disagreement(each, tx)
            except ValueError:
                return "its rows in the store cannot be read"

        # A look-alike's choice can name a verdict too, and has no terms that we would read.
        def is_known(each: _OnLedger, tx: Transaction) -> bool:
            return bool(each.transfer or tx.history.instructions_named(each.contract_id))

        def compare_all(tx: Transaction) -> list[tuple[str, str | None]]:
            known = [each for each in batch if is_known(each, tx)]
            return [(each.decision.verdict or "", compare(each, tx)) for each in known]

        results = await self.runtime.store.run_patiently(compare_all)
        self.compared += len(results)
        return [Finding(hash, text) for hash, text in results if text]


def _page(after: str, tx: Transaction) -> list[tuple[str, str | None, StoredVerdict | None]]:
    def read(hash: str) -> StoredVerdict | None:
        try:
            return tx.verdicts.get(hash)
        except ValueError:
            return None

    return [(hash, listed, read(hash)) for hash, listed in tx.verdicts.hashes_after(after, _PAGE)]


def _fault(hash: str, listed_as: str | None, stored: StoredVerdict | None) -> str | None:
    if not stored:
        return "it is stored with a reason that does not exist"
    try:
        judge_again(hash, stored)
    except ValueError as error:
        return str(error)
    return (
        None if listed_as == (stored.reason or "") else "the lists hide it, or show another reason"
    )


def _disagreement(shown: _OnLedger, tx: Transaction) -> str | None:
    hash, certifies = shown.decision.verdict, shown.decision.certify
    stored, instruction = tx.verdicts.get(hash), tx.instructions.of_contract(shown.contract_id)
    if not stored or not instruction:
        return "the ledger has it, and the store has not: it was replaced, deleted, or lost"
    if certifies != (not stored.reason or stored.shadow):
        return f"the ledger took it as a {'certification' if certifies else 'rejection'}"
    if hash != (instruction.certification if certifies else instruction.rejection):
        return "the store has another verdict for its instruction than the ledger"
    ours, theirs = instruction.transfer, shown.transfer
    terms = "sender", "receiver", "amount", "instrument"
    if theirs and any(getattr(ours, name) != getattr(theirs, name) for name in terms):
        return "the store has other terms for its instruction than the ledger"
    return None
