"""A payment that is ready to be presented, and the ways in which buying can fail."""

from dataclasses import dataclass
from datetime import datetime

import httpx
from x402.schemas import PaymentPayload

from validator.mandates.meta import X402_PAYMENT
from validator.wallet import OutcomeUnknown, Payment, WalletError

MAX_LOCK_SECONDS = 600
"""Funds are locked for no longer than this, whatever timeout the merchant asks for."""


class PaymentDeclined(WalletError):
    """The buyer chose not to pay a merchant's challenge. Nothing was sent."""

    def __init__(self, cause: object, quoted: object = None) -> None:
        super().__init__(f"{cause}: {quoted}" if quoted else cause)
        self.cause = str(cause)
        self.quoted = str(quoted) if quoted else None
        """The part of the message that may have the merchant's words in it."""


@dataclass(frozen=True)
class Purchase:
    payload: PaymentPayload
    """What is presented to the merchant."""
    hash: str
    payment: Payment
    subject: str
    """The same for two purchases of which either would do."""
    expires_at: datetime
    seconds: int
    """For how long its funds are locked."""
    is_resumed: bool = False
    idempotency_key: str | None = None
    """The caller's, if it gave one."""


class AlreadyPaid(OutcomeUnknown):
    """An earlier call with this idempotency key has paid, and its response is no longer kept."""

    def __init__(self, payment: Payment) -> None:
        self.payment = payment
        hash = payment.transfer.meta.get(X402_PAYMENT) if payment.transfer else None
        super().__init__(
            f"nothing more was paid: the transfer {payment.id} is settled, and the merchant does"
            f" not send the response for the payment {hash} again"
        )


class StillPayable(OutcomeUnknown):
    """The merchant gave no goods, but it has a signed transfer that nobody can take back."""

    def __init__(self, purchase: Purchase, response: httpx.Response | None) -> None:
        self.purchase, self.response = purchase, response
        answer = f"the status {response.status_code}" if response else "no answer"
        super().__init__(
            f"the merchant gave {answer}, but it can execute the transfer {purchase.payment.id}"
            f" until {purchase.expires_at:%Y-%m-%dT%H:%M:%SZ}. The amount stays reserved until"
            " shortly after that, and until then a retry presents the same payment"
        )
