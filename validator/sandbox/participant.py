"""The simulated participant's state: parties, contracts, the log of updates, and the time."""

from __future__ import annotations

import asyncio
import re
import secrets
import time
from bisect import bisect_right
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from validator.ledger.values import Unreadable
from validator.sandbox.engine import Contract, Draft, Node, Scope
from validator.sandbox.errors import Failure
from validator.sandbox.network import Network
from validator.sandbox.packages import name_of, template_of

if TYPE_CHECKING:
    from validator.ledger.protos import api, interactive
    from validator.sandbox.journal import Journal

_HINT = re.compile(r"(?!.*::)[A-Za-z0-9:_ -]{1,185}")
_COMMAND_ID = re.compile(r"[A-Za-z0-9#:_/. -]{1,255}")
# Canton's offsets have gaps too, so no client may count on them.
_OFFSET_STEP = 3

Change = tuple[str, frozenset[str], str]
"""The user, the submitters and the command id, by which a repeat is known."""


@dataclass(slots=True, kw_only=True)
class Entry:
    """A transaction, an assignment, or with neither, a checkpoint."""

    offset: int
    record_time: int
    effective_at: int = 0
    id: str = ""
    command_id: str = ""
    submitters: frozenset[str] = frozenset()
    nodes: list[Node] = field(default_factory=list)
    assigned: Contract | None = None
    signed_hash: bytes | None = None


class Participant:
    def __init__(self) -> None:
        self.namespace = "1220" + secrets.token_hex(32)
        self.synchronizer = "simulator::1220" + secrets.token_hex(32)
        self.parties: set[str] = set()
        self.other_synchronizers: dict[str, set[str]] = {}
        """With their parties. No contract lives on them."""
        self.network = Network()
        self.external: set[str] = set()
        self.contracts: dict[str, Contract] = {}
        self.log: list[Entry] = []
        self.end = 0
        self.pruned_up_to = 0
        self.clock_lead = 0
        self.changed = asyncio.Event()
        """Set, and replaced, whenever streams have something to look at."""
        self.journal: Journal | None = None
        """If there is one, each change is written to it first."""
        self._last_time = 0
        self._accepted: dict[object, int] = {}
        self._in_flight: set[object] = set()

    def now(self) -> int:
        self._last_time = max(self._last_time + 1, time.time_ns() // 1000 + self.clock_lead)
        return self._last_time

    @property
    def next_offset(self) -> int:
        return self.end + _OFFSET_STEP

    def notify(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()

    def allocate(self, hint: str, synchronizer: str = "") -> str:
        hint = hint or f"party-{secrets.token_hex(8)}"
        if not _HINT.fullmatch(hint):
            raise Failure("INVALID_ARGUMENT", "the party hint has a character that is not allowed")
        if not synchronizer and self.other_synchronizers:
            text = "Cannot determine the synchronizer on which to allocate the party."
            raise Failure("PARTY_ALLOCATION_CANNOT_DETERMINE_SYNCHRONIZER", text)
        if (hosted := self.hosted.get(synchronizer or self.synchronizer)) is None:
            raise Failure("INVALID_ARGUMENT", f"the participant is not connected to {synchronizer}")
        if (party := f"{hint}::{self.namespace}") in hosted:
            raise Failure("INVALID_ARGUMENT", f"Party already exists: party {party}")
        if self.journal:
            self.journal.add_party(self.next_offset, party, synchronizer or self.synchronizer)
        hosted.add(party)
        self.end += _OFFSET_STEP
        return party

    @property
    def hosted(self) -> dict[str, set[str]]:
        return {self.synchronizer: self.parties} | self.other_synchronizers

    def renumber(self, step: int) -> None:
        """Give the updates that are not pruned new offsets, `step` apart."""
        kept = [entry for entry in self.log if entry.offset > self.pruned_up_to]
        new = {e.offset: self.pruned_up_to + step * place for place, e in enumerate(kept, 1)}
        for entry in kept:
            entry.offset = new[entry.offset]
        for contract in self.contracts.values():
            contract.offset = new.get(contract.offset, contract.offset)
            contract.archived_at = new.get(contract.archived_at or 0, contract.archived_at)
        self.end = max(new.values(), default=self.pruned_up_to)
        self._accepted.clear()

    def add_external(self, party: str) -> None:
        self.parties.add(party)
        self.external.add(party)
        self.end += _OFFSET_STEP

    def announce(self, assigned: Contract | None = None) -> None:
        entry = self._next_entry()
        entry.assigned = assigned
        if self.journal:
            self.journal.add_checkpoint(entry)
        self.append(entry)

    def append(self, entry: Entry) -> None:
        self.end, self._last_time = entry.offset, max(self._last_time, entry.record_time)
        self.log.append(entry)
        self.notify()

    def apply(self, entry: Entry, draft: Draft, change: Change) -> None:
        """Make a transaction visible as this entry, whether it is new or from the journal."""
        for contract in draft.created.values():
            contract.offset = entry.offset
        self.contracts.update(draft.created)
        for contract in draft.consumed.values():
            contract.archived_at = entry.offset
        _, entry.submitters, entry.command_id = change
        entry.effective_at, entry.nodes = draft.now, draft.nodes
        entry.signed_hash = draft.signed_hash
        self._accepted[change] = entry.offset
        self.append(entry)

    def _next_entry(self) -> Entry:
        id = "1220" + secrets.token_hex(32)
        return Entry(offset=self.next_offset, record_time=self.now(), id=id)

    def check_offset(self, offset: int) -> None:
        if offset > self.end:
            text = f"Offset ({offset}) is after ledger end ({self.end})"
            raise Failure("OFFSET_AFTER_LEDGER_END", text)
        if offset < self.pruned_up_to:
            text = f"The request precedes pruned offset {self.pruned_up_to}"
            earliest = str(self.pruned_up_to)
            raise Failure("PARTICIPANT_PRUNED_DATA_ACCESSED", text, earliest_offset=earliest)

    def entry_after(self, offset: int) -> Entry | None:
        place = bisect_right(self.log, offset, key=lambda entry: entry.offset)
        return self.log[place] if place < len(self.log) else None

    async def submit(self, commands: api.Commands, finality: float) -> Entry:
        """As in Canton, interpretation comes before deduplication, and conflicts come last."""
        submitters = frozenset(commands.act_as)
        if not _COMMAND_ID.fullmatch(commands.command_id):
            raise Failure("INVALID_FIELD", "Invalid field command_id")
        draft = self.interpret(commands)
        if submitters & (self.external | self.network.confirm_only):
            text = "This participant cannot submit as the given submitter on any synchronizer."
            raise Failure("NO_SYNCHRONIZER_ON_WHICH_ALL_SUBMITTERS_CAN_SUBMIT", text)
        return await self.sequence(
            draft, (commands.user_id, submitters, commands.command_id), finality
        )

    async def sequence(self, draft: Draft, change: Change, finality: float) -> Entry:
        user, submitters, command_id = change
        if not submitters <= self.parties:
            raise Failure("UNKNOWN_SUBMITTERS", "The submitters are not known on any synchronizer.")
        if any(not node.witnesses <= self.parties for node in draft.nodes):
            raise Failure("UNKNOWN_INFORMEES", "An informee is not known on any synchronizer.")
        if change in self._accepted:
            offset = str(self._accepted[change])
            text = "Command submission already exists."
            raise Failure("DUPLICATE_COMMAND", text, completion_offset=offset)
        if change in self._in_flight:
            raise Failure("SUBMISSION_ALREADY_IN_FLIGHT", "The submission is already in-flight")

        self._in_flight.add(change)
        try:
            await self.network.confirm(draft)
            if finality:
                await asyncio.sleep(finality)
            return self._commit(draft, command_id, submitters, user)
        finally:
            self._in_flight.remove(change)

    def interpret(self, commands: api.Commands | interactive.PrepareSubmissionRequest) -> Draft:
        readers = {*commands.act_as, *commands.read_as}
        blobs = {each.created_event_blob for each in commands.disclosed_contracts}

        def look_up(id: str) -> Contract | None:
            contract = self.contracts.get(id)
            visible = contract and (contract.stakeholders & readers or contract.blob in blobs)
            return contract if contract and visible and not contract.archived_at else None

        scope = Scope(Draft(self.now(), look_up), frozenset(commands.act_as))
        if not commands.commands:
            raise Failure("INVALID_ARGUMENT", "there are no commands")
        try:
            for command in commands.commands:
                _run(scope, command)
        except Unreadable as error:
            raise Failure("COMMAND_PREPROCESSING_FAILED", str(error)) from None
        self.network.require_vetted(scope.draft)
        return scope.draft

    def _commit(
        self, draft: Draft, command_id: str, submitters: frozenset[str], user: str = ""
    ) -> Entry:
        if draft.max_record_time and self.now() > draft.max_record_time:
            raise Failure("NOT_SEQUENCED_TIMEOUT", "The transaction's time has passed.")
        self.network.require_timely(draft, self.now())
        for id, contract in draft.inputs.items():
            if contract.archived_at:
                text = "Rejected transaction is referring to inactive contracts"
                raise Failure("LOCAL_VERDICT_INACTIVE_CONTRACTS", text, contract=id)
        entry, change = self._next_entry(), (user, submitters, command_id)
        if self.journal:
            self.journal.add_transaction(entry, draft, change)
        self.apply(entry, draft, change)
        return entry


def _run(scope: Scope, command: api.Command) -> None:
    kind = command.WhichOneof("command")
    if kind not in ("create", "exercise", "create_and_exercise"):
        raise Failure("INVALID_ARGUMENT", f"the simulator has no {kind} command")
    fields = getattr(command, kind)
    owner = name_of(fields.template_id)
    if kind == "exercise":
        id = fields.contract_id
    else:
        template = template_of(fields.template_id)
        id = scope.create(template, **template.record.read_fields(fields.create_arguments))
    if kind != "create":
        choice = scope.draft.contract(id).template.handler(owner, fields.choice).choice
        scope.exercise(id, owner, fields.choice, choice.argument.read(fields.choice_argument))
