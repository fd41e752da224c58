"""The one place where a failed call becomes something to act on."""

from collections.abc import Iterable
from typing import Self

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

STATUS_DETAILS = "grpc-status-details-bin"

_TRANSIENT_CATEGORIES = {1, 2, 3, 12}
# For errors that have no category: those of gRPC itself, and of a proxy in between.
_TRANSIENT_CODES = {
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.ABORTED,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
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
        """Canton's, such as `CONTRACT_NOT_FOUND`."""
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
        message = error.details() or ""
        return cls(
            error.code(),
            message if info.reason else f"the ledger at {address}: {error.code().name}: {message}",
            error_id=info.reason or None,
            metadata=info.metadata.items(),
            contracts=contracts,
        )

    @property
    def transient(self) -> bool:
        """Whether the same call may succeed if it is simply made again."""
        category = self.metadata.get("category", "")
        if category.isdecimal():
            return int(category) in _TRANSIENT_CATEGORIES
        return self.code in _TRANSIENT_CODES


def _status(error: grpc.aio.AioRpcError) -> status_pb2.Status:
    details = (error.trailing_metadata() or grpc.aio.Metadata()).get(STATUS_DETAILS)
    try:
        return status_pb2.Status.FromString(details if isinstance(details, bytes) else b"")
    except DecodeError:
        return status_pb2.Status()
