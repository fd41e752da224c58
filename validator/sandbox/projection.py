"""What some parties see of contracts and transactions, as Ledger API messages."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from validator.ledger import protos
from validator.ledger.standard import v1, v2
from validator.ledger.values import Message, Name
from validator.mandates.times import SECOND
from validator.sandbox.engine import Contract, Handler, Node, Template
from validator.sandbox.errors import Failure
from validator.sandbox.packages import name_of
from validator.sandbox.participant import Entry

if TYPE_CHECKING:
    from validator.ledger.protos import api

_VIEWS = v1.VIEWS | v2.VIEWS


def timestamp(instant: int) -> Message:
    return {"seconds": instant // SECOND, "nanos": instant % SECOND * 1000}


@dataclass
class _Filter:
    """One party's cumulative filter."""

    everything: bool = False
    names: set[Name] = field(default_factory=set)
    views: set[Name] = field(default_factory=set)
    blobs: bool = False

    def matches(self, template: Template) -> bool:
        return self.everything or not self.names.isdisjoint([template.record.name, *template.views])


def _read_filter(filters: api.Filters) -> _Filter:
    result = _Filter(everything=not filters.cumulative)
    for each in filters.cumulative:
        kind = each.WhichOneof("identifier_filter") or "wildcard_filter"
        result.blobs |= getattr(each, kind).include_created_event_blob
        if kind == "wildcard_filter":
            result.everything = True
            continue
        is_interface = kind == "interface_filter"
        named = (
            each.interface_filter.interface_id if is_interface else each.template_filter.template_id
        )
        if not named.package_id.startswith("#"):
            raise Failure("INVALID_FIELD", "Invalid field packageId: expected a package name.")
        result.names.add(name_of(named))
        if each.interface_filter.include_interface_view:
            result.views.add(name_of(named))
    return result


class Projection:
    def __init__(self, events: api.EventFormat, synchronizer: str) -> None:
        self._filters = {party: _read_filter(f) for party, f in events.filters_by_party.items()}
        if not self._filters:
            raise Failure("INVALID_ARGUMENT", "the simulator needs filters_by_party")
        self._verbose = events.verbose
        self._synchronizer = synchronizer

    def active(self, contract: Contract) -> Message | None:
        if not (readers := self._readers(contract, contract.stakeholders)):
            return None
        created = self._created(contract, readers, acs_delta=True)
        return {"created_event": created, "synchronizer_id": self._synchronizer}

    def transaction(self, entry: Entry, shape: int) -> Message:
        effects = shape == protos.api.TransactionShape.Value("TRANSACTION_SHAPE_LEDGER_EFFECTS")
        events = (self._event(entry, node, effects) for node in entry.nodes)
        return {
            "update_id": entry.id,
            "command_id": entry.command_id if entry.submitters & self._filters.keys() else "",
            "effective_at": timestamp(entry.effective_at),
            "events": [event for event in events if event],
            "offset": entry.offset,
            "synchronizer_id": self._synchronizer,
            "external_transaction_hash": entry.signed_hash,
            "record_time": timestamp(entry.record_time),
        }

    def reassignment(self, entry: Entry, contract: Contract) -> Message:
        active = self.active(contract)
        return {
            "update_id": entry.id,
            "offset": entry.offset,
            "events": [{"assigned": {"created_event": active["created_event"]}}] if active else [],
            "record_time": timestamp(entry.record_time),
        }

    def _readers(self, contract: Contract, witnesses: frozenset[str]) -> list[str]:
        filters = self._filters.items()
        return [
            party for party, f in filters if party in witnesses and f.matches(contract.template)
        ]

    def _event(self, entry: Entry, node: Node, effects: bool) -> Message | None:
        contract, handler = node.contract, node.handler
        transient = contract.offset == contract.archived_at
        acs_delta = not transient and (not handler or handler.consuming)
        readers = self._readers(contract, node.witnesses if effects else contract.stakeholders)
        if not readers or not (effects or acs_delta):
            return None
        if not handler:
            return {"created": self._created(contract, readers, acs_delta)}
        asked = {name for party in readers for name in self._filters[party].names}
        interfaces = [name.by_id for name in contract.template.views if name in asked]
        event = _about(contract, readers) | {
            "offset": entry.offset,
            "node_id": node.id,
            "implemented_interfaces": interfaces if handler.consuming else [],
        }
        if not effects:
            return {"archived": event}
        return {"exercised": event | self._exercise(node, handler) | {"acs_delta": acs_delta}}

    def _exercise(self, node: Node, handler: Handler) -> Message:
        choice = handler.choice
        is_interface = choice.owner in node.contract.template.views
        return {
            "interface_id": choice.owner.by_id if is_interface else None,
            "choice": choice.name,
            "choice_argument": choice.argument.write(node.argument, self._verbose),
            "acting_parties": sorted(node.actors),
            "consuming": handler.consuming,
            "last_descendant_node_id": node.last_descendant,
            "exercise_result": choice.result.write(node.result, self._verbose),
        }

    def _created(self, contract: Contract, readers: list[str], acs_delta: bool) -> Message:
        template, filters = contract.template, [self._filters[party] for party in readers]
        views = [
            {
                "interface_id": name.by_id,
                "view_status": {},
                "view_value": _VIEWS[name].write_fields(view(contract.payload), self._verbose),
            }
            for name, view in template.views.items()
            if any(name in each.views for each in filters)
        ]
        return _about(contract, readers) | {
            "offset": contract.offset,
            "node_id": contract.node_id,
            "create_arguments": template.record.write_fields(contract.payload, self._verbose),
            "created_event_blob": contract.blob if any(each.blobs for each in filters) else b"",
            "interface_views": views,
            "signatories": sorted(contract.signatories),
            "observers": sorted(contract.stakeholders - contract.signatories),
            "created_at": timestamp(contract.created_at),
            "acs_delta": acs_delta,
            "representative_package_id": template.record.name.package_id,
        }


def _about(contract: Contract, readers: list[str]) -> Message:
    name = contract.template.record.name
    return {
        "contract_id": contract.id,
        "template_id": name.by_id,
        "package_name": name.package,
        "witness_parties": readers,
    }
