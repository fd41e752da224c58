"""Daml's ledger model: who may create and exercise, who sees what, and what is consumed."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from validator.ledger.values import Choice, Name, Record, archive
from validator.mandates import Timestamp
from validator.sandbox.errors import Failure, daml_failure

Payload = dict[str, Any]
Parties = Callable[[Payload], Iterable[str]]
Body = Callable[["Scope", "Contract", Payload], Any]


@dataclass(frozen=True)
class Handler:
    choice: Choice
    controllers: Callable[[Payload, Payload], Iterable[str]]
    """From the contract's payload and the choice's argument."""
    body: Body
    consuming: bool = True
    observed: bool = False
    """Whether the contract's observers see it even if it is not consuming."""
    observers: Parties = lambda _: ()
    """Who else sees it, from the choice's argument."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Template:
    record: Record
    signatories: Parties
    observers: Parties = lambda _: ()
    views: Mapping[Name, Callable[[Payload], Payload]] = field(default_factory=dict)
    """By interface. A payload or a view may hold more than its record shows."""
    handlers: tuple[Handler, ...] = ()

    def handler(self, owner: Name, choice: str) -> Handler:
        if owner != self.record.name and owner not in self.views:
            raise Failure("WRONGLY_TYPED_CONTRACT", f"the contract is no {owner.entity}")
        archiving = Handler(archive(owner), lambda this, _: self.signatories(this), _nothing)
        for handler in (*self.handlers, archiving):
            if (handler.choice.owner, handler.choice.name) == (owner, choice):
                return handler
        raise Failure("COMMAND_PREPROCESSING_FAILED", f"unknown choice {choice}")


def _nothing(*_: object) -> None:
    return None


@dataclass(slots=True)
class Contract:
    id: str
    template: Template
    payload: Payload
    signatories: frozenset[str]
    stakeholders: frozenset[str]
    created_at: int
    node_id: int
    offset: int = 0
    archived_at: int | None = None

    @property
    def blob(self) -> bytes:
        """What discloses it."""
        return b"simulated " + self.id.encode()


@dataclass(slots=True)
class Node:
    """A create, or with a handler, an exercise."""

    id: int
    contract: Contract
    witnesses: frozenset[str]
    handler: Handler | None = None
    actors: frozenset[str] = frozenset()
    argument: Payload | None = None
    result: Any = None
    last_descendant: int = 0


@dataclass
class Draft:
    """A transaction being interpreted."""

    now: int
    look_up: Callable[[str], Contract | None]
    """The active contracts that the submitters can see."""
    nodes: list[Node] = field(default_factory=list)
    node_count: int = 0
    created: dict[str, Contract] = field(default_factory=dict)
    inputs: dict[str, Contract] = field(default_factory=dict)
    consumed: dict[str, Contract] = field(default_factory=dict)
    max_ledger_time: int | None = None
    max_record_time: int | None = None
    signed_hash: bytes | None = None
    """These matter for a transaction that is prepared now and executed later."""

    def next_node(self) -> int:
        self.node_count += 1
        return self.node_count - 1

    def contract(self, id: str) -> Contract:
        if id in self.consumed:
            raise Failure("CONTRACT_NOT_ACTIVE", f"Contract {id} was consumed", contract=id)
        if id in self.created:
            return self.created[id]
        if not (contract := self.look_up(id)):
            text = f"Contract could not be found with id {id}"
            raise Failure("CONTRACT_NOT_FOUND", text, contract=id)
        self.inputs[id] = contract
        return contract


@dataclass(frozen=True)
class Scope:
    """Where a command or a choice's body runs: with whose authority, and seen by whom."""

    draft: Draft
    authorizers: frozenset[str]
    witnesses: frozenset[str] = frozenset()

    def create(self, template: Template, /, **payload: Any) -> str:
        signatories = frozenset(template.signatories(payload))
        self._authorize(signatories)
        contract = Contract(
            id="00" + secrets.token_hex(68),
            template=template,
            payload=payload,
            signatories=signatories,
            stakeholders=signatories.union(template.observers(payload)),
            created_at=self.draft.now,
            node_id=self.draft.next_node(),
        )
        self.draft.created[contract.id] = contract
        self.draft.nodes.append(
            Node(contract.node_id, contract, self.witnesses | contract.stakeholders)
        )
        return contract.id

    def fetch(self, id: str, template: Template) -> Payload:
        contract = self.draft.contract(id)
        if contract.template is not template:
            raise Failure("WRONGLY_TYPED_CONTRACT", f"{id} is no {template.record.name.entity}")
        if not contract.stakeholders & self.authorizers:
            self._authorize(contract.stakeholders)
        self.draft.next_node()
        return contract.payload

    def exercise(self, id: str, owner: Name, choice: str, argument: Payload) -> Any:
        contract = self.draft.contract(id)
        handler = contract.template.handler(owner, choice)
        actors = frozenset(handler.controllers(contract.payload, argument))
        self._authorize(actors)
        is_observed = handler.consuming or handler.observed
        informees = contract.stakeholders if is_observed else contract.signatories
        witnesses = self.witnesses.union(informees, actors, handler.observers(argument))
        node = Node(self.draft.next_node(), contract, witnesses, handler, actors, argument)
        self.draft.nodes.append(node)
        if handler.consuming:
            self.draft.consumed[id] = contract
        inner = Scope(self.draft, contract.signatories | actors, witnesses)
        node.result = handler.body(inner, contract, argument)
        node.last_descendant = self.draft.node_count - 1
        return node.result

    def archive(self, id: str, interface: Name | None = None) -> None:
        owner = interface or self.draft.contract(id).template.record.name
        self.exercise(id, owner, "Archive", {})

    def require_before(self, name: str, deadline: int) -> None:
        """Daml's `assertWithinDeadline`."""
        self.draft.max_ledger_time = min(self.draft.max_ledger_time or deadline, deadline - 1)
        if self.draft.now >= deadline:
            text = f"Ledger time is at or past deadline '{name}' at {Timestamp.at(deadline)}"
            raise daml_failure("stdlib.daml.com/deadline-exceeded", text)

    def is_before(self, deadline: int) -> bool:
        """Daml's `isLedgerTimeLT`."""
        if is_early := self.draft.now < deadline:
            self.require_before("", deadline)
        return is_early

    def require_reached(self, name: str, deadline: int) -> None:
        """Daml's `assertDeadlineExceeded`."""
        if self.draft.now < deadline:
            text = f"Ledger time is strictly before deadline '{name}' at {Timestamp.at(deadline)}"
            raise daml_failure("stdlib.daml.com/deadline-not-exceeded", text)

    def _authorize(self, required: frozenset[str]) -> None:
        if not required <= self.authorizers:
            needs, has = ",".join(sorted(required)), ",".join(sorted(self.authorizers))
            text = f"Interpretation error: requires authorizers {needs}, but only {has} were given"
            raise Failure("DAML_AUTHORIZATION_ERROR", text)
