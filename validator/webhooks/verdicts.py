"""Finding new verdicts, to report refusals and to look at the budgets that they have used.

Verdicts are not committed in the order of their times, so a cursor on the time would skip some.
Instead, the store keeps how many verdicts each minute had when it was last read, and a minute whose
tally has grown since is read again.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial

from cachetools import LRUCache

from validator.api.webhooks import EventType
from validator.mandates import Malformed
from validator.mandates.amounts import to_units
from validator.rules import Enrolment
from validator.runtime import Runtime
from validator.store import Instruction, Transaction
from validator.store.history import Mark
from validator.store.verdicts import Summary
from validator.store.webhooks import Endpoint, Listed
from validator.webhooks import budgets
from validator.webhooks.events import Event, enqueue, listeners, money

MAX_REFUSALS_PER_MINUTE = 20
"""The most refusals of one agent that cause a message.

The others appear only in its list of payments.
"""
_MINUTES_AT_ONCE = 10
_PAGE = 500

_Group = tuple[int, bool]
"""The key of a group of verdicts: their sender, and whether they are refusals."""


class VerdictWatcher:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._store = runtime, runtime.store
        self._handled: LRUCache[int, Counter[_Group]] = LRUCache(_MINUTES_AT_ONCE)
        """The size of each group when it was last handled. Forgetting it only costs work."""

    async def look(self) -> None:
        changed = await self._store.read(lambda tx: tx.webhooks.changed_minutes(_MINUTES_AT_ONCE))
        for minute, tally in changed:
            await self._handle(minute, tally)

    async def _handle(self, minute: int, tally: int) -> None:
        sizes, first = await self._read(minute)
        for group in sizes - self._handled.get(minute, Counter()):
            agent = await self._store.read(partial(_watched_sender, first[group][0]))
            if agent and group[1]:
                await self._report_refusals(agent, minute, first[group])
            elif agent:
                await budgets.review(self._runtime, agent.did)
        await self._store.run_low_priority(lambda tx: tx.webhooks.note_minute(minute, tally))
        self._handled[minute] = sizes

    async def _read(self, minute: int) -> tuple[Counter[_Group], dict[_Group, list[str]]]:
        """The size of each group, and the hashes of its first verdicts."""
        sizes: Counter[_Group] = Counter()
        first: dict[_Group, list[str]] = defaultdict(list)
        after: Mark | None = None

        def next_page(tx: Transaction) -> list[Listed]:
            return tx.webhooks.verdicts_in(minute, after, _PAGE)

        while page := await self._store.read(next_page):
            for each in page:
                sizes[group := (each.sender_id, each.is_refusal)] += 1
                if sizes[group] <= MAX_REFUSALS_PER_MINUTE:
                    first[group].append(each.mark[1])
            after = page[-1].mark
        return sizes, first

    async def _report_refusals(self, agent: Enrolment, minute: int, hashes: list[str]) -> None:
        def untold(tx: Transaction) -> list[tuple[Endpoint, Summary]]:
            tx.verdicts.want(hashes)
            verdicts, found = list(filter(None, map(tx.verdicts.summary, hashes))), []
            # Read again, since its controller may have changed.
            for current in tx.enrolments.of_dids([agent.did]):
                for endpoint in listeners(tx, current, EventType.PAYMENT_REFUSED):
                    told = tx.webhooks.told(endpoint.id, agent.did, minute)
                    recent = (v for v in verdicts if v.judged_at >= endpoint.since)
                    new = [v for v in recent if v.hash not in told]
                    found += [(endpoint, v) for v in new[: MAX_REFUSALS_PER_MINUTE - len(told)]]
            return found

        def report(tx: Transaction) -> None:
            for endpoint, verdict in untold(tx):
                instruction = tx.instructions.of_contract(verdict.instruction)
                if instruction and instruction.transfer.sender == agent.party:
                    event = self._refusal(tx, agent, verdict, instruction)
                    enqueue(self._runtime, tx, endpoint, agent.did, event)
                tx.webhooks.note_told(endpoint.id, agent.did, minute, verdict.hash)

        if await self._store.read(untold):
            await self._store.run_low_priority(report)

    def _refusal(
        self, tx: Transaction, agent: Enrolment, verdict: Summary, instruction: Instruction
    ) -> Event:
        settings, transfer, units = self._runtime.settings, instruction.transfer, None
        with suppress(Malformed, KeyError):  # An amount that is no count of units is refused too.
            units = to_units(transfer.amount, settings.decimals[transfer.instrument])
        payee = tx.enrolments.of_party(transfer.receiver)
        data = {
            "agent": agent.did,
            "payment": instruction.id,
            "receiver": transfer.receiver,
            "receiver_did": payee.did if payee else None,
            **money(settings, transfer.instrument, amount=units),
            "reason": verdict.reason,
            "sentence": verdict.reason.sentence if verdict.reason else None,
        }
        return Event(EventType.PAYMENT_REFUSED, verdict.judged_at, data)


def _watched_sender(hash: str, tx: Transaction) -> Enrolment | None:
    verdict = tx.verdicts.summary(hash)
    instruction = tx.instructions.of_contract(verdict.instruction) if verdict else None
    agent = tx.enrolments.of_party(instruction.transfer.sender) if instruction else None
    return agent if agent and listeners(tx, agent, *EventType) else None
