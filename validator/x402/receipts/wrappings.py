"""Finding a receipt's body, in whichever wrapping it was saved."""

import base64
import io
import re
from collections import defaultdict
from typing import NamedTuple

import cbor2

from validator.mandates import Malformed
from validator.mandates.canonical import parse_base64url
from validator.mandates.documents import decode_text, parse_object, refuse_repeats
from validator.mandates.forms import parse_member
from validator.x402.receipts.formats import Json, read_json

MAX_RECEIPT_BYTES = 2 * 1024 * 1024

_MAX_WRAPPINGS = 4
_JWS = re.compile(r"[\w-]+\.[\w-]+\.[\w-]*", re.ASCII)
_CBOR_MAPS = range(0xA1, 0xB8)


class Cbor(NamedTuple):
    members: Json
    encoded: bytes


class Label(NamedTuple):
    """What was around a body: the extension's `info`, and whatever was around that."""

    info: Json
    response: Json


def unwrap(receipt: bytes | str) -> tuple[Cbor | str | Json, list[Label]]:
    """The body, which is text if it is a JWS."""
    data = receipt.encode(errors="replace") if isinstance(receipt, str) else receipt
    if len(data) > MAX_RECEIPT_BYTES:
        raise Malformed(f"a receipt has at most {MAX_RECEIPT_BYTES} bytes")
    labels: list[Label] = []
    for _ in range(_MAX_WRAPPINGS):
        if data and data[0] in _CBOR_MAPS:
            return Cbor(_read_cbor(data), data), labels
        text = decode_text(data).strip()
        if _JWS.fullmatch(text):
            return text, labels
        if not text.startswith("{"):
            data = _from_base64(text)
            continue
        refuse_repeats(outermost := read_json(text))
        body = outermost
        for name in "extensions", "receipt-format", "info":
            body = parse_object(body.get(name, body)) if "signature" not in body else body
        if not isinstance(body.get("receipt"), str) or "signature" in body:
            return body, labels
        labels.append(Label(body, outermost))
        data = parse_member("receipt", parse_base64url, body["receipt"])
    raise Malformed("not a receipt")


def _from_base64(text: str) -> bytes:
    digits = "".join(text.split()).rstrip("=")
    try:
        return base64.b64decode(digits + "=" * (-len(digits) % 4), b"-_", validate=True)
    except ValueError:
        raise Malformed("not a receipt: it is neither JSON, a JWS, CBOR nor base64") from None


def _read_cbor(data: bytes) -> Json:
    def refuse_tag(*_: object) -> None:
        raise Malformed("it has a tag")

    stream = io.BytesIO(data)
    try:
        value = cbor2.load(
            stream,
            # The decoder's own would compile patterns and build shared references.
            semantic_decoders=defaultdict(lambda: refuse_tag),
            max_depth=8,
            allow_duplicate_keys=False,
            strict_hashable_types=True,
        )
    except (cbor2.CBORError, Malformed) as error:
        raise Malformed(f"not plain CBOR: {error}") from None
    if stream.read(1):
        raise Malformed("not plain CBOR: something follows its end")
    return parse_object(value)
