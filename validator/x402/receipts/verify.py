"""Verifying a receipt offline."""

from validator.mandates import Malformed
from validator.mandates.actions import action_ref
from validator.mandates.canonical import parse_base64url
from validator.mandates.forms import parse_bytes32, parse_member, quote
from validator.x402.receipts import formats, stark, vauban
from validator.x402.receipts.formats import CLASSICAL, HYBRID, STARK, VAUBAN, Json, Jwks
from validator.x402.receipts.report import InvalidReceipt, Report, UnprovenReceipt
from validator.x402.receipts.wrappings import Cbor, unwrap

_FORMATS = CLASSICAL, HYBRID, STARK, VAUBAN


def verify_receipt(
    receipt: bytes | str, jwks: Jwks, *, action: object = None, opening: object = None
) -> Report:
    """Verify a receipt and return a report, or raise `InvalidReceipt`.

    `receipt` is a receipt's body, the extension's `info`, or a whole payment response, in base64 or
    not. If `action` is given, the receipt must be for that action. With a STARK receipt's
    `opening`, the report also has the amount and the payer's pseudonym.
    """
    try:
        # Before the receipt's content is looked at, as the draft asks.
        expected = None if action is None else parse_member("the action", action_ref, action)
        body, labels = unwrap(receipt)
        report = _check(body, jwks)
        stated = _action_ref_in(report.core)
        if expected and stated != expected:
            raise Malformed("it is for another action" if stated else "it names no action")
        if opening is not None:
            stark.check_opening(
                report, parse_member("the opening", stark.Opening.from_json, opening)
            )
        for label in labels:
            _require_as_labelled(report, *label)
    except Malformed as error:
        raise InvalidReceipt(str(error)) from None
    if expected:
        report.verified.append("that its action_ref is the digest of the action")
    elif stated:
        report.not_verified.append("which action it is for: no preimage was given")
    if not report.is_authentic:
        raise UnprovenReceipt(report)
    return report


def _check(body: Cbor | str | Json, jwks: Jwks) -> Report:
    if isinstance(body, str):
        return formats.check_classical(body, jwks)
    if not isinstance(body, Cbor):
        return _check_json(body, jwks)
    if stark.is_ours(body.members):
        return stark.check(*stark.decode(*body), jwks)
    return vauban.check_envelope(body.members)


def _check_json(body: Json, jwks: Jwks) -> Report:
    core = body.get("receipt_core")
    if isinstance(core, dict) and core.get("proof_scheme") == VAUBAN:
        return vauban.check_core(body)
    if "receipt_core" in body:
        return formats.check_hybrid(body, jwks)
    if body.get("receipt_format") == HYBRID:
        return formats.check_flat_hybrid(body, jwks)
    raise Malformed("not a receipt of a format that we know")


def _require_as_labelled(report: Report, info: Json, response: Json) -> None:
    """Nobody signs the wrapping, so it may say only what the receipt does."""
    label = info.get("receipt_format")
    if (label if label in _FORMATS else CLASSICAL) != report.receipt_format:
        raise Malformed(f"it is labelled {quote(label)}, and is {report.receipt_format}")
    if _action_ref_in(info) not in (None, _action_ref_in(report.core)):
        raise Malformed("the action_ref beside the receipt is not the one in it")
    said = report.core | report.opened
    said["payer"] = said.get("payer_pseudonym")
    for name in "transaction", "network", "amount", "payer":
        if said.get(name) and response.get(name, said[name]) != said[name]:
            raise Malformed(f"the {name} beside the receipt is not the one in it")
        if name in response and not said.get(name):
            report.not_verified.append(f"the {name} beside the receipt, which does not show it")


def _action_ref_in(members: Json) -> bytes | None:
    if "action_ref" not in members:
        return None
    value = members["action_ref"]
    is_base64 = isinstance(value, str) and len(value) == 43
    return parse_member("action_ref", parse_base64url if is_base64 else parse_bytes32, value)
