"""Routes for the operator."""

from fastapi import APIRouter, Depends

from validator import api
from validator.certifier import enrol, reports, revoke
from validator.fields import Did
from validator.web.callers import Validator, operator_only

router = APIRouter(prefix="/v1/operator", tags=["operator"], dependencies=[Depends(operator_only)])


@router.post("/enrolments")
async def enroll(runtime: Validator, request: api.EnrolmentRequest) -> api.EnrolmentInfo:
    return api.EnrolmentInfo.of(await enrol.enroll(runtime, request))


@router.get("/enrolments")
async def list_enrolments(runtime: Validator) -> list[api.EnrolmentInfo]:
    enrolments = await runtime.store.run(lambda tx: tx.enrolments.all())
    return [api.EnrolmentInfo.of(each) for each in enrolments]


@router.get("/agent")
async def read_any_agent(runtime: Validator, did: Did) -> api.AgentInfo:
    return await reports.agent(runtime, did, None)


@router.get("/instructions/{id}")
async def read_any_verdict(runtime: Validator, id: api.ContractId) -> api.InstructionInfo:
    return await reports.instruction(runtime, id, None)


@router.post("/revoke")
async def revoke_for_good(runtime: Validator, request: api.Subjects) -> api.Subjects:
    await revoke.revoke(runtime.store, request.subjects)
    return request


@router.post("/suspend")
async def suspend(runtime: Validator, request: api.Subjects) -> api.Subjects:
    await revoke.revoke(runtime.store, request.subjects, permanent=False)
    return request


@router.post("/resume")
async def resume(runtime: Validator, request: api.Subjects) -> api.Subjects:
    await revoke.resume(runtime.store, request.subjects)
    return request
