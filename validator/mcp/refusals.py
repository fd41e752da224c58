"""Why a tool did not do what it was asked. A merchant's words are never the reason."""

from typing import Any

from validator.rules import Reason
from validator.wallet import Payment, PaymentState
from validator.x402.refusals import EXPIRED

Json = dict[str, Any]

REPEAT = "An earlier call made this payment, and this one paid nothing more."
MERCHANT_REFUSED = "merchant_refused"
LAPSED = {"returned", MERCHANT_REFUSED, EXPIRED, Reason.INSTRUCTION_EXPIRED}
"""An interrupted payment that ended in one of these ways broke no limit, so it is made anew."""


class Refused(Exception):
    def __init__(self, reason: str, message: object, merchant_said: str | None = None) -> None:
        super().__init__(message)
        self.reason, self.merchant_said = reason, merchant_said


class Unpaid(Refused):
    """A payment was made, and has ended with the funds back."""

    def __init__(self, reason: str, cause: object, merchant_said: str | None = None) -> None:
        super().__init__(reason, f"nothing was paid: {cause}", merchant_said)


def require_not_unpaid(payment: Payment) -> None:
    if payment.state in (PaymentState.REJECTED, PaymentState.RETURNED):
        reason, _, sentence = (payment.reason or "returned: it was taken back").partition(": ")
        raise Unpaid(reason, sentence)
