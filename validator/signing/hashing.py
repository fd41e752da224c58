"""The hash that an external party signs, in versions 2 and 3 of Canton's specification.

The specification leaves out two things that Canton does: a contract id has a length prefix, and an
input contract is hashed as a create node with no seed. Contract keys are not supported, so the
signature of a transaction that has one is simply invalid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from validator.signing.prepared import MAX_DEPTH, Node, Prepared, malformed

if TYPE_CHECKING:
    from validator.ledger.protos import api

V2, V3 = 2, 3

_PURPOSE = (0x30).to_bytes(4)
_FIRST_PROTOCOL_WITH_V3 = 35
_NO_KEY = b"\0"
_NOT_BY_KEY = b"\0\0"


def best_scheme(prepared: Prepared) -> int:
    """Choose the hashing scheme from the protocol version that ends the synchronizer's id.

    Version 3 also covers `max_record_time`.
    """
    protocol = prepared.metadata.synchronizer_id.rpartition("::")[2].partition("-")
    is_number = protocol[1] and protocol[0].isascii() and protocol[0].isdecimal()
    return V3 if is_number and int(protocol[0][:9]) >= _FIRST_PROTOCOL_WITH_V3 else V2


def transaction_hash(prepared: Prepared, scheme: int) -> bytes:
    if scheme not in (V2, V3):
        raise malformed(f"there is no hashing scheme {scheme}")
    version = _text(prepared.message.transaction.version)
    transaction = version + _each(prepared.roots, lambda node: _node_hash(node, scheme))
    parts = (
        sha256(_PURPOSE + each).digest() for each in (transaction, _metadata(prepared, scheme))
    )
    return sha256(_PURPOSE + bytes([scheme]) + b"".join(parts)).digest()


def _metadata(prepared: Prepared, scheme: int) -> bytes:
    def input_contract(each: Any) -> bytes:
        return _int64(each.created_at) + _node_hash(Node("create", each.v1, None, []), scheme)

    metadata = prepared.metadata
    parts = [
        b"\1" if scheme == V2 else b"",
        _each(metadata.submitter_info.act_as, _text),
        _text(metadata.submitter_info.command_id),
        _text(metadata.transaction_uuid),
        metadata.mediator_group.to_bytes(4),
        _text(metadata.synchronizer_id),
        _optional(metadata, "min_ledger_effective_time", _int64),
        _optional(metadata, "max_ledger_effective_time", _int64),
        _int64(metadata.preparation_time),
        _each(metadata.input_contracts, input_contract),
        _optional(metadata, "max_record_time", _int64) if scheme == V3 else b"",
    ]
    return b"".join(parts)


def _node_hash(node: Node, scheme: int) -> bytes:
    body, parts = node.body, [b"\1" if scheme == V2 else b""]
    if node.kind == "rollback":
        parts.append(b"\3")
    else:
        contract = (
            _contract_id(body.contract_id) + _text(body.package_name) + _name(body.template_id)
        )
        parties = _each(body.signatories, _text) + _each(body.stakeholders, _text)
        parts.append(_text(body.lf_version))
    if node.kind == "create":
        parts += b"\0", b"\1" + node.seed if node.seed else b"\0", contract
        parts += _value(body.argument, 0), parties, _NO_KEY if scheme == V3 else b""
    elif node.kind == "fetch":
        parts += b"\2", contract, parties, _optional(body, "interface_id", _name)
        parts += _each(body.acting_parties, _text), _NOT_BY_KEY if scheme == V3 else b""
    elif node.kind == "exercise":
        parts += b"\1", node.seed or b"", contract, parties, _each(body.acting_parties, _text)
        parts += _optional(body, "interface_id", _name), _text(body.choice_id)
        parts += _value(body.chosen_value, 0), bytes([body.consuming])
        parts.append(_optional(body, "exercise_result", lambda result: _value(result, 0)))
        parts += _each(body.choice_observers, _text), _NOT_BY_KEY if scheme == V3 else b""
    if node.kind in ("exercise", "rollback"):
        parts.append(_each(node.children, lambda child: _node_hash(child, scheme)))
    return sha256(b"".join(parts)).digest()


def _value(value: api.Value, depth: int) -> bytes:
    if depth > MAX_DEPTH or not (kind := value.WhichOneof("sum")):
        raise malformed("a value is empty or nested too deeply")
    content, depth = getattr(value, kind), depth + 1
    if kind in _PRIMITIVES:
        tag, encode = _PRIMITIVES[kind]
        return tag + encode(content)
    match kind:
        case "optional":
            return b"\x09" + _optional(content, "value", lambda inner: _value(inner, depth))
        case "list":
            return b"\x0a" + _each(content.elements, lambda each: _value(each, depth))
        case "text_map":
            return b"\x0b" + _each(content.entries, lambda e: _text(e.key) + _value(e.value, depth))
        case "record":
            fields = _each(content.fields, lambda f: _label(f.label) + _value(f.value, depth))
            return b"\x0c" + _optional(content, "record_id", _name) + fields
        case "variant":
            named = _optional(content, "variant_id", _name) + _text(content.constructor)
            return b"\x0d" + named + _value(content.value, depth)
        case "enum":
            return b"\x0e" + _optional(content, "enum_id", _name) + _text(content.constructor)
    return b"\x0f" + _each(content.entries, lambda e: _value(e.key, depth) + _value(e.value, depth))


def _each(items: Sequence[Any], encode: Callable[[Any], bytes]) -> bytes:
    return len(items).to_bytes(4) + b"".join(map(encode, items[:]))


def _optional(message: Any, field: str, encode: Callable[[Any], bytes]) -> bytes:
    return b"\1" + encode(getattr(message, field)) if message.HasField(field) else b"\0"


def _text(text: str) -> bytes:
    return len(data := text.encode()).to_bytes(4) + data


def _label(label: str) -> bytes:
    return b"\1" + _text(label) if label else b"\0"


def _int64(number: int) -> bytes:
    return (number % 2**64).to_bytes(8)


def _contract_id(id: str) -> bytes:
    try:
        return len(data := bytes.fromhex(id)).to_bytes(4) + data
    except ValueError:
        raise malformed("a contract id is not in hex") from None


def _name(identifier: api.Identifier) -> bytes:
    return _dotted(identifier.package_id, identifier.module_name, identifier.entity_name)


@lru_cache(maxsize=256)
def _dotted(package: str, module: str, entity: str) -> bytes:
    return _text(package) + _each(module.split("."), _text) + _each(entity.split("."), _text)


_PRIMITIVES: dict[str, tuple[bytes, Callable[[Any], bytes]]] = {
    "unit": (b"\0", lambda _: b""),
    "bool": (b"\1", lambda flag: bytes([flag])),
    "int64": (b"\2", _int64),
    "numeric": (b"\3", _text),
    "timestamp": (b"\4", _int64),
    "date": (b"\5", lambda days: days.to_bytes(4, signed=True)),
    "party": (b"\6", _text),
    "text": (b"\7", _text),
    "contract_id": (b"\x08", _contract_id),
}
