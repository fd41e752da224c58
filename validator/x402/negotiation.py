"""Agreeing on a receipt's format: the `receipt-format` extension and its two headers."""

from collections.abc import Mapping, Sequence
from typing import Any

from x402.schemas import SettleResponse

from validator.mandates.forms import quote
from validator.x402.receipts import CLASSICAL
from validator.x402.refusals import INVALID, UNSUPPORTED_FORMAT, Refusal

EXTENSION = "receipt-format"
OPENING = "receipt-opening"
"""An extension of its own, so that no saved receipt has it."""

_SCHEMA = {
    "type": "object",
    "properties": {
        "supported": {"type": "array", "items": {"type": "string"}},
        "default": {"type": "string"},
        "receipt_format": {"type": "string"},
        "required": {"type": "boolean"},
    },
}


def info_in(extensions: object, extension: str = EXTENSION) -> dict[str, Any]:
    for name in extension, "info":
        extensions = extensions.get(name) if isinstance(extensions, dict) else None
    return extensions if isinstance(extensions, dict) else {}


def offer(formats: Sequence[str]) -> dict[str, Any]:
    return {
        EXTENSION: {"info": {"supported": list(formats), "default": CLASSICAL}, "schema": _SCHEMA}
    }


def options_header(formats: Sequence[str]) -> dict[str, str]:
    return {"X-Payment-Options": f'receipt_format="{", ".join(formats)}"'}


def ask_for(format: str, required: bool, offered: Mapping[str, Any]) -> dict[str, Any]:
    """A buyer's extensions. x402 wants the merchant's own echoed."""
    info = info_in(offered) | {"receipt_format": format, "required": required}
    return {**offered, EXTENSION: {"info": info, "schema": _SCHEMA}}


def choose(extensions: object, formats: Sequence[str]) -> str:
    info = info_in(extensions)
    wanted, required = info.get("receipt_format", CLASSICAL), info.get("required", False)
    if not isinstance(wanted, str) or not isinstance(required, bool):
        raise Refusal(INVALID, f"{EXTENSION}: receipt_format is text, and required true or false")
    if wanted in formats:
        return wanted
    if required:
        offered = ", ".join(formats)
        raise Refusal(UNSUPPORTED_FORMAT, f"{quote(wanted)} is not one of {offered}")
    return CLASSICAL


def format_header(answer: SettleResponse) -> dict[str, str]:
    format = info_in(answer.extensions).get("receipt_format")
    return {"X-Receipt-Format": format} if format else {}
