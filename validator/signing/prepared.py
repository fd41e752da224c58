"""Decoding a prepared transaction that someone else made, within limits."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from google.protobuf.message import DecodeError

from validator.ledger import protos

if TYPE_CHECKING:
    from validator.ledger.protos import api, interactive

MAX_BYTES = 512 * 1024
MAX_NODES = 2000
MAX_DEPTH = 100
"""The greatest depth of the tree of nodes, and of each value."""

_TOO_SMALL_TO_CRASH = 1024
_VARINT, _WITH_LENGTH, _FIXED_LENGTHS = 0, 2, {1: 8, 5: 4}
"""Protobuf's wire types."""
_NODE_ID = re.compile("0|[1-9][0-9]{0,8}")


class Unsafe(Exception):
    """A transaction that must not be signed."""

    def __init__(self, check: str, cause: str) -> None:
        super().__init__(f"the transaction failed the check `{check}`: {cause}")
        self.check = check


def malformed(cause: str) -> Unsafe:
    return Unsafe("well_formed", cause)


class Node(NamedTuple):
    kind: str
    """`create`, `exercise`, `fetch` or `rollback`."""
    body: Any
    seed: bytes | None
    children: list[Node]


@dataclass(frozen=True)
class Prepared:
    message: interactive.PreparedTransaction
    roots: list[Node]

    @property
    def metadata(self) -> interactive.Metadata:
        return self.message.metadata

    def nodes(self, kind: str) -> Iterator[Any]:
        pending = self.roots[::-1]
        while pending:
            pending += (node := pending.pop()).children[::-1]
            if node.kind == kind:
                yield node.body


def decode(data: bytes) -> Prepared:
    """Raises `Unsafe` unless the nodes form one forest, each with one parent."""
    if len(data) > MAX_BYTES:
        raise malformed(f"it has more than {MAX_BYTES} bytes")
    kind = protos.interactive.PreparedTransaction
    try:
        _limit_nesting(memoryview(data), kind.DESCRIPTOR, 0)
        message = kind.FromString(data)
    except (DecodeError, IndexError):
        raise malformed("it is not a prepared transaction") from None
    transaction = message.transaction
    if len(transaction.nodes) > MAX_NODES:
        raise malformed(f"it has more than {MAX_NODES} nodes")
    unused = {each.node_id: each.v1 for each in transaction.nodes}
    seeds = {str(each.node_id): each.seed for each in transaction.node_seeds}
    if (len(unused), len(seeds)) != (len(transaction.nodes), len(transaction.node_seeds)):
        raise malformed("two nodes or two seeds have one id")
    if any(len(seed) != 32 for seed in seeds.values()):
        raise malformed("a seed does not have 32 bytes")

    def take(id: str, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise malformed(f"its nodes are nested more than {MAX_DEPTH} deep")
        if id not in unused or not _NODE_ID.fullmatch(id):
            raise malformed("a node is missing, or has two parents")
        if not (kind := (node := unused.pop(id)).WhichOneof("node_type")):
            raise malformed("a node is of an unknown kind")
        if kind == "exercise" and id not in seeds:
            raise malformed("an exercise has no seed")
        body = getattr(node, kind)
        children = [take(each, depth + 1) for each in getattr(body, "children", ())]
        return Node(kind, body, seeds.get(id), children)

    roots = [take(id, 1) for id in transaction.roots]
    if unused:
        raise malformed("a node has no parent")
    return Prepared(message, roots)


def _limit_nesting(data: memoryview, descriptor: Any, depth: int) -> None:
    """Check the depth first, since the protobuf parser would crash on a deep message."""
    if depth > 4 * MAX_DEPTH:
        raise malformed("it is nested too deeply")
    at = 0
    while at < len(data):
        tag, at = _varint(data, at)
        if tag & 7 == _VARINT:
            at = _varint(data, at)[1]
        elif tag & 7 == _WITH_LENGTH:
            length, at = _varint(data, at)
            field = length > _TOO_SMALL_TO_CRASH and descriptor.fields_by_number.get(tag >> 3)
            if field and field.message_type:
                _limit_nesting(data[at : at + length], field.message_type, depth + 1)
            at += length
        elif tag & 7 in _FIXED_LENGTHS:
            at += _FIXED_LENGTHS[tag & 7]
        else:
            raise DecodeError


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    number = 0
    for place in range(10):
        number |= (data[at + place] & 0x7F) << 7 * place
        if data[at + place] < 0x80:
            return number, at + place + 1
    raise DecodeError


def by_position(value: api.Value, depth: int = 0) -> Any:
    """A value without the labels and type names, which the ledger ignores when it reads one."""
    if depth > MAX_DEPTH or not (kind := value.WhichOneof("sum")):
        raise malformed("a value is empty or nested too deeply")
    content, depth = getattr(value, kind), depth + 1
    match kind:
        case "record":
            content = [by_position(each.value, depth) for each in content.fields]
            while content and content[-1] == ("optional", None):
                content.pop()
        case "variant":
            content = content.constructor, by_position(content.value, depth)
        case "enum":
            content = content.constructor
        case "list":
            content = [by_position(each, depth) for each in content.elements]
        case "optional":
            content = by_position(content.value, depth) if content.HasField("value") else None
        case "text_map":
            entries = sorted(content.entries, key=lambda each: each.key)
            content = [(each.key, by_position(each.value, depth)) for each in entries]
        case "gen_map":
            content = [[by_position(v, depth) for v in (e.key, e.value)] for e in content.entries]
        case "numeric":
            content = content.rstrip("0").rstrip(".") if "." in content else content
        case "unit":
            content = None
    return kind, content
