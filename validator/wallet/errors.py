"""What goes wrong in a wallet, apart from `LedgerError` and `Malformed`."""


class WalletError(Exception):
    """The wallet could not do as asked. The message says whether anything was sent."""


class OutcomeUnknown(WalletError):
    """A payment was sent and the ledger has not said what became of it. Do not simply pay again."""


class ValidatorError(Exception):
    """The validator refused a request, or could not be reached."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        """The HTTP status, if there was an answer."""

    @property
    def is_refusal(self) -> bool:
        return self.status is not None and 400 <= self.status < 500
