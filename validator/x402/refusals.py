"""Why a payment buys nothing, and how that looks over HTTP."""

from validator.api import GRANT_TOKENS
from validator.rules import Reason

MALFORMED = "MalformedClaim"
PAYMENT_REQUIRED = "PaymentRequired"
UNSUPPORTED_FORMAT = "UnsupportedReceiptFormat"
REPLAY = "NullifierReplay"
EXPIRED = "Expired"
INVALID = "StructuralInvalid"
PENDING = "settlement_pending"
"""The SDK's word for an outcome that is not known. The buyer presents the same payment again."""
BAD_SIGNATURE = "message_signature_invalid"
TOO_LARGE = "request_too_large"
UNAVAILABLE = "merchant_unavailable"

_TOKENS = {
    MALFORMED: 400,
    PAYMENT_REQUIRED: 402,
    UNSUPPORTED_FORMAT: 402,
    REPLAY: 409,
    EXPIRED: 410,
    INVALID: 422,
} | dict(GRANT_TOKENS.values())
_WITHOUT_TOKEN = {BAD_SIGNATURE: 401, TOO_LARGE: 413, PENDING: 503, UNAVAILABLE: 503}
_OF_VERDICTS = {Reason.INSTRUCTION_EXPIRED: EXPIRED} | {
    reason: token for reason, (token, _) in GRANT_TOKENS.items()
}


class Refusal(Exception):
    """`reason` is a draft's token where one is precise, and a code of ours otherwise.

    The message may stand in a payment response, so it never names the payer.
    """

    def __init__(self, reason: str, message: object) -> None:
        super().__init__(f"{reason}: {message}")
        self.reason = reason
        self.message = str(message)

    @property
    def token(self) -> str | None:
        if self.reason in _WITHOUT_TOKEN:
            return None
        return self.reason if self.reason in _TOKENS else PAYMENT_REQUIRED

    @property
    def status(self) -> int:
        return _TOKENS[self.token] if self.token else _WITHOUT_TOKEN[self.reason]


def rejected(reason: Reason) -> Refusal:
    return Refusal(_OF_VERDICTS.get(reason, reason.value), reason.sentence)


def pending() -> Refusal:
    return Refusal(PENDING, "the outcome is not known yet: present the same payment again")


def replayed() -> Refusal:
    return Refusal(REPLAY, "the payment has bought its response already")
