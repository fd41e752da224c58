"""Routes for the operator."""

from fastapi import Depends, Response

from validator import api
from validator.fields import Did
from validator.operations import enrol, onboarding, reports, revoke
from validator.runtime.actors import TOKEN_HOLDER
from validator.web.callers import Validator, operator_only
from validator.web.routers import api_router

router = api_router("operator", prefix="/v1/operator", dependencies=[Depends(operator_only)])


@router.post("/enrolments")
async def enroll(
    runtime: Validator, request: api.EnrolmentRequest
) -> api.EnrolmentInfo | api.Onboarding:
    """Enrol a DID, or change its enrolment.

    An external party is only proposed at first, and is enrolled once its keys have signed.
    """
    if not (signing := await onboarding.signing_for(runtime, request)):
        return api.EnrolmentInfo.of(await enrol.enroll(runtime, request, by=TOKEN_HOLDER))
    result = await onboarding.onboard(runtime, request, signing, by=TOKEN_HOLDER)
    return result if isinstance(result, api.Onboarding) else api.EnrolmentInfo.of(result)


@router.get("/enrolments")
async def list_enrolments(runtime: Validator) -> list[api.EnrolmentInfo]:
    """List every enrolment."""
    enrolments = await runtime.store.read(lambda tx: tx.enrolments.all())
    return [api.EnrolmentInfo.of(each) for each in enrolments]


@router.get("/agent")
async def read_any_agent(runtime: Validator, did: Did) -> api.AgentInfo:
    """Get any agent's enrolment and remaining budgets."""
    return await reports.agent(runtime, did, None)


@router.get("/instructions/{id}")
async def read_any_verdict(runtime: Validator, id: api.ContractId) -> api.InstructionInfo:
    """Get the verdict on any payment."""
    return await reports.instruction(runtime, id, None)


@router.get("/instructions/{id}/case")
async def read_case(runtime: Validator, id: api.ContractId) -> Response:
    """Get a verdict's stored evidence, byte for byte, as a case for `canton-mandate check`."""
    return Response(await reports.case(runtime, id), media_type="application/json")


@router.post("/revoke")
async def revoke_for_good(runtime: Validator, request: api.Subjects) -> api.Revoked:
    """Revoke DIDs and mandates permanently."""
    return await revoke.revoke(runtime, request.subjects, by=TOKEN_HOLDER)


@router.post("/suspend")
async def suspend(runtime: Validator, request: api.Subjects) -> api.Revoked:
    """Stop payments under these DIDs and mandates until they are resumed."""
    return await revoke.revoke(runtime, request.subjects, permanent=False, by=TOKEN_HOLDER)


@router.post("/resume")
async def resume(runtime: Validator, request: api.Subjects) -> api.Subjects:
    """End the suspension of these DIDs and mandates."""
    await revoke.resume(runtime, request.subjects, by=TOKEN_HOLDER)
    return request
