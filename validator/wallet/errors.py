"""What goes wrong in a wallet, apart from `LedgerError` and `Malformed`."""

from validator.api.approvals import ApprovalInfo
from validator.rules.inputs import Terms


class WalletError(Exception):
    """The wallet could not do as asked. The message says whether anything was sent."""


class OutcomeUnknown(WalletError):
    """A payment was sent, and its outcome is not known.

    Retry only with the same idempotency key, or you may pay twice.
    """

    idempotency_key: str | None = None
    """The payment's key, which the wallet made if the caller gave none."""


class IdempotencyConflict(WalletError):
    """The idempotency key belongs to a payment with other terms. This call paid nothing."""

    def __init__(self, key: str, first: Terms, asked: Terms) -> None:
        super().__init__(
            f"the idempotency key {key!r} belongs to another payment, so nothing was paid."
            f" First terms: {first}. These terms: {asked}."
        )
        self.first = first
        self.asked = asked


class ApprovalPending(WalletError):
    """The payment waits for its owner's approval.

    Nothing was sent, and the idempotency key is still unused. Pay again once the owner has approved
    the request, which is in `approval`.
    """

    def __init__(self, approval: ApprovalInfo) -> None:
        super().__init__(
            f"nothing was paid, since this payment waits for the owner's approval (request"
            f" {approval.short_id}, open until {approval.expires_at[:19]}Z). Make the same payment"
            " again once the owner has approved it."
        )
        self.approval = approval


class ApprovalDeclined(WalletError):
    """The owner has declined the payment.

    Nothing was sent, and the idempotency key is still unused. The request is in `approval`.
    """

    def __init__(self, approval: ApprovalInfo) -> None:
        super().__init__(
            f"nothing was paid, since the owner has declined this payment (request"
            f" {approval.short_id}). Do not ask for it again before {approval.expires_at[:19]}Z."
        )
        self.approval = approval


class ValidatorError(Exception):
    """The validator refused a request, or could not be reached."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        """The HTTP status, if there was an answer."""

    @property
    def is_refusal(self) -> bool:
        """Whether the validator answered with a status from 400 to 499."""
        return self.status is not None and 400 <= self.status < 500
