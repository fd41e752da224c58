"""The small value forms that meta keys and bodies share."""

import re
from binascii import a2b_hex
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import TypeVar

T = TypeVar("T")

MAX_U128 = 2**128 - 1
MAX_URI_LENGTH = 2048

_U128 = re.compile(r"0*([0-9]{1,39})")
_URI = re.compile(r"(?:https|ipfs)://(?![/?#])[!-~]+")


class Malformed(ValueError):
    """A value does not have the required form. The message names the cause, on one line."""


def quote(value: object, limit: int = 80) -> str:
    """Show an untrusted value in a message: escaped, and cut to `limit` characters."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    shown = repr(value[:limit] if isinstance(value, str) else value)
    return shown if len(shown) <= limit else shown[: limit - 3] + "..."


def parse_member(name: str, parse: Callable[[object], T], value: object) -> T:
    """Parse one member of something larger, so that an error says which."""
    try:
        return parse(value)
    except Malformed as error:
        raise Malformed(f"{name}: {error}") from None


def remembered(parse: Callable[[object], T]) -> Callable[[object], T]:
    """Cache a parser's results for short texts, which recur with every payment."""
    cached = lru_cache(maxsize=4096)(parse)

    @wraps(parse)
    def parse_or_recall(value: object) -> T:
        return cached(value) if type(value) is str and len(value) < 256 else parse(value)

    return parse_or_recall


def parse_text(value: object) -> str:
    if not isinstance(value, str):
        raise Malformed(f"{quote(value)} is not text")
    try:
        value.isascii() or value.encode()
    except UnicodeEncodeError:
        raise Malformed(f"{quote(value)} has an unpaired surrogate") from None
    return value


def _parse_hex(value: object, length: int) -> bytes:
    digits = parse_text(value).removeprefix("0x")
    try:
        if len(digits) == 2 * length:
            return a2b_hex(digits)
    except ValueError:
        pass
    raise Malformed(f"{quote(value)} is not {length} bytes in hex")


def parse_bytes32(value: object) -> bytes:
    return _parse_hex(value, 32)


def parse_signature(value: object) -> bytes:
    return _parse_hex(value, 64)


def parse_u128(value: object) -> int:
    match = _U128.fullmatch(value) if isinstance(value, str) else None
    number = int(match[1]) if match else value
    # `type`, because JSON's `true` is an instance of int.
    if type(number) is not int or not 0 <= number <= MAX_U128:
        raise Malformed(f"{quote(value)} is not a whole number from 0 to 2^128 - 1")
    return number


def parse_uri(value: object) -> str:
    text = parse_text(value)
    if len(text) > MAX_URI_LENGTH:
        raise Malformed(f"a URI has at most {MAX_URI_LENGTH} characters")
    if not _URI.fullmatch(text):
        raise Malformed(f"{quote(text)} is not an https:// or ipfs:// URI")
    return text
