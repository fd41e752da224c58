"""Routes with which an owner looks after its own agents."""

from typing import Annotated, Literal

from fastapi import Query

from validator import api
from validator.api.owners import MAX_PAYMENTS_LISTED, NewAgent, Pause, PaymentPage, SpendingHistory
from validator.fields import Did
from validator.mandates.times import DAY
from validator.operations import owners
from validator.web.callers import Caller, Validator
from validator.web.routers import api_router

router = api_router("owners", prefix="/v1")


@router.post("/agents")
async def enroll_agent(
    runtime: Validator, caller: Caller, new: NewAgent
) -> api.EnrolmentInfo | api.Onboarding:
    """Enrol an agent with the caller as its controller. The caller must be listed in `owners`."""
    return await owners.enroll(runtime, caller, new)


@router.post("/agent/pause")
async def pause_agent(runtime: Validator, caller: Caller, request: Pause) -> api.AgentInfo:
    """Pause or resume the caller's agent. This does not lift a suspension by the operator."""
    return await owners.pause(runtime, caller, request)


@router.get("/agent/payments")
async def list_payments(
    runtime: Validator,
    caller: Caller,
    did: Did,
    before: Annotated[str, Query(pattern="^([0-9]{1,18}-[0-9a-f]{64})?$")] = "",
    count: Annotated[int, Query(ge=1, le=MAX_PAYMENTS_LISTED)] = 50,
) -> PaymentPage:
    """List the payments of the caller or its agent, with the reason for each refusal."""
    return await owners.payments(runtime, caller, did, before, count)


@router.get("/agent/spending")
async def read_spending(
    runtime: Validator,
    caller: Caller,
    did: Did,
    period: Literal["hour", "day"] = "day",
    count: Annotated[int, Query(ge=1, le=100)] = 30,
) -> SpendingHistory:
    """Get what the caller or its agent spent in each of the latest hours or days, in UTC."""
    return await owners.spending(runtime, caller, did, DAY if period == "day" else DAY // 24, count)
