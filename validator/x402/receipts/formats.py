"""The signed formats, each written and checked in one place. A check raises `Malformed`."""

from collections.abc import Mapping
from typing import Any

from validator.mandates import Malformed
from validator.mandates.canonical import canonical, parse_base64url, to_base64url
from validator.mandates.documents import parse_json, parse_object
from validator.mandates.forms import parse_member, quote
from validator.x402.receipts.jwks import ES256K, ML_DSA, check_signature, to_der
from validator.x402.receipts.keys import Keys
from validator.x402.receipts.report import Report

CLASSICAL = "classical-es256k"
HYBRID = "hybrid-pqc"
STARK = "stark-canton-mandate-v1"
VAUBAN = "stark-vauban-pay-v1"
CANON_VERSION = "1.0"

Json = dict[str, Any]
Jwks = Mapping[str, Any]


def issue(format: str, facts: Json, keys: Keys) -> Json:
    """The `info` of a payment response, which is also how a receipt is saved."""
    core = labelled(format, facts)
    body = canonical(sign_hybrid(core, keys)) if format == HYBRID else _sign_classical(core, keys)
    return info_of(core, body)


def labelled(format: str, facts: Json) -> Json:
    return facts | {"receipt_format": format, "canon_version": CANON_VERSION}


def info_of(core: Json, body: bytes) -> Json:
    info = {"receipt_format": core["receipt_format"], "receipt": to_base64url(body)}
    return info | ({"action_ref": core["action_ref"]} if "action_ref" in core else {})


def read_json(data: bytes | str) -> Json:
    try:
        text = data if isinstance(data, str) else data.decode()
    except UnicodeDecodeError:
        raise Malformed("not JSON in UTF-8") from None
    return parse_object(parse_json(text, max_depth=16, max_values=2000))


def _sign_classical(core: Json, keys: Keys) -> bytes:
    header = {"alg": ES256K, "kid": keys.public[0]["kid"]}
    signed = ".".join(to_base64url(canonical(each)) for each in (header, core))
    return f"{signed}.{to_base64url(keys.sign_es256k(signed.encode()))}".encode()


def check_classical(compact: str, jwks: Jwks) -> Report:
    parts = [parse_base64url(each) for each in compact.split(".")]
    header, core = read_json(parts[0]), read_json(parts[1])
    canonical([header, core])
    if header.get("alg") != ES256K or "crit" in header:
        raise Malformed(f"the JWS is not plain {ES256K}")
    signed = compact.rpartition(".")[0].encode()
    held = check_signature(jwks, ES256K, header.get("kid"), to_der(parts[2]), signed)
    return _report(CLASSICAL, core, [held])


def sign_hybrid(core: Json, keys: Keys) -> Json:
    signed, (classical, quantum_safe) = canonical(core), keys.public
    return {
        "receipt_core": core,
        "signature": to_base64url(keys.sign_es256k(signed)),
        "pqc_signature": to_base64url(keys.quantum_safe.sign(signed)),
        "kid_es256k": classical["kid"],
        "kid_mldsa65": quantum_safe["kid"],
    }


def check_hybrid(body: Json, jwks: Jwks, format: str = HYBRID) -> Report:
    core = parse_member("receipt_core", parse_object, body.get("receipt_core"))
    signed, signature = canonical(core), to_der(_bytes(body, "signature"))
    held = [
        check_signature(jwks, ES256K, body.get("kid_es256k"), signature, signed),
        check_signature(
            jwks, ML_DSA, body.get("kid_mldsa65"), _bytes(body, "pqc_signature"), signed
        ),
    ]
    return _report(format, core, held)


def check_flat_hybrid(body: Json, jwks: Jwks) -> Report:
    """FeedOracle's layout, which has its signatures among the members that they sign."""
    classical, quantum_safe = (
        parse_member(name, parse_object, _member(body, name))
        for name in ("signature", "pqc_signature")
    )
    core = {name: value for name, value in body.items() if name != "pqc_signature"}
    core["signature"] = {k: v for k, v in classical.items() if k not in ("sig", "signed_at")}
    signed = canonical(core)
    held = [
        check_signature(jwks, algorithm, each.get("kid"), _bytes(each, "sig"), signed)
        for algorithm, each in ((ES256K, classical), (ML_DSA, quantum_safe))
    ]
    return _report(HYBRID, core, held)


def _member(members: Json, name: str) -> object:
    if name not in members:
        raise Malformed(f"{name}: missing")
    return members[name]


def _bytes(members: Json, name: str) -> bytes:
    return parse_member(name, parse_base64url, _member(members, name))


def _report(format: str, core: Json, verified: list[str]) -> Report:
    # A stronger receipt must not pass for a weaker one with a part taken off.
    if (stated := core.get("receipt_format", format)) != format:
        raise Malformed(f"it is signed as {quote(stated)}, and laid out as {format}")
    if not isinstance(core.get("payment_hash"), str):
        raise Malformed("what is signed has no payment_hash, so it is no receipt")
    if (version := core.get("canon_version", CANON_VERSION)) != CANON_VERSION:
        raise Malformed(f"canon_version is {quote(version)}, and we know {CANON_VERSION}")
    return Report(format, core, verified, ["that the ledger has the payment: the signer says so"])
