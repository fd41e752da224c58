"""The public vectors, each against what its source says of it."""

import base64
import json
from hashlib import sha256

import pytest
import rfc8785
from http_message_signatures import algorithms
from jwt import PyJWK

from tests.support.command import in_process
from validator.mandates import Malformed
from validator.mandates.canonical import canonical
from validator.mandates.documents import member_text, parse_json
from validator.x402 import InvalidReceipt, SignaturePolicy, verify_receipt
from validator.x402.message_signatures import signatures
from validator.x402.message_signatures.key_ids import read_keys
from validator.x402.message_signatures.signatures import Ed25519, Fields, Request, Response
from validator.x402.message_signatures.verifier import MessageVerifier
from validator.x402.receipts import UnprovenReceipt

TEST_1 = Ed25519(bytes.fromhex("d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"))


def files(folder, pattern, count):
    found = sorted(folder.glob(pattern))
    assert len(found) == count
    return found


def test_action_refs(vector_folder, tmp_path):
    for file in files(vector_folder, "action-ref/*.json", 8):
        vector = json.loads(file.read_bytes())
        (tmp_path / "action.json").write_text(member_text(file.read_text(), "preimage"))
        result = in_process("action-ref", tmp_path / "action.json")
        passes = vector["expected_result"] == "PASS"
        expected = (0, vector["expected_digest"]) if passes else (1, "")
        assert (result.exit_code, result.stdout.strip()) == expected, file.name


def test_canonical_json(vector_folder):
    """The library gives all six. We sign neither floats nor text that is not NFC."""
    refused = {}
    for file in files(vector_folder, "rfc8785/input/*.json", 6):
        expected = (vector_folder / "rfc8785/output" / file.name).read_bytes()
        assert rfc8785.dumps(json.loads(file.read_bytes())) == expected
        try:
            assert canonical(parse_json(file.read_text(), max_depth=32)) == expected
        except Malformed as error:
            refused[file.stem] = "NFC" if "NFC" in str(error) else "float"
    assert refused == {"structures": "float", "values": "float", "unicode": "NFC", "weird": "NFC"}


def message_in(shown, request=None):
    headers = Fields((name.lower(), value) for name, value in shown["headers"])
    body = (shown.get("body") or "").encode()
    if "status" in shown:
        return Response(shown["status"], headers, body, request and message_in(request))
    return Request(
        shown["method"], f"https://{headers.get('host')}", shown["target"], headers, body
    )


def test_the_rfcs_own_examples(vectors):
    keys, cases = vectors("rfc9421-examples/keys.json"), vectors("rfc9421-examples/cases.json")
    assert len(cases) == 10
    for case in cases:
        jwk = {
            k: v
            for k, v in keys[case["keyid"]].items()
            if k not in ["d", "p", "q", "dp", "dq", "qi"]
        }
        key = PyJWK(jwk).key
        if case["algorithm"] == "ed25519":
            key = Ed25519(key.public_bytes_raw())
        else:
            key = getattr(algorithms, case["algorithm"].upper().replace("-", "_"))(public_key=key)
        message = message_in(case["message"], case.get("request"))
        [signature] = signatures.signatures_of(message)
        base = signature.base(message)
        assert signatures.verifies(key, signature.value, base) == case["valid"], case["name"]
        assert not case["valid"] or base.decode() == case["signature_base"]


async def accepts(request, created, keys):
    """The whole verifier. Their hosts are real, so it is handed the keys."""

    async def handed(key_id, *, fresh):
        return keys

    policy = SignaturePolicy(required=True, accept_bare_minimum=True)
    verifier = MessageVerifier(policy, now=lambda: created)
    verifier.key_ids.keys = handed
    try:
        return bool(await verifier.verify(request))
    except Malformed:
        return False


def request_of(method, authority, path, body, *values):
    headers = Fields(zip(["content-digest", "signature-input", "signature"], values, strict=True))
    return Request(method, f"https://{authority}", path, headers, body.encode())


@pytest.mark.parametrize(("version", "valid"), [("v0", False), ("v1", True)])
async def test_the_proxy_chain(vectors, version, valid):
    vector = vectors(f"rfc9421-proxy-chain/{version}.json")
    sent, headers = vector["request"], Fields(vector["request"]["headers"].items())
    request = Request(sent["method"], f"https://{sent['authority']}", sent["path"], headers)
    assert await accepts(request, vector["signing"]["timestamp"], [TEST_1]) == valid


async def test_envoys(vector_folder):
    for file in files(vector_folder, "rfc9421-envoys/*.json", 2):
        vector = json.loads(file.read_bytes())
        sent, expected = vector["inputs"], vector["expected"]
        value = expected["signature"]
        value = value if value.startswith("sig1") else f"sig1=:{value}:"
        signed = expected["content_digest"], expected["signature_input"], value
        for authority in sent.get("authority", "any.example"), "other.example":
            request = request_of(
                sent["method"], authority, sent["path"], sent["body_bytes_utf8"], *signed
            )
            valid = sent.get("authority", authority) == authority
            assert await accepts(request, sent["created"], [TEST_1]) == valid


async def test_a2a_idf(vector_folder):
    for file in files(vector_folder, "rfc9421-a2a-idf/*.json", 5):
        vector = json.loads(file.read_bytes())
        sent, expected, found = vector["input"], vector["expected"], vector["keyidResolution"]
        answer = found.get("document") or {"public_key": found["publicKeyPem"]}
        signed = expected["contentDigest"], expected["signatureInput"], expected["signature"]
        request = request_of(sent["method"], "any.example", sent["path"], sent["body"], *signed)
        created, keys = vector["signatureParams"]["created"], read_keys(json.dumps(answer).encode())
        assert await accepts(request, created, keys) == (expected["verifyResult"] == "ACCEPT")


def test_the_digests_of_receipt_cores(vector_folder):
    found = files(vector_folder, "hybrid-pqc/000*", 2) + files(vector_folder, "stark-*/000*", 3)
    for file in found:
        vector = json.loads(file.read_bytes())
        name = "core" if vector["expected_result"] == "PASS" else "divergent"
        digest = sha256(canonical(vector["receipt_core"])).hexdigest()
        assert f"sha256:{digest}" == vector[f"expected_{name}_digest"]


def test_feedoracles_receipt(vectors, vector_folder):
    folder, jwks = vector_folder / "hybrid-pqc", vectors("hybrid-pqc/jwks_snapshot.json")
    result = in_process(
        *("receipt", "verify", folder / "receipt_sample_signed.json"),
        *("--jwks", folder / "jwks_snapshot.json", "--action", folder / "action_ref_preimage.json"),
    )
    assert (result.exit_code, result.stdout.count("\nVerified: ")) == (0, 3)
    receipt = vectors("hybrid-pqc/receipt_sample_signed.json")
    broken = receipt["pqc_signature"] | {"sig": "A" + receipt["pqc_signature"]["sig"][1:]}
    without = {name: value for name, value in receipt.items() if name != "pqc_signature"}
    for changed in receipt | {"tool": "x"}, receipt | {"pqc_signature": broken}, without:
        with pytest.raises(InvalidReceipt):
            verify_receipt(json.dumps(changed), jwks)


def test_vaubans_receipts_are_read_and_never_called_verified(vectors, vector_folder):
    jwks = vector_folder / "hybrid-pqc/jwks_snapshot.json"
    for file in files(vector_folder, "stark-*/000*", 3):
        result = in_process("receipt", "verify", file, "--jwks", jwks)
        passes = json.loads(file.read_bytes())["expected_result"] == "PASS"
        assert result.exit_code == (3 if passes else 1)
        assert ("Not verified: the proof" in result.stdout) == passes

    vector = vectors("stark-vauban-pay-v1/vector-stark-vauban-pay-v1.json")
    cbor, action = (
        bytes.fromhex(vector["bound_receipt_cbor_hex"]),
        vector["action_ref_preimage_object"],
    )
    for form in cbor, vector["bound_receipt_cbor_b64"], base64.b64encode(cbor):
        with pytest.raises(UnprovenReceipt) as raised:
            verify_receipt(form, {"keys": []}, action=action)
        report = raised.value.report
        assert report.core == vector["inner_receipt"] | {"action_ref": vector["action_ref_hex"]}
        assert not report.is_authentic
    with pytest.raises(InvalidReceipt, match="another action"):
        verify_receipt(cbor, {"keys": []}, action=action | {"scope": "x"})
