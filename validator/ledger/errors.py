"""Classifying each failed ledger call by what the caller should do about it."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import Self

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

STATUS_DETAILS = "grpc-status-details-bin"


class Fault(Enum):
    """What a failure calls for."""

    TRANSIENT = auto()
    """Try again."""
    TIMEOUT = auto()
    """Try again, although the request may have taken effect."""
    CREDENTIALS = auto()
    """Get a new token. If that is refused too, the operator must act."""
    DUPLICATE = auto()
    """The participant says that an earlier try succeeded. Only the stream can confirm that."""
    STATE = auto()
    """The ledger's state is not what the request assumed, but may become so."""
    PRUNED = auto()
    """The history is gone."""
    INVALID = auto()
    """It will never succeed."""


_BY_ERROR_ID = {
    "ACCESS_TOKEN_EXPIRED": Fault.CREDENTIALS,
    "STALE_STREAM_AUTHORIZATION": Fault.CREDENTIALS,
    "DUPLICATE_COMMAND": Fault.DUPLICATE,
    "UPDATE_NOT_FOUND": Fault.TIMEOUT,  # Reading a transaction back, after it was committed.
    "PARTICIPANT_PRUNED_DATA_ACCESSED": Fault.PRUNED,
}
# Every category of Canton's ErrorCategory.scala. One that is not listed counts as `TIMEOUT`.
_BY_CATEGORY = {
    "1": Fault.TIMEOUT,  # A service is unavailable. The request may have succeeded first.
    "2": Fault.TRANSIENT,  # Contention.
    "3": Fault.TIMEOUT,  # A deadline passed, and the request's state is unknown.
    "4": Fault.TIMEOUT,  # An internal error, which may come after the commit.
    "5": Fault.INVALID,  # A security alert.
    "6": Fault.CREDENTIALS,
    "7": Fault.CREDENTIALS,
    "8": Fault.INVALID,
    "9": Fault.STATE,
    "10": Fault.STATE,  # Something exists already.
    "11": Fault.STATE,  # Something is missing.
    "12": Fault.TRANSIENT,  # An offset is past the ledger's end.
    "13": Fault.TIMEOUT,  # A background process is degraded. The API should never give this.
    "14": Fault.INVALID,  # The operation is not supported.
}
# For errors with no category: those that Canton redacts, and those of gRPC or of a proxy. A
# connection can break after the request has left, so any other code counts as `TIMEOUT`.
_BY_CODE = {
    grpc.StatusCode.UNAUTHENTICATED: Fault.CREDENTIALS,
    grpc.StatusCode.PERMISSION_DENIED: Fault.CREDENTIALS,
    grpc.StatusCode.INVALID_ARGUMENT: Fault.INVALID,
    grpc.StatusCode.FAILED_PRECONDITION: Fault.INVALID,
    grpc.StatusCode.NOT_FOUND: Fault.INVALID,
    grpc.StatusCode.OUT_OF_RANGE: Fault.INVALID,
    grpc.StatusCode.UNIMPLEMENTED: Fault.INVALID,
}
# Canton does not say why it refuses a caller.
_HINTS = {
    grpc.StatusCode.UNAUTHENTICATED: "the token is missing or was refused",
    grpc.StatusCode.PERMISSION_DENIED: "the ledger user is unknown or lacks the right",
}


class LedgerError(Exception):
    """A call failed. After a submission, only the update stream says what happened."""

    def __init__(
        self,
        code: grpc.StatusCode,
        message: str,
        *,
        error_id: str | None = None,
        metadata: Iterable[tuple[str, str]] = (),
        contracts: Iterable[str] = (),
    ) -> None:
        # A Daml error can quote whatever its sender wrote.
        super().__init__(message[:500].encode("unicode_escape").decode())
        self.code = code
        self.error_id = error_id
        """Canton's id for the error, such as `CONTRACT_NOT_FOUND`."""
        self.metadata = dict(metadata)
        self.contracts = frozenset(contracts)
        """The contracts that the error names."""

    @classmethod
    def of(cls, error: grpc.aio.AioRpcError, address: str) -> Self:
        info, contracts = error_details_pb2.ErrorInfo(), []
        for detail in _status(error).details:
            resource = error_details_pb2.ResourceInfo()
            if detail.Unpack(resource) and resource.resource_type.startswith("CONTRACT_ID"):
                contracts.append(resource.resource_name)
            detail.Unpack(info)
        message = ". ".join(filter(None, [_HINTS.get(error.code()), error.details()]))
        return cls(
            error.code(),
            message if info.reason else f"the ledger at {address}: {error.code().name}: {message}",
            error_id=info.reason or None,
            metadata=info.metadata.items(),
            contracts=contracts,
        )

    @property
    def is_relayed(self) -> bool:
        """Whether it is a confirming participant's rejection.

        Canton passes on the id and the category that the other participant chose, unchecked. All
        that such an error shows is that the transaction was rejected.
        """
        return "reported_by_participant_id" in self.metadata

    @property
    def unresponsive_parties(self) -> frozenset[str]:
        """The parties that failed the transaction by not confirming it in time."""
        is_timeout = self.error_id == "MEDIATOR_SAYS_TX_TIMED_OUT" and not self.is_relayed
        listed = self.metadata.get("unresponsiveParties", "") if is_timeout else ""
        return frozenset(filter(None, listed.split(",")))

    @property
    def was_sequenced(self) -> bool:
        """Whether the synchronizer is known to have taken the request, and so charged for it."""
        return self.is_relayed or (self.error_id or "").startswith(("MEDIATOR_", "LOCAL_VERDICT_"))

    @property
    def fault(self) -> Fault:
        category = self.metadata.get("category")
        if self.is_relayed:
            return Fault.TRANSIENT if category == "2" else Fault.STATE
        if category:
            named = _BY_ERROR_ID.get(self.error_id or "")
            return named or _BY_CATEGORY.get(category, Fault.TIMEOUT)
        return _BY_CODE.get(self.code, Fault.TIMEOUT)

    @property
    def may_have_succeeded(self) -> bool:
        """Whether the command, or an earlier one with its id, may be committed now or later."""
        if self.fault is Fault.TRANSIENT:
            # Contention includes a command that is in flight, and a send that went unanswered.
            return not (self.is_relayed or self.contracts or self.is_overload)
        return self.fault in (Fault.TIMEOUT, Fault.DUPLICATE)

    @property
    def has_lapsed(self) -> bool:
        """Whether a stream ended only because its token or its user's rights had aged."""
        return self.fault is Fault.CREDENTIALS and self.error_id in _BY_ERROR_ID

    @property
    def is_overload(self) -> bool:
        """Whether our participant turned a request away because it is busy or stopping."""
        is_busy = (self.error_id or "").endswith(("_BACKPRESSURE", "_OVERLOADED"))
        return not self.is_relayed and (is_busy or self.metadata.get("category") == "1")

    @property
    def transient(self) -> bool:
        """Whether the same call may succeed if it is simply made again."""
        return self.has_lapsed or self.fault in (Fault.TRANSIENT, Fault.TIMEOUT)


def _status(error: grpc.aio.AioRpcError) -> status_pb2.Status:
    details = (error.trailing_metadata() or grpc.aio.Metadata()).get(STATUS_DETAILS)
    try:
        return status_pb2.Status.FromString(details if isinstance(details, bytes) else b"")
    except DecodeError:
        return status_pb2.Status()
