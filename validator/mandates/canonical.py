"""The canonical form in which JSON is hashed and signed.

It is RFC 8785, restricted to values that every parser reads alike.
"""

import base64
import unicodedata
from typing import Any

import rfc8785

from validator.mandates.documents import parse_object
from validator.mandates.forms import Malformed, parse_text, quote

MAX_DEPTH = 32
MAX_INTEGER = 2**53 - 1


def canonical(value: Any) -> bytes:
    """Raises `Malformed` for a float, a repeated key or text that is not NFC. It mends nothing."""
    _check(value, MAX_DEPTH)
    return rfc8785.dumps(value)


def _check(value: object, depth: int) -> None:
    if isinstance(value, dict | list | tuple):
        if not depth:
            raise Malformed(f"JSON is nested more than {MAX_DEPTH} deep")
        if isinstance(value, dict):
            value = [*map(parse_text, parse_object(value)), *value.values()]
        for item in value:
            _check(item, depth - 1)
    elif isinstance(value, str):
        if not unicodedata.is_normalized("NFC", parse_text(value)):
            raise Malformed(f"{quote(value)} is not in Unicode form NFC")
    elif value is not None and not (isinstance(value, int) and abs(value) <= MAX_INTEGER):
        raise Malformed(f"{quote(value)} is not an integer below 2^53, written as one")


def in_nfc(value: Any) -> Any:
    """Normalise a value's text to NFC.

    Only the producer of a value may do this, never its verifier.
    """
    if isinstance(value, dict):
        normal = {in_nfc(name): in_nfc(item) for name, item in value.items()}
        if len(normal) < len(value):
            raise Malformed("two keys are the same in Unicode form NFC")
        return normal
    if isinstance(value, list | tuple):
        return [in_nfc(item) for item in value]
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def to_base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def parse_base64url(value: object) -> bytes:
    """Accept only the canonical spelling, so that altered text can never verify."""
    text = parse_text(value)
    try:
        if to_base64url(data := base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))) == text:
            return data
    except ValueError:
        pass
    raise Malformed("not base64url without padding")
