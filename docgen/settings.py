"""The settings, from their models: one table in the page for each table in the file."""

import json
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from docgen.markdown import code, described, join, prose, table
from docgen.source import attribute_docstrings
from validator.runtime.settings import Settings

_KINDS = {bool: "true or false", int: "integer", float: "number", Path: "path"}
_BOUNDS = {"gt": "above", "ge": "at least", "le": "at most"}


def render() -> str:
    return join(_sections(Settings, "", "", {}))


def _sections(model: type[BaseModel], path: str, lead: str, seen: dict[type, str]) -> Iterator[str]:
    """A kind of table that several settings take is listed under the first of them."""
    texts: dict[str, str] = {}
    for base in reversed(model.__mro__[: model.__mro__.index(BaseModel)]):
        texts |= attribute_docstrings(base)
    rows, inner = [], []
    # What must be given comes first.
    for name, field in sorted(model.model_fields.items(), key=lambda f: not f[1].is_required()):
        place = f"{path}.{name}".lstrip(".")
        text, value = described(place, texts[name]), _value(field.annotation)
        if nested := _model_in(field.annotation):
            if seen.setdefault(nested, place) == place:
                inner.append((nested, place, "" if path else text))
            value = f"[{value}](#{seen[nested].replace('.', '')})"
        if path or not nested:
            rows.append([code(name), ", ".join([value, *_bounds(field)]), _default(field), text])
    yield f"{'###' if '.' in path else '##'} {code(path) if path else 'At the top of the file'}"
    yield prose(lead)
    yield table(["Setting", "Value", "Default", "Meaning"], rows)
    for nested, place, text in inner:
        yield from _sections(nested, place, text, seen)


def _model_in(kind: Any) -> type[BaseModel] | None:
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return kind
    return next(filter(None, map(_model_in, get_args(kind))), None)


def _value(kind: Any) -> str:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Literal:
        return " or ".join(map(code, arguments))
    if origin in (tuple, frozenset):
        item = _value(arguments[0])
        return "list of tables" if item == "table" else "list"
    if origin is Annotated or type(None) in arguments:
        return _value(arguments[0])
    if origin is dict or issubclass(kind, BaseModel):
        return "table"
    return " or ".join(map(code, kind)) if issubclass(kind, Enum) else _KINDS.get(kind, "text")


def _bounds(field: FieldInfo) -> list[str]:
    found = {key: getattr(m, key) for m in field.metadata for key in _BOUNDS if hasattr(m, key)}
    if found.keys() == {"ge", "le"}:
        return [f"{found['ge']} to {found['le']}"]
    return [f"{words} {found[key]}" for key, words in _BOUNDS.items() if key in found]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if default is None or default in ((), frozenset(), {}):
        return ""
    return code(json.dumps(sorted(default) if isinstance(default, frozenset) else default))
