"""Receipts and their keys, with no ledger."""

import base64
import json

import cbor2
import jwt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.command import in_process
from tests.support.market import ACTION
from validator.mandates import Malformed
from validator.mandates.actions import action_ref
from validator.mandates.canonical import parse_base64url, to_base64url
from validator.x402 import InvalidReceipt, negotiation, verify_receipt
from validator.x402.receipts import CLASSICAL, HYBRID, issue
from validator.x402.receipts.keys import KeyFile, Keys, create_keys, read_keys

KEYS = Keys.generate()
FACTS = {"payment_hash": "ab" * 32, "amount": "5", "action_ref": to_base64url(action_ref(ACTION))}
INFOS = {format: issue(format, FACTS, KEYS) for format in (CLASSICAL, HYBRID)}
BODIES = {format: parse_base64url(info["receipt"]) for format, info in INFOS.items()}
HYBRID_BODY = json.loads(BODIES[HYBRID])


def test_a_classical_receipt_is_a_jws_that_another_library_verifies():
    claims = jwt.decode(BODIES[CLASSICAL], jwt.PyJWK(KEYS.jwks["keys"][0]).key, ["ES256K"])
    assert claims == FACTS | {"receipt_format": CLASSICAL, "canon_version": "1.0"}


@pytest.mark.parametrize("format", INFOS)
def test_it_verifies_however_it_was_saved(format):
    response = json.dumps({"extensions": {"receipt-format": {"info": INFOS[format]}}})
    pretty = json.dumps(INFOS[format], indent=1).replace("\n", "\r\n")
    for saved in (
        BODIES[format] + b"\n",
        INFOS[format]["receipt"],
        response,
        base64.b64encode(response.encode()),
        *(pretty.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
    ):
        report = verify_receipt(saved, KEYS.jwks, action=ACTION)
        assert (report.receipt_format, report.core["amount"]) == (format, "5")


@pytest.mark.parametrize("name", ["signature", "pqc_signature"])
def test_a_hybrid_receipt_needs_both_signatures(name):
    others = {key: value for key, value in HYBRID_BODY.items() if key != name}
    for_another = json.loads(
        parse_base64url(issue(HYBRID, FACTS | {"amount": "6"}, KEYS)["receipt"])
    )
    for value in for_another[name], HYBRID_BODY[name][:-4], "", None:
        with pytest.raises(InvalidReceipt):
            verify_receipt(json.dumps(others | {name: value}), KEYS.jwks)
    with pytest.raises(InvalidReceipt, match=f"{name}: missing"):
        verify_receipt(json.dumps(others), KEYS.jwks)


def unsigned_jws():
    return to_base64url(b'{"alg":"none"}') + "." + BODIES[CLASSICAL].decode().split(".")[1] + "."


INVALID = {
    "a float": (BODIES[HYBRID].replace(b'"5"', b"5.0"), "not an integer"),
    "a repeated key": (BODIES[HYBRID].replace(b'"amount"', b'"amount":"9","amount"'), "repeated"),
    "text that is not NFC": (BODIES[HYBRID].replace(b'"5"', '"e\u0301"'.encode()), "NFC"),
    "no algorithm": (unsigned_jws(), "not plain ES256K"),
    "a stronger label": (json.dumps(INFOS[CLASSICAL] | {"receipt_format": HYBRID}), "labelled"),
    "another action beside it": (json.dumps(INFOS[HYBRID] | {"action_ref": "A" * 43}), "beside"),
    "another amount beside it": (json.dumps({"amount": "9", "info": INFOS[HYBRID]}), "beside"),
    "another facilitator's": (json.dumps(issue(HYBRID, FACTS, Keys.generate())), "has 0 ES256K"),
    "no payment": (json.dumps(issue(CLASSICAL, {}, KEYS)), "no payment_hash"),
    "a tag": (cbor2.dumps({"receipt": {}, "a": cbor2.CBORTag(35, "a+")}), "not plain CBOR"),
    "more after the end": (cbor2.dumps({"receipt": {}}) + b"\0", "follows"),
    "nothing": ("", "not a receipt"),
    "too deep": ('{"a":' * 100, "nested"),
    "too large": (" " * 3_000_000, "at most"),
}


@pytest.mark.parametrize("name", INVALID)
def test_it_is_invalid(name):
    receipt, cause = INVALID[name]
    with pytest.raises(InvalidReceipt, match=cause):
        verify_receipt(receipt, KEYS.jwks)


@given(st.sampled_from(list(BODIES.values())), st.data())
def test_no_changed_byte_goes_unnoticed(body, data):
    place, bits = data.draw(st.integers(0, len(body) - 1)), data.draw(st.integers(1, 255))
    with pytest.raises(InvalidReceipt):
        verify_receipt(body[:place] + bytes([body[place] ^ bits]) + body[place + 1 :], KEYS.jwks)


def test_spaces_count_in_an_action_and_a_bad_one_is_refused_before_the_receipt_is_read():
    assert action_ref(ACTION | {"agent_id": "a "}) != action_ref(ACTION)
    with pytest.raises(InvalidReceipt, match="the action"):
        verify_receipt(b"", KEYS.jwks, action={})


def test_classical_is_the_default_of_an_offer_and_of_a_buyer_with_no_wish():
    offered = negotiation.info_in(negotiation.offer(formats := [HYBRID, CLASSICAL]))
    assert offered == {"supported": formats, "default": CLASSICAL}
    assert negotiation.choose(None, formats) == CLASSICAL


@pytest.mark.parametrize("label", [{"receipt_format": "future"}, {}])
def test_an_unknown_or_missing_label_is_taken_for_classical(label):
    classical, hybrid = (json.dumps({"receipt": INFOS[f]["receipt"]} | label) for f in INFOS)
    assert verify_receipt(classical, KEYS.jwks).receipt_format == CLASSICAL
    with pytest.raises(InvalidReceipt, match="labelled"):
        verify_receipt(hybrid, KEYS.jwks)


def test_the_command_says_what_was_and_was_not_verified(tmp_path):
    keys, jwks, receipt = (tmp_path / name for name in ("keys", "jwks", "receipt"))
    assert [in_process("receipt", "keygen", keys).exit_code for _ in range(2)] == [0, 2]
    jwks.write_text(in_process("receipt", "jwks", keys).stdout)
    receipt.write_text(json.dumps(issue(HYBRID, FACTS | {"x": "\x1b[2J"}, read_keys(keys))))
    result = in_process("receipt", "verify", receipt, "--jwks", jwks)
    assert (result.exit_code, result.stdout.count("\nVerified: ")) == (0, 2)
    assert "Not verified: which action" in result.stdout and "\x1b" not in result.stdout
    assert in_process("receipt", "verify", receipt, "--jwks", receipt).exit_code == 2
    receipt.write_text(json.dumps(INFOS[HYBRID]))
    assert in_process("receipt", "verify", receipt, "--jwks", jwks).exit_code == 1


@pytest.mark.parametrize(
    "change",
    [
        {"scope": "cafe\u0301"},
        {"timestamp_ms": True},
        {"timestamp_ms": "1"},
        {"more": [0.5]},
        {"scope": 1},
    ],
)
def test_a_bad_preimage_is_refused(change, tmp_path):
    (tmp_path / "action").write_text(json.dumps(ACTION | change))
    result = in_process("action-ref", tmp_path / "action")
    assert (result.exit_code, result.stdout) == (1, "")


def test_a_key_file_must_be_private_and_a_broken_one_does_not_stop_receipts(tmp_path):
    first = create_keys(path := tmp_path / "keys")
    followed = KeyFile(path)
    path.write_text("{")
    assert followed.current().jwks == first.jwks
    path.chmod(0o644)
    with pytest.raises(Malformed, match="chmod 600"):
        KeyFile(path)
