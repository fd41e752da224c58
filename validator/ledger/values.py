"""Daml types, each able to read and write its values on the Ledger API.

In Python a record is a dict, a variant is a pair of constructor and value, an absent optional is
`None`, a decimal is its text, and a time is microseconds since 1970. Reading goes only as deep as
the type says, so a deeply nested value costs nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from validator.ledger.protos import api

Message = dict[str, Any]
"""The fields of a protobuf message, as its constructor takes them."""

_NONE: Message = {"optional": {}}
_MAX_REMEMBERED = 1024
_MAX_REMEMBERED_BYTES = 1024
_label_of = attrgetter("label")


class Unreadable(ValueError):
    """A value is not of the expected type."""


@dataclass(frozen=True)
class Name:
    """A template, an interface or a data type."""

    package: str
    """The package's name, which is what queries and commands use."""
    package_id: str
    """The package's id, which is what events carry."""
    module: str
    entity: str

    @cached_property
    def by_name(self) -> Message:
        return self.by_id | {"package_id": f"#{self.package}"}

    @cached_property
    def by_id(self) -> Message:
        return {
            "package_id": self.package_id,
            "module_name": self.module,
            "entity_name": self.entity,
        }

    def sibling(self, entity: str) -> Name:
        return Name(self.package, self.package_id, self.module, entity)

    def matches(self, identifier: api.Identifier) -> bool:
        return (
            identifier.entity_name == self.entity
            and identifier.module_name == self.module
            and identifier.package_id in (self.package_id, f"#{self.package}")
        )


class Type(Protocol):
    def read(self, value: api.Value) -> Any: ...

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        """Commands omit `verbose` and get labels. A ledger gives labels and ids, or neither."""


def _content(value: api.Value, kind: str) -> Any:
    if (found := value.WhichOneof("sum")) != kind:
        raise Unreadable(f"expected {kind}, found {found}")
    return getattr(value, kind)


@dataclass(frozen=True)
class Primitive:
    kind: str

    def read(self, value: api.Value) -> Any:
        if self.kind == "unit":
            _content(value, "unit")
            return None
        # Only an empty value can be of another kind, and this is the commonest read by far.
        return getattr(value, self.kind) or _content(value, self.kind)

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        return {self.kind: {} if self.kind == "unit" else value}


@dataclass(frozen=True)
class Nested:
    """A reference by which a type contains itself. It is written whole, but read only on demand."""

    inner: Callable[[], Type]

    def read(self, value: api.Value) -> Any:
        return value

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        if isinstance(value, list | dict):
            return self.inner().write(value, verbose)
        kind = value.WhichOneof("sum")
        return {kind: getattr(value, kind)}


UNIT = Primitive("unit")
BOOL = Primitive("bool")
INT = Primitive("int64")
TEXT = Primitive("text")
PARTY = Primitive("party")
DECIMAL = Primitive("numeric")
TIME = Primitive("timestamp")
DATE = Primitive("date")
CONTRACT_ID = Primitive("contract_id")


@dataclass(frozen=True)
class Optional:
    item: Type

    def read(self, value: api.Value) -> Any:
        content = _content(value, "optional")
        return self.item.read(content.value) if content.HasField("value") else None

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        return {"optional": {} if value is None else {"value": self.item.write(value, verbose)}}


@dataclass(frozen=True)
class List:
    item: Type

    def read(self, value: api.Value) -> list[Any]:
        return [self.item.read(each) for each in _content(value, "list").elements]

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        return {"list": {"elements": [self.item.write(each, verbose) for each in value]}}


@dataclass(frozen=True)
class TextMap:
    item: Type

    def read(self, value: api.Value) -> dict[str, Any]:
        read = self.item.read
        return {e.key: read(e.value) for e in _content(value, "text_map").entries[:]}

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        entries = [{"key": k, "value": self.item.write(value[k], verbose)} for k in sorted(value)]
        return {"text_map": {"entries": entries}}


@dataclass(frozen=True)
class Map:
    """A Daml map. In Python it is a list of pairs, since a key may be a record."""

    key: Type
    item: Type

    def read(self, value: api.Value) -> list[tuple[Any, Any]]:
        entries = _content(value, "gen_map").entries
        return [(self.key.read(entry.key), self.item.read(entry.value)) for entry in entries]

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        entries = [
            {"key": self.key.write(key, verbose), "value": self.item.write(item, verbose)}
            for key, item in value
        ]
        return {"gen_map": {"entries": entries}}


class Record:
    """A Daml record.

    Its fields may arrive without labels, without trailing empty fields, or with newer fields.
    """

    def __init__(self, name: Name, /, **fields: Type) -> None:
        self.name = name
        self.fields: Mapping[str, Type] = fields
        self._reads = [(label, kind.read) for label, kind in fields.items()]

    def read(self, value: api.Value) -> dict[str, Any]:
        return self.read_fields(_content(value, "record"))

    def read_fields(self, record: api.Record, only: str | None = None) -> dict[str, Any]:
        given, result = record.fields[:], {}
        if not only and len(given) == len(self.fields) and not any(map(_label_of, given)):
            return {
                label: read(f.value) for (label, read), f in zip(self._reads, given, strict=True)
            }
        for place, (label, kind) in enumerate(self.fields.items()):
            if only and label != only:
                continue
            field = given[place] if place < len(given) else None
            if field is None or field.label not in ("", label):
                field = next((each for each in given if each.label == label), None)
            if field is None and not isinstance(kind, Optional):
                raise Unreadable(f'Missing non-optional field "{label}"')
            result[label] = None if field is None else kind.read(field.value)
        return result

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        return {"record": self.write_fields(value, verbose)}

    def write_fields(self, value: Mapping[str, Any], verbose: bool | None = None) -> Message:
        fields: list[Message] = [
            {"value": kind.write(value[name], verbose)}
            if name in value or not isinstance(kind, Optional)
            else {"value": _NONE}
            for name, kind in self.fields.items()
        ]
        while fields and fields[-1]["value"] == _NONE:
            fields.pop()
        if verbose is not False:
            for field, label in zip(fields, self.fields, strict=False):
                field["label"] = label
        return {"fields": fields, "record_id": self.name.by_id} if verbose else {"fields": fields}


class _Remembered:
    """Caches what it has read, since comparing bytes is quicker than walking a value again."""

    def __init__(self, inner: Type) -> None:
        self._inner = inner
        self._known: dict[bytes, Any] = {}

    def read(self, value: api.Value) -> Any:
        if (key := value.SerializeToString()) in self._known:
            return self._known[key]
        result = self._inner.read(value)
        if len(key) < _MAX_REMEMBERED_BYTES:
            if len(self._known) >= _MAX_REMEMBERED:
                self._known.clear()
            self._known[key] = result
        return result

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        return self._inner.write(value, verbose)


def remembering(record: Record, *labels: str) -> Record:
    """The same type, for a reader that never changes what it reads under these labels."""

    def wrap(label: str, kind: Type) -> Type:
        if label in labels and not isinstance(kind, Primitive):
            return _Remembered(kind)
        return remembering(kind, *labels) if isinstance(kind, Record) else kind

    return Record(record.name, **{label: wrap(label, k) for label, k in record.fields.items()})


class Variant:
    """A case is a type, or the fields of a record that is declared with its constructor."""

    def __init__(self, name: Name, /, **cases: Type | dict[str, Type]) -> None:
        self.name = name
        self.cases: Mapping[str, Type] = {
            constructor: Record(name.sibling(f"{name.entity}.{constructor}"), **case)
            if isinstance(case, dict)
            else case
            for constructor, case in cases.items()
        }

    def read(self, value: api.Value) -> tuple[str, Any]:
        content = _content(value, "variant")
        if content.constructor not in self.cases:
            raise Unreadable(f"{self.name.entity} has no constructor {content.constructor!r}")
        return content.constructor, self.cases[content.constructor].read(content.value)

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        constructor, content = value
        return {
            "variant": {
                "variant_id": self.name.by_id if verbose else None,
                "constructor": constructor,
                "value": self.cases[constructor].write(content, verbose),
            }
        }


@dataclass(frozen=True)
class Enum:
    name: Name

    def read(self, value: api.Value) -> str:
        return str(_content(value, "enum").constructor)

    def write(self, value: Any, verbose: bool | None = None) -> Message:
        return {"enum": {"enum_id": self.name.by_id if verbose else None, "constructor": value}}


@dataclass(frozen=True)
class Choice:
    owner: Name
    """The template or interface that declares it."""
    argument: Record
    result: Type

    @property
    def name(self) -> str:
        return self.argument.name.entity

    def command(self, contract_id: str, /, **argument: Any) -> Message:
        return {
            "exercise": {
                "template_id": self.owner.by_name,
                "contract_id": contract_id,
                "choice": self.name,
                "choice_argument": self.argument.write(argument),
            }
        }


def choice(owner: Name, name: str, result: Type, /, **argument: Type) -> Choice:
    return Choice(owner, Record(owner.sibling(name), **argument), result)


def create(template: Record, /, **payload: Any) -> Message:
    arguments = template.write_fields(payload)
    return {"create": {"template_id": template.name.by_name, "create_arguments": arguments}}


_ARCHIVE_ARGUMENT = Record(
    Name(
        "ghc-stdlib-DA-Internal-Template",
        "9e70a8b3510d617f8a136213f33d6a903a10ca0eeec76bb06ba55d1ed9680f69",
        "DA.Internal.Template",
        "Archive",
    )
)


def archive(owner: Name) -> Choice:
    """The choice that every template and interface has."""
    return Choice(owner, _ARCHIVE_ARGUMENT, UNIT)
