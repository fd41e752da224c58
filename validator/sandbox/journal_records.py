"""The simulator's transactions as JSON, for its journal.

Results are stored, and never computed again, so history stays as it was when a token's code
changes.
"""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any

from validator.ledger import protos
from validator.ledger.values import Name
from validator.sandbox.engine import Contract, Draft, Node
from validator.sandbox.packages import TEMPLATES

Json = dict[str, Any]


def _label(name: Name) -> str:
    return f"{name.package}:{name.module}:{name.entity}"


_TEMPLATES = {_label(name): template for name, template in TEMPLATES.items()}
_CHOICE_OWNERS = {_label(n): n for name, each in TEMPLATES.items() for n in (name, *each.views)}


def write_draft(draft: Draft) -> Json:
    return {
        "now": draft.now,
        "max_ledger_time": draft.max_ledger_time,
        "signed_hash": draft.signed_hash and draft.signed_hash.hex(),
        "inputs": list(draft.inputs),
        "created": [_write_contract(each) for each in draft.created.values()],
        "consumed": list(draft.consumed),
        "nodes": [_write_node(each) for each in draft.nodes],
    }


def read_draft(fields: Json, contracts: Mapping[str, Contract]) -> Draft:
    """`contracts` has the draft's inputs."""
    inputs = {id: contracts[id] for id in fields["inputs"]}
    created = {each["id"]: _read_contract(each, fields["now"]) for each in fields["created"]}
    known = inputs | created
    return Draft(
        now=fields["now"],
        look_up=inputs.get,
        nodes=[_read_node(each, known) for each in fields["nodes"]],
        created=created,
        inputs=inputs,
        consumed={id: known[id] for id in fields["consumed"]},
        max_ledger_time=fields["max_ledger_time"],
        signed_hash=fields["signed_hash"] and bytes.fromhex(fields["signed_hash"]),
    )


def _write_contract(contract: Contract) -> Json:
    return {
        "id": contract.id,
        "template": _label(contract.template.record.name),
        "payload": _write_value(contract.payload),
        "signatories": sorted(contract.signatories),
        "stakeholders": sorted(contract.stakeholders),
        "node": contract.node_id,
    }


def _read_contract(fields: Json, created_at: int) -> Contract:
    return Contract(
        id=fields["id"],
        template=_TEMPLATES[fields["template"]],
        payload=_read_value(fields["payload"]),
        signatories=frozenset(fields["signatories"]),
        stakeholders=frozenset(fields["stakeholders"]),
        created_at=created_at,
        node_id=fields["node"],
    )


def _write_node(node: Node) -> Json:
    fields = {"id": node.id, "contract": node.contract.id, "witnesses": sorted(node.witnesses)}
    if not node.handler:
        return fields
    return fields | {
        "owner": _label(node.handler.choice.owner),
        "choice": node.handler.choice.name,
        "actors": sorted(node.actors),
        "argument": _write_value(node.argument),
        "result": _write_value(node.result),
        "last_descendant": node.last_descendant,
    }


def _read_node(fields: Json, contracts: Mapping[str, Contract]) -> Node:
    node = Node(fields["id"], contracts[fields["contract"]], frozenset(fields["witnesses"]))
    if choice := fields.get("choice"):
        node.handler = node.contract.template.handler(_CHOICE_OWNERS[fields["owner"]], choice)
        node.actors = frozenset(fields["actors"])
        node.argument, node.result = _read_value(fields["argument"]), _read_value(fields["result"])
        node.last_descendant = fields["last_descendant"]
    return node


def _write_value(value: Any) -> Any:
    """An array begins with its kind, since JSON has no tuples and no Ledger API values."""
    if isinstance(value, dict):
        return {name: _write_value(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", *map(_write_value, value)]
    if isinstance(value, protos.api.Value):
        return ["value", b64encode(value.SerializeToString()).decode()]
    return value


def _read_value(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _read_value(each) for name, each in value.items()}
    if not isinstance(value, list):
        return value
    kind, *items = value
    if kind == "value":
        return protos.api.Value.FromString(b64decode(items[0]))
    return {"list": list, "tuple": tuple}[kind](map(_read_value, items))
