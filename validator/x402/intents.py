"""The scheme's own messages: a merchant's terms, and the payment intent that a buyer signs."""

import base64
import json
import secrets
from dataclasses import dataclass
from hashlib import sha256
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, Field, StrictInt, ValidationError
from x402.schemas import PaymentRequirements

from resolvers.settings import Section
from validator.fields import Did, InstrumentId, Party, Text
from validator.files import first_fault
from validator.mandates import Malformed, Signature
from validator.mandates.canonical import canonical, parse_base64url, to_base64url
from validator.mandates.documents import parse_json, parse_object, refuse_repeats
from validator.mandates.forms import parse_member, parse_signature, parse_u128
from validator.mandates.grants import Grant
from validator.mandates.statements import payment_digest
from validator.rules import Reason
from validator.wallet import Signer
from validator.x402.refusals import INVALID, MALFORMED, Refusal, rejected

M = TypeVar("M", bound=BaseModel)

SCHEME = "mandate"
MAX_HEADER_BYTES = 16 * 1024
MAX_URL_LENGTH = 300
_MAX_DEPTH, _MAX_VALUES = 28, 1900
"""Nearly all that the facilitator takes, since a merchant's extensions may hold any JSON."""

_Hash = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


def _positive_units(value: object) -> int:
    if str(units := parse_u128(value)) != value or not units:
        raise Malformed("not a positive number of units, as a string without leading zeros")
    return units


def _digest(value: object) -> bytes:
    if len(digest := parse_base64url(value)) != 32:
        raise Malformed("not 32 bytes")
    return digest


class _Extra(BaseModel):
    instrumentId: InstrumentId
    merchant: Did
    resource: Text | None = None


class Terms(Section):
    """Payment requirements of this scheme."""

    scheme: Literal["mandate"]
    network: Text
    asset: Text
    amount: Annotated[int, BeforeValidator(_positive_units)]
    payTo: Party
    maxTimeoutSeconds: StrictInt = Field(gt=0)
    extra: _Extra


class Intent(Section):
    accepted: Terms
    resource: Text
    payer: Did
    nonce: _Hash
    issued_at: StrictInt = Field(ge=0)
    """In Unix seconds."""
    action_ref: Annotated[bytes, BeforeValidator(_digest)] | None = None
    grant_hash: _Hash | None = None
    required_receipt_format: Text | None = None
    """Signed, since a merchant could drop the extension that asks for it."""


def short_url(url: str) -> str:
    """A payment's header repeats its URL four times, and proxies take 8 KiB. So a long one is cut,
    and ends in a hash of the whole.
    """
    mark = f"#sha256={sha256(url.encode(errors='surrogatepass')).hexdigest()}"
    return url if len(url) <= MAX_URL_LENGTH else url[: MAX_URL_LENGTH - len(mark)] + mark


def read_model(model: type[M], value: object) -> M:
    try:
        return model.model_validate(parse_object(value))
    except ValidationError as error:
        raise Malformed(": ".join(filter(None, first_fault(error, model)))) from None


def on_the_wire(message: BaseModel) -> dict[str, Any]:
    return message.model_dump(by_alias=True, exclude_none=True)


def read_header(header: str) -> dict[str, Any]:
    """One of x402's three headers. The SDK's own reader has no limits, and hides a repeated key."""
    if len(header) > MAX_HEADER_BYTES:
        raise Malformed(f"it has more than {MAX_HEADER_BYTES} bytes")
    try:
        text = base64.b64decode(header, validate=True).decode()
    except ValueError:
        raise Malformed("it is not base64 of UTF-8") from None
    refuse_repeats(value := parse_json(text, max_depth=_MAX_DEPTH, max_values=_MAX_VALUES))
    if "extensions" in (members := parse_object(value)):
        # They are only echoed, and nothing of them is hashed, so they may have fractions.
        members["extensions"] = json.loads(text)["extensions"]
        try:
            json.dumps(members["extensions"], ensure_ascii=False, allow_nan=False).encode()
        except ValueError:
            raise Malformed(
                "its extensions have a number or a text that JSON cannot carry"
            ) from None
    return members


@dataclass(frozen=True)
class SignedIntent:
    """The `payload` of a payment."""

    intent: Intent
    written: dict[str, Any]
    """The intent as it is hashed and signed."""
    signature: Signature

    @classmethod
    def make(
        cls,
        signer: Signer,
        accepted: PaymentRequirements,
        resource: str,
        issued_at: int,
        action_ref: bytes | None = None,
        grant_hash: str | None = None,
        required_receipt_format: str | None = None,
        nonce: str | None = None,
    ) -> Self:
        written = {
            "accepted": on_the_wire(accepted),
            "resource": resource,
            "payer": signer.did,
            "nonce": nonce or secrets.token_hex(32),
            "issued_at": issued_at,
        }
        if action_ref:
            written["action_ref"] = to_base64url(action_ref)
        if grant_hash:
            written["grant_hash"] = grant_hash
        if required_receipt_format:
            written["required_receipt_format"] = required_receipt_format
        canonical(written)
        intent = read_model(Intent, written)
        return cls(intent, written, Signature(signer.did, signer.sign(payment_digest(written))))

    @classmethod
    def read(cls, payload: object) -> Self:
        """Raises `Refusal`. The signature is for the caller to verify."""
        try:
            members = parse_object(payload)
            canonical(written := members.get("intent"))
            shown = Grant.from_json(members["grant"]) if "grant" in members else None
        except Malformed as error:
            raise Refusal(MALFORMED, f"payload: {error}") from None
        try:
            intent = parse_member("intent", lambda value: read_model(Intent, value), written)
            value = parse_member("signature", parse_signature, members.get("signature"))
        except Malformed as error:
            raise Refusal(INVALID, f"payload.{error}") from None
        if shown and shown.hash != intent.grant_hash:
            raise rejected(Reason.GRANT_HASH_MISMATCH)
        return cls(intent, members["intent"], Signature(intent.payer, value))

    @property
    def payload(self) -> dict[str, Any]:
        return {"intent": self.written, "signature": self.signature.value.hex()}

    @property
    def hash(self) -> str:
        """The `payment_hash`."""
        return sha256(canonical(self.written)).hexdigest()

    @property
    def digest(self) -> bytes:
        """What is signed."""
        return payment_digest(self.written)
