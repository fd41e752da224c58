"""Why a tool did not do what it was asked. A merchant's words are never the reason."""

from typing import Any

from validator.rules import Reason
from validator.wallet import OutcomeUnknown, Payment, PaymentState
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


class Undecided(OutcomeUnknown):
    """The merchant has refused a payment that it could still take."""

    def __init__(self, message: object, merchant_said: str | None) -> None:
        super().__init__(message)
        self.merchant_said = merchant_said


def require_not_unpaid(payment: Payment) -> None:
    if payment.state in (PaymentState.REJECTED, PaymentState.RETURNED):
        ending = payment.reason or f"returned: {payment.error or 'it was taken back'}"
        reason, _, sentence = ending.partition(": ")
        raise Unpaid(reason, sentence)
