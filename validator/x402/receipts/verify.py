"""Verifying a receipt offline, in whichever wrapping it was saved."""

import base64
import io
import re
from collections import defaultdict

import cbor2

from validator.mandates import Malformed
from validator.mandates.actions import action_ref
from validator.mandates.canonical import parse_base64url
from validator.mandates.documents import decode_text, parse_object, refuse_repeats
from validator.mandates.forms import parse_bytes32, parse_member, quote
from validator.x402.receipts import formats, vauban
from validator.x402.receipts.formats import CLASSICAL, HYBRID, VAUBAN, Json, Jwks
from validator.x402.receipts.report import InvalidReceipt, Report, UnprovenReceipt

MAX_RECEIPT_BYTES = 2 * 1024 * 1024

_FORMATS = CLASSICAL, HYBRID, VAUBAN
_MAX_WRAPPINGS = 4
_JWS = re.compile(r"[\w-]+\.[\w-]+\.[\w-]*", re.ASCII)
_CBOR_MAPS = range(0xA1, 0xB8)


def verify_receipt(receipt: bytes | str, jwks: Jwks, *, action: object = None) -> Report:
    """Raises `InvalidReceipt`. With an `action`'s preimage, the receipt must be for that action.

    `receipt` is a body, the extension's `info`, or a whole payment response, in base64 or not.
    """
    data = receipt.encode(errors="replace") if isinstance(receipt, str) else receipt
    try:
        # Before the receipt's content is looked at, as the draft asks.
        expected = None if action is None else parse_member("the action", action_ref, action)
        if len(data) > MAX_RECEIPT_BYTES:
            raise Malformed(f"a receipt has at most {MAX_RECEIPT_BYTES} bytes")
        report = _unwrap(data, jwks, _MAX_WRAPPINGS)
        stated = _action_ref_in(report.core)
        if expected and stated != expected:
            raise Malformed("it is for another action" if stated else "it names no action")
    except Malformed as error:
        raise InvalidReceipt(str(error)) from None
    if expected:
        report.verified.append("that its action_ref is the digest of the action")
    elif stated:
        report.not_verified.append("which action it is for: no preimage was given")
    if not report.is_authentic:
        raise UnprovenReceipt(report)
    return report


def _unwrap(data: bytes, jwks: Jwks, wrappings: int) -> Report:
    if not wrappings:
        raise Malformed("not a receipt")
    if data and data[0] in _CBOR_MAPS:
        return vauban.check_envelope(_read_cbor(data))
    text = decode_text(data).strip()
    if _JWS.fullmatch(text):
        return formats.check_classical(text, jwks)
    if not text.startswith("{"):
        try:
            digits = "".join(text.split()).rstrip("=")
            inner = base64.b64decode(digits + "=" * (-len(digits) % 4), b"-_", validate=True)
        except ValueError:
            raise Malformed("not a receipt: it is neither JSON, a JWS, CBOR nor base64") from None
        return _unwrap(inner, jwks, wrappings - 1)
    refuse_repeats(outermost := formats.read_json(text))
    body = outermost
    for name in "extensions", "receipt-format", "info":
        body = parse_object(body.get(name, body)) if "signature" not in body else body
    if isinstance(body.get("receipt"), str) and "signature" not in body:
        inner = parse_member("receipt", parse_base64url, body["receipt"])
        return _as_labelled(_unwrap(inner, jwks, wrappings - 1), body, outermost)
    return _check_json(body, jwks)


def _check_json(body: Json, jwks: Jwks) -> Report:
    core = body.get("receipt_core")
    if isinstance(core, dict) and core.get("proof_scheme") == VAUBAN:
        return vauban.check_core(body)
    if "receipt_core" in body:
        return formats.check_hybrid(body, jwks)
    if body.get("receipt_format") == HYBRID:
        return formats.check_flat_hybrid(body, jwks)
    raise Malformed("not a receipt of a format that we know")


def _as_labelled(report: Report, info: Json, response: Json) -> Report:
    """Nobody signs the wrapping, so it may say only what the receipt does."""
    label = info.get("receipt_format")
    if (label if label in _FORMATS else CLASSICAL) != report.receipt_format:
        raise Malformed(f"it is labelled {quote(label)}, and is {report.receipt_format}")
    if _action_ref_in(info) not in (None, _action_ref_in(report.core)):
        raise Malformed("the action_ref beside the receipt is not the one in it")
    said = report.core | {"payer": report.core.get("payer_pseudonym")}
    for name in "transaction", "network", "amount", "payer":
        if said.get(name) and response.get(name, said[name]) != said[name]:
            raise Malformed(f"the {name} beside the receipt is not the one in it")
    return report


def _action_ref_in(members: Json) -> bytes | None:
    if "action_ref" not in members:
        return None
    value = members["action_ref"]
    is_base64 = isinstance(value, str) and len(value) == 43
    return parse_member("action_ref", parse_base64url if is_base64 else parse_bytes32, value)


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
