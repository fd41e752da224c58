"""The envelopes of `stark-vauban-pay-v1`. Its circuit is not public, so nothing is proven."""

from hashlib import sha256

from validator.mandates import Malformed
from validator.mandates.canonical import canonical
from validator.mandates.documents import parse_object
from validator.mandates.forms import parse_member
from validator.x402.receipts.formats import VAUBAN, Json
from validator.x402.receipts.report import Report

_CORE = {
    "action_ref",
    "amount",
    "canon_version",
    "currency",
    "merchant_id",
    "payer_pseudonym",
    "payment_hash",
    "proof_blob_b64",
    "proof_scheme",
    "timestamp_ms",
}


def check_core(body: Json) -> Report:
    core = parse_object(body["receipt_core"])
    digest = f"sha256:{sha256(canonical(core)).hexdigest()}"
    report = _unproven(core)
    if "expected_core_digest" in body:
        if body["expected_core_digest"] != digest:
            raise Malformed(f"the core's digest is {digest}, and not the one that is stated")
        report.verified.append(f"that the core has the stated digest, {digest}")
    if missing := sorted(_CORE - core.keys() - {"action_ref"}):
        raise Malformed(f"receipt_core: {missing[0]}: missing")
    return report


def check_envelope(envelope: Json) -> Report:
    core = dict(parse_member("receipt", parse_object, envelope.get("receipt")))
    canonical(core)
    if "action_ref" in envelope:
        # The draft asks for a byte string, and Vauban's own fixture has a list of integers.
        listed = envelope["action_ref"]
        is_bytes = isinstance(listed, bytes | list) and len(listed) == 32
        if not is_bytes or not all(type(each) is int and 0 <= each < 256 for each in listed):
            raise Malformed("action_ref: not 32 bytes")
        core["action_ref"] = bytes(listed).hex()
    return _unproven(core)


def _unproven(core: Json) -> Report:
    missing = [
        "the proof, whose circuit is not public",
        "who made the receipt: it has no signature",
    ]
    return Report(VAUBAN, core, [], missing, is_authentic=False)
