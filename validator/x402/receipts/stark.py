"""Our STARK receipt: signed as a hybrid one, with a commitment in place of amount and payer.

Its proofs come from an extension that may be absent. A check raises `Malformed`.
"""

import importlib
import secrets
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from types import ModuleType
from typing import NamedTuple, Self

import cbor2

from validator.mandates import Malformed
from validator.mandates.canonical import canonical, parse_base64url, to_base64url
from validator.mandates.documents import parse_object
from validator.mandates.forms import parse_bytes32, parse_member, parse_text, parse_u128
from validator.mandates.grants import parse_felt
from validator.x402.receipts import formats
from validator.x402.receipts.formats import STARK, Json, Jwks
from validator.x402.receipts.keys import Keys
from validator.x402.receipts.report import Report

DISTRIBUTION = "canton-mandate-stark"

_SALT_BYTES = 21
_SIGNATURES = "signature", "pqc_signature"
_MEMBERS = {"receipt_core", "kid_es256k", "kid_mldsa65", *_SIGNATURES}
# A grant's hash is as good as its holder's name to whoever has seen the grant.
_REVEALING = "amount", "payer_pseudonym", "grant_hashes"


@cache
def extension() -> ModuleType | None:
    try:
        return importlib.import_module("canton_mandate_stark")
    except ModuleNotFoundError:
        return None


class Opening(NamedTuple):
    """What the commitment hides. It goes to the payer and the merchant, beside the receipt."""

    amount: int
    payer: bytes
    nonce: bytes
    salt: bytes

    @classmethod
    def salted(cls, amount: int, pseudonym: str, nonce: bytes) -> Self:
        return cls(amount, int(pseudonym).to_bytes(32), nonce, secrets.token_bytes(_SALT_BYTES))

    @classmethod
    def from_json(cls, value: object) -> Self:
        members = parse_object(value)
        if missing := {"amount", "payer_pseudonym", "nonce", "salt"} - members.keys():
            raise Malformed(f"not an opening: it has no {min(missing)}")
        salt = parse_member("salt", parse_base64url, members.get("salt"))
        if len(salt) != _SALT_BYTES:
            raise Malformed(f"salt: not {_SALT_BYTES} bytes")
        payer = parse_member("payer_pseudonym", parse_felt, members.get("payer_pseudonym"))
        return cls(
            parse_member("amount", parse_u128, members.get("amount")),
            int(payer).to_bytes(32),
            parse_member("nonce", parse_bytes32, members.get("nonce")),
            salt,
        )

    def to_json(self) -> dict[str, str]:
        return {
            "amount": str(self.amount),
            "payer_pseudonym": str(int.from_bytes(self.payer)),
            "nonce": self.nonce.hex(),
            "salt": to_base64url(self.salt),
        }


@dataclass(frozen=True, repr=False)
class Proven:
    opening: Opening
    statement: Json
    """What it adds to the core."""
    proof: bytes

    @property
    def hash(self) -> str:
        return sha256(self.proof).hexdigest()


def prove(opening: Opening, instrument: Json, ceiling: int) -> Proven:
    """It blocks. Raises `ValueError` unless the amount is from 1 to the ceiling."""
    if not (native := extension()):
        raise ModuleNotFoundError(f"proving needs {DISTRIBUTION}")
    commitment, nullifier = native.commit(opening, digest := _digest(instrument))
    statement = {
        "instrument": instrument,
        "ceiling": str(ceiling),
        "commitment": commitment.hex(),
        "nullifier": nullifier.hex(),
    }
    return Proven(opening, statement, native.prove(opening, digest, ceiling))


def issue(facts: Json, proven: Proven, proof_url: str, keys: Keys) -> Json:
    """The `info` of a payment response. The proof is too large for a header, and is left out."""
    core = {name: value for name, value in facts.items() if name not in _REVEALING}
    core |= proven.statement | {"proof_hash": proven.hash, "proof_url": proof_url}
    signed = formats.sign_hybrid(core := formats.labelled(STARK, core), keys)
    return formats.info_of(core, _encode(signed, None))


def is_ours(body: Json) -> bool:
    core = body.get("receipt_core")
    return isinstance(core, dict) and core.get("receipt_format") == STARK


def decode(body: Json, encoded: bytes) -> tuple[Json, bytes | None]:
    """The hybrid receipt within a CBOR body, and the proof if it has one."""
    signed, proof = {name: body.get(name) for name in _MEMBERS}, body.get("proof")
    signed["receipt_core"] = core = dict(parse_object(body["receipt_core"]))
    for members, name in *((signed, each) for each in _SIGNATURES), (core, "action_ref"):
        if name in members:
            members[name] = to_base64url(parse_member(name, _parse_bytes, members[name]))
    canonical(signed)
    if proof is not None:
        parse_member("proof", _parse_bytes, proof)
    if _encode(signed, proof) != encoded:
        raise Malformed("it is not deterministic CBOR, or has a member that nobody signed")
    return signed, proof


def attach(signed: Json, proof: bytes) -> Json:
    """The receipt to save, as an `info`."""
    _require_named(signed["receipt_core"], proof)
    return formats.info_of(signed["receipt_core"], _encode(signed, proof))


def check(signed: Json, proof: bytes | None, jwks: Jwks) -> Report:
    report = formats.check_hybrid(signed, jwks, STARK)
    core, native = report.core, extension()
    statement = {
        "instrument": _digest(core.get("instrument")),
        "ceiling": parse_member("ceiling", parse_u128, core.get("ceiling")),
        "commitment": parse_member("commitment", parse_bytes32, core.get("commitment")),
        "nullifier": parse_member("nullifier", parse_bytes32, core.get("nullifier")),
    }
    report.not_verified.append(
        "that the commitment is to that payment's amount and payer, and that the ceiling is its"
        " mandate's: the signer says so"
    )
    if proof is not None:
        _require_named(core, proof)
    if proof is None or not native:
        url = parse_member("proof_url", parse_text, core.get("proof_url"))
        cause = (
            f"it is not attached, and is at {url}" if proof is None else f"install {DISTRIBUTION}"
        )
        report.not_verified.insert(0, f"the proof: {cause}")
        report.is_authentic = False
        return report
    try:
        native.verify(proof, **statement)
    except ValueError as error:
        raise Malformed(str(error)) from None
    report.verified += [
        "by the proof, whose circuit is unaudited, that the commitment opens to this instrument"
        f" and to an amount from 1 to {core['ceiling']} units",
        "by the proof, that the nullifier derives from the payer and the nonce in the commitment",
    ]
    return report


def check_opening(report: Report, opening: Opening) -> None:
    core, native = report.core, extension()
    if report.receipt_format != STARK:
        raise Malformed(f"a {report.receipt_format} receipt has no commitment to open")
    if not native:
        report.not_verified.append(f"the opening: install {DISTRIBUTION}")
        return
    digests = native.commit(opening, _digest(core["instrument"]))
    if digests != (parse_bytes32(core["commitment"]), parse_bytes32(core["nullifier"])):
        raise Malformed("the opening is not that of its commitment")
    report.opened = {name: opening.to_json()[name] for name in ("amount", "payer_pseudonym")}
    report.verified.append("that the opening's amount and payer are those in the commitment")


def _encode(signed: Json, proof: bytes | None) -> bytes:
    """CBOR has bytes where JSON has base64url, in an `action_ref` too."""
    body = signed | {name: parse_base64url(signed[name]) for name in _SIGNATURES}
    if "action_ref" in (core := signed["receipt_core"]):
        body["receipt_core"] = core | {"action_ref": parse_base64url(core["action_ref"])}
    return cbor2.dumps(body | ({} if proof is None else {"proof": proof}), canonical=True)


def _digest(instrument: object) -> bytes:
    return sha256(canonical(parse_member("instrument", parse_object, instrument))).digest()


def _require_named(core: Json, proof: bytes) -> None:
    if sha256(proof).hexdigest() != core.get("proof_hash"):
        raise Malformed("the proof is not the one that the receipt names")


def _parse_bytes(value: object) -> bytes:
    if not isinstance(value, bytes):
        raise Malformed("not a byte string")
    return value
