"""Failures in the form that Canton gives them."""

from typing import Any

import grpc
from google.rpc import error_details_pb2, status_pb2

from validator.ledger.errors import STATUS_DETAILS

_CODES = {
    1: grpc.StatusCode.UNAVAILABLE,
    2: grpc.StatusCode.ABORTED,
    3: grpc.StatusCode.DEADLINE_EXCEEDED,
    8: grpc.StatusCode.INVALID_ARGUMENT,
    9: grpc.StatusCode.FAILED_PRECONDITION,
    10: grpc.StatusCode.ALREADY_EXISTS,
    11: grpc.StatusCode.NOT_FOUND,
    12: grpc.StatusCode.OUT_OF_RANGE,
}
_CATEGORIES = {
    "SERVICE_NOT_RUNNING": 1,
    "SUBMISSION_ALREADY_IN_FLIGHT": 2,
    "ACCESS_TOKEN_EXPIRED": 2,
    "NOT_SEQUENCED_TIMEOUT": 2,
    "MEDIATOR_SAYS_TX_TIMED_OUT": 2,
    "LOCAL_VERDICT_LEDGER_TIME_OUT_OF_BOUND": 2,
    "REQUEST_TIME_OUT": 3,
    "COMMAND_PREPROCESSING_FAILED": 8,
    "DAML_AUTHORIZATION_ERROR": 8,
    "INVALID_ARGUMENT": 8,
    "INVALID_FIELD": 8,
    "FAILED_TO_EXECUTE_TRANSACTION": 8,
    "DAML_FAILURE": 9,
    "PARTICIPANT_PRUNED_DATA_ACCESSED": 9,
    "WRONGLY_TYPED_CONTRACT": 9,
    "UNRESOLVED_PACKAGE_NAME": 11,
    "PARTY_ALLOCATION_CANNOT_DETERMINE_SYNCHRONIZER": 9,
    "DUPLICATE_COMMAND": 10,
    "USER_ALREADY_EXISTS": 10,
    "USER_NOT_FOUND": 11,
    "CONTRACT_NOT_ACTIVE": 11,
    "CONTRACT_NOT_FOUND": 11,
    "LOCAL_VERDICT_INACTIVE_CONTRACTS": 11,
    "PACKAGE_NAMES_NOT_FOUND": 11,
    "NO_SYNCHRONIZER_ON_WHICH_ALL_SUBMITTERS_CAN_SUBMIT": 11,
    "UNKNOWN_INFORMEES": 11,
    "UNKNOWN_SUBMITTERS": 11,
    "OFFSET_AFTER_LEDGER_END": 12,
}


class Failure(Exception):
    def __init__(self, id: str, text: str, /, *, contract: str | None = None, **metadata: str):
        super().__init__(f"{id}({_CATEGORIES[id]},0): {text}")
        self.id = id
        self.contract = contract
        self.metadata = metadata

    async def abort(self, context: grpc.aio.ServicerContext[Any, Any]) -> None:
        category = _CATEGORIES[self.id]
        metadata = {"category": str(category), "participant": "simulator"} | self.metadata
        details = [
            error_details_pb2.ErrorInfo(reason=self.id, metadata=metadata),
            error_details_pb2.RequestInfo(request_id="0"),
        ]
        if self.contract:
            resource = {"resource_type": "CONTRACT_ID", "resource_name": self.contract}
            details.append(error_details_pb2.ResourceInfo(**resource))
        code, message = _CODES[category], str(self)[:1000]
        status = status_pb2.Status(code=code.value[0], message=message)
        for detail in details:
            status.details.add().Pack(detail)
        await context.abort(code, message, ((STATUS_DETAILS, status.SerializeToString()),))


class Denied(Exception):
    """Canton tells a caller that it refuses nothing but the code."""

    def __init__(self, code: grpc.StatusCode) -> None:
        self.code = code

    async def abort(self, context: grpc.aio.ServicerContext[Any, Any]) -> None:
        await context.abort(self.code, "An error occurred. Please contact the operator.")


def daml_failure(error_id: str, text: str) -> Failure:
    prefix = f"Interpretation error: Error: User failure: {error_id} (error category 9)"
    return Failure("DAML_FAILURE", f"{prefix}: {text}", error_id=error_id)


def abort(text: str) -> Failure:
    """Daml's `abort` and `error`."""
    return daml_failure("UNHANDLED_EXCEPTION/DA.Exception.GeneralError:GeneralError", text)


def require(condition: object, text: str) -> None:
    """Daml's `assertMsg`."""
    if not condition:
        raise daml_failure("UNHANDLED_EXCEPTION/DA.Exception.AssertionFailed:AssertionFailed", text)
