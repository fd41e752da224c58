"""External parties in the simulator: their keys, and preparing and executing what they sign."""

from __future__ import annotations

import secrets
import uuid
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cachetools import FIFOCache

from validator.ledger import protos
from validator.ledger.external import fingerprint
from validator.ledger.values import Message
from validator.mandates import Malformed, Signature
from validator.mandates.dids import namespace_of
from validator.mandates.times import SECOND
from validator.sandbox.engine import Contract, Draft, Node
from validator.sandbox.errors import Failure
from validator.sandbox.participant import Entry, Participant
from validator.signing.hashing import transaction_hash
from validator.signing.prepared import Unsafe, decode
from validator.signing.topology import Topology, topology_hash

if TYPE_CHECKING:
    from validator.ledger.protos import interactive

_LF_VERSION = "2.1"
_PROTOCOL = "35-0"


class ExternalParties:
    def __init__(self, participant: Participant) -> None:
        self.topologies: dict[str, Topology] = {}
        self.tolerance = 60 * SECOND
        """How much later than its ledger time a transaction can be recorded."""
        self._participant = participant
        self._prepared: FIFOCache[str, tuple[Draft, interactive.PreparedTransaction]] = FIFOCache(
            10_000
        )

    def add_topology(self, transaction: bytes, signatures: Any, *, is_onboarding: bool) -> str:
        data = protos.versioning.UntypedVersionedMessage.FromString(transaction).data
        parsed = protos.protocol.TopologyTransaction.FromString(data)
        try:
            new = Topology.read(parsed.mapping.party_to_participant, parsed.serial)
        except Malformed as error:
            raise Failure("INVALID_ARGUMENT", f"the simulator has no such party: {error}") from None
        old = self.topologies.get(new.party)
        if new.serial != (old.serial + 1 if old else 1) or (old and is_onboarding):
            raise Failure(
                "INVALID_ARGUMENT", f"Party {new.party} already exists, or has another serial"
            )
        signed = _signers(
            new.keys | (old.keys if old else set()), signatures, topology_hash(transaction)
        )
        own = {key for key in new.keys if fingerprint(key) == namespace_of(new.party)}
        if not own or not signed >= new.keys - (old.keys if old else own):
            raise Failure("INVALID_ARGUMENT", "Topology transaction is missing authorizations")
        if signed >= own:
            if journal := self._participant.journal:
                journal.add_topology(self._participant.next_offset, new)
            self.topologies[new.party] = new
            self._participant.add_external(new.party)
        elif not is_onboarding:  # Onboarding takes it as a proposal, and allocates nothing.
            raise Failure("INVALID_ARGUMENT", "Topology transaction is missing authorizations")
        return new.party

    def prepare(
        self, request: interactive.PrepareSubmissionRequest
    ) -> interactive.PreparedTransaction:
        if len(request.commands) != 1 or len(request.act_as) != 1:
            raise Failure(
                "INVALID_ARGUMENT", "a prepared transaction has one command and one party"
            )
        draft = self._participant.interpret(request)
        metadata: Message = {
            "submitter_info": {"act_as": request.act_as, "command_id": request.command_id},
            "synchronizer_id": f"{self._participant.synchronizer}::{_PROTOCOL}",
            "transaction_uuid": str(uuid.uuid4()),
            "preparation_time": draft.now,
            "input_contracts": [
                {"v1": _create(c), "created_at": c.created_at} for c in draft.inputs.values()
            ],
            "max_ledger_effective_time": draft.max_ledger_time,
            "max_record_time": request.max_record_time.ToMicroseconds() or None,
        }
        fields: Message = {"transaction": _transaction(draft), "metadata": metadata}
        prepared = protos.interactive.PreparedTransaction(**fields)
        if journal := self._participant.journal:
            journal.add_prepared(metadata["transaction_uuid"], draft, prepared.SerializeToString())
        else:
            self._prepared[metadata["transaction_uuid"]] = draft, prepared
        return prepared

    def _find_prepared(self, id: str) -> tuple[Draft, interactive.PreparedTransaction] | None:
        if (journal := self._participant.journal) and (found := journal.prepared(id)):
            return found[0], protos.interactive.PreparedTransaction.FromString(found[1])
        return self._prepared.get(id)

    async def execute(
        self, request: interactive.ExecuteSubmissionAndWaitRequest, finality: float
    ) -> Entry:
        given, scheme = request.prepared_transaction, request.hashing_scheme_version
        draft, original = self._find_prepared(given.metadata.transaction_uuid) or (None, given)
        try:
            hash = transaction_hash(decode(given.SerializeToString()), scheme)
            is_unchanged = given == original or hash == transaction_hash(
                decode(original.SerializeToString()), scheme
            )
        except Unsafe as error:
            raise Failure("FAILED_TO_EXECUTE_TRANSACTION", str(error)) from None
        submitter = given.metadata.submitter_info
        topology = self.topologies.get(next(iter(submitter.act_as), ""))
        signatures = [s for each in request.party_signatures.signatures for s in each.signatures]
        if not draft or not topology or not is_unchanged:
            raise Failure("FAILED_TO_EXECUTE_TRANSACTION", "the simulator did not prepare this")
        if (count := len(_signers(topology.keys, signatures, hash))) < topology.threshold:
            text = f"Received {count} valid signatures, but expected at least {topology.threshold}"
            raise Failure("FAILED_TO_EXECUTE_TRANSACTION", text)
        limits = [
            given.metadata.max_record_time,
            draft.max_ledger_time and draft.max_ledger_time + self.tolerance,
        ]
        draft = replace(
            draft, signed_hash=hash, max_record_time=min(filter(None, limits), default=None)
        )
        change = "signed", frozenset(submitter.act_as), submitter.command_id
        return await self._participant.sequence(draft, change, finality)


def _signers(keys: frozenset[bytes], signatures: Any, hash: bytes) -> set[bytes]:
    named = {fingerprint(key): key for key in keys}
    return {
        named[each.signed_by]
        for each in signatures
        if each.signed_by in named
        and len(each.signature) == 64
        and Signature("", each.signature).verifying_key(hash, [named[each.signed_by]])
    }


def _transaction(draft: Draft) -> Message:
    children: dict[int | None, list[str]] = {None: []}
    parents: list[Node] = []
    for node in draft.nodes:
        while parents and parents[-1].last_descendant < node.id:
            parents.pop()
        children[parents[-1].id if parents else None].append(str(node.id))
        if node.handler:
            parents.append(node)
            children[node.id] = []
    return {
        "version": _LF_VERSION,
        "roots": children[None],
        "nodes": [
            {"node_id": str(n.id), "v1": _node(n, children.get(n.id, []))} for n in draft.nodes
        ],
        "node_seeds": [{"node_id": n.id, "seed": secrets.token_bytes(32)} for n in draft.nodes],
    }


def _node(node: Node, children: list[str]) -> Message:
    if not node.handler:
        return {"create": _create(node.contract)}
    choice = node.handler.choice
    exercise = {
        "acting_parties": sorted(node.actors),
        "interface_id": choice.owner.by_id
        if choice.owner in node.contract.template.views
        else None,
        "choice_id": choice.name,
        "chosen_value": choice.argument.write(node.argument, True),
        "consuming": node.handler.consuming,
        "children": children,
        "exercise_result": choice.result.write(node.result, True),
    }
    return {"exercise": _about(node.contract) | exercise}


def _create(contract: Contract) -> Message:
    return _about(contract) | {"argument": contract.template.record.write(contract.payload, True)}


def _about(contract: Contract) -> Message:
    name = contract.template.record.name
    return {
        "lf_version": _LF_VERSION,
        "contract_id": contract.id,
        "package_name": name.package,
        "template_id": name.by_id,
        "signatories": sorted(contract.signatories),
        "stakeholders": sorted(contract.stakeholders),
    }
