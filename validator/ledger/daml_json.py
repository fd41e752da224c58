"""Daml values in JSON, as the registry HTTP API carries them."""

import re
from typing import Any

from validator.ledger import values
from validator.ledger.values import Type
from validator.mandates import Malformed, Timestamp
from validator.mandates.documents import parse_object
from validator.mandates.forms import parse_member, parse_text, quote
from validator.mandates.times import DAY, parse_instant


def to_json(kind: Type, value: Any) -> Any:
    match kind:
        case values.Record():
            return {name: to_json(field, value[name]) for name, field in kind.fields.items()}
        case values.Variant():
            return {"tag": value[0], "value": to_json(kind.cases[value[0]], value[1])}
        case values.Optional(item):
            return None if value is None else to_json(item, value)
        case values.List(item):
            return [to_json(item, each) for each in value]
        case values.TextMap(item):
            return {key: to_json(item, each) for key, each in value.items()}
        case values.Map(key, item):
            return [[to_json(key, k), to_json(item, each)] for k, each in value]
        case values.Nested(inner):
            return to_json(inner(), value)
        case values.UNIT:
            return {}
        case values.TIME:
            return Timestamp.at(value).text
        case values.DATE:
            return Timestamp.at(value * DAY).text[:10]
        case values.INT:
            return str(value)
    return value


def from_json(kind: Type, value: Any) -> Any:
    """Raises `Malformed`."""
    match kind, value:
        case values.Record() as record, _:
            members = parse_object(value)
            return {name: _member(name, field, members) for name, field in record.fields.items()}
        case values.Variant() as variant, {"tag": str(tag), "value": inner} if tag in variant.cases:
            return tag, from_json(variant.cases[tag], inner)
        case values.Optional(item), _:
            return None if value is None else from_json(item, value)
        case values.List(item), list():
            return [from_json(item, each) for each in value]
        case values.TextMap(item), dict():
            return {parse_text(key): from_json(item, each) for key, each in value.items()}
        case values.Nested(inner), _:
            return from_json(inner(), value)
        case values.UNIT, dict():
            return None
        case values.BOOL, bool():
            return value
        case values.TIME, _:
            return parse_instant(value)
        case values.DATE, str():
            return parse_instant(f"{value}T00:00:00Z") // DAY
        case values.INT, str() | int() if (
            re.fullmatch(r"-?[0-9]{1,19}", str(value)) and -(2**63) <= int(value) < 2**63
        ):
            return int(value)
        case values.TEXT | values.PARTY | values.DECIMAL | values.CONTRACT_ID | values.Enum(), _:
            return parse_text(value)
    raise Malformed(f"{quote(value)} is not of the expected Daml type")


def _member(name: str, kind: Type, members: dict[str, Any]) -> Any:
    return parse_member(name, lambda value: from_json(kind, value), members.get(name))
