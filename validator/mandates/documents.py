"""Reading text and JSON that other people wrote, within limits."""

import json
import re
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from validator.mandates.forms import Malformed, quote

_MAX_INTEGER_DIGITS = 40
_NOT_STRUCTURE = re.compile(r'"(?:[^"\\]|\\.)*+"?|[^"\[\]{},]+', re.DOTALL)


class _ObjectWithRepeat(dict[str, Any]):
    repeated: str


@dataclass(frozen=True)
class _UnusableNumber:
    """A float, or an integer too long to be an amount. No form accepts it."""

    text: str

    def __repr__(self) -> str:
        return self.text


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Nothing is normalised."""
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise Malformed(f"line {line} is not valid {error.encoding}; save it as UTF-8") from None


def parse_json(text: str, *, max_depth: int, max_values: int | None = None) -> Any:
    """Parse JSON, leaving floats and repeated keys to be refused by whoever reads them."""
    may_be_deep = text.count("[") + text.count("{") > max_depth
    if may_be_deep or (max_values and text.count(",") >= max_values):
        marks = _NOT_STRUCTURE.sub("", text)
        depths = accumulate(1 if mark in "[{" else -1 for mark in marks.replace(",", ""))
        if max_values and marks.count(",") >= max_values:
            raise Malformed(f"JSON has more than {max_values} values")
        if any(depth > max_depth for depth in depths):
            raise Malformed(f"JSON is nested more than {max_depth} deep")
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise Malformed(f"not JSON: {error}") from None


def parse_object(value: object) -> dict[str, Any]:
    if isinstance(value, _ObjectWithRepeat):
        raise Malformed(f"the key {quote(value.repeated)} is repeated")
    if not isinstance(value, dict):
        raise Malformed(f"{quote(value)} is not a JSON object")
    return value


def refuse_repeats(value: object) -> None:
    """Raise if any object within `value` repeats a key."""
    if isinstance(value, dict):
        value = list(parse_object(value).values())
    if isinstance(value, list):
        for item in value:
            refuse_repeats(item)


def member_text(text: str, name: str) -> str | None:
    """One member of a well-formed JSON object, exactly as it was written."""
    position = 0
    while (position := text.find('"', position)) >= 0:
        key, position = _DECODER.raw_decode(text, position)
        start = len(text) - len(text[text.index(":", position) + 1 :].lstrip())
        _, position = _DECODER.raw_decode(text, start)
        if key == name:
            return text[start:position]
    return None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        members = _ObjectWithRepeat(members)
        members.repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
    return members


def _integer(text: str) -> int | _UnusableNumber:
    return int(text) if len(text) <= _MAX_INTEGER_DIGITS else _UnusableNumber(text)


def _constant(text: str) -> None:
    raise Malformed(f"not JSON: {text} is no number")


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object,
    parse_int=_integer,
    parse_float=_UnusableNumber,
    parse_constant=_constant,
)
