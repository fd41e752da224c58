"""Routes with which an agent asks for its owner's approval, and the owner answers."""

from validator.api.approvals import (
    ApprovalAnswer,
    ApprovalId,
    ApprovalInfo,
    ApprovalList,
    ApprovalRequest,
    ApprovalResult,
)
from validator.operations import approvals
from validator.web.callers import Caller, Validator
from validator.web.routers import api_router

router = api_router("approvals", prefix="/v1")


@router.post("/approvals")
async def ask_for_approval(
    runtime: Validator, caller: Caller, request: ApprovalRequest
) -> ApprovalResult:
    """Ask the caller's controller to approve a payment. Asking again gives the answer so far."""
    return await approvals.ask(runtime, caller, request)


@router.get("/approvals")
async def list_approvals(runtime: Validator, caller: Caller) -> ApprovalList:
    """List the requests for approval that wait for the caller's answer."""
    return ApprovalList(approvals=await approvals.waiting(runtime, caller))


@router.get("/approvals/{id}")
async def read_approval(runtime: Validator, caller: Caller, id: ApprovalId) -> ApprovalInfo:
    """Get a request for approval from one of the caller's agents, whatever its state."""
    return await approvals.read(runtime, caller, id)


@router.post("/approvals/{id}")
async def answer_approval(
    runtime: Validator, caller: Caller, id: ApprovalId, answer: ApprovalAnswer
) -> ApprovalInfo:
    """Approve a request of the caller's agent with a signed cart, or decline it."""
    return await approvals.answer(runtime, caller, id, answer.bundle)
