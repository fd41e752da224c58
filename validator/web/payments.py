"""Routes for agents with external parties, which need no ledger connection."""

from typing import Annotated

from fastapi import APIRouter, Path

from validator import api
from validator.fields import Did
from validator.operations import onboarding, payments
from validator.web.callers import Caller, Validator

router = APIRouter(prefix="/v1", tags=["external parties"])

Id = Annotated[str, Path(pattern="^[0-9a-f]{64}$")]


@router.post("/payments")
async def pay(runtime: Validator, caller: Caller, request: api.PaymentRequest) -> api.PaymentInfo:
    """Pay from the caller's party. It answers once there is a verdict or something to sign."""
    return await payments.pay(runtime, caller, request)


@router.get("/payments/{id}")
async def read_payment(
    runtime: Validator, caller: Caller, id: Id, wait_while: api.PaymentStatus | None = None
) -> api.PaymentInfo:
    """With `wait_while`, it waits up to 10 s for another status."""
    return await payments.watch(runtime, caller, id, wait_while)


@router.post("/payments/{id}/signature")
async def cosign(
    runtime: Validator, caller: Caller, id: Id, given: api.Cosignature
) -> api.PaymentInfo:
    """Add the caller's signature. The validator then signs last, and executes."""
    return await payments.cosign(runtime, caller, id, given)


@router.post("/payments/{id}/cancellation")
async def cancel(runtime: Validator, caller: Caller, id: Id) -> api.PaymentInfo:
    """Give up a payment that the validator has not signed."""
    return await payments.cancel(runtime, caller, id)


@router.get("/funds")
async def read_funds(runtime: Validator, caller: Caller, did: Did) -> api.FundsInfo:
    """The balance and the offers of the caller's party, or of its agent's."""
    return await payments.funds(runtime, caller, did)


@router.post("/offers/{id}")
async def answer_offer(
    runtime: Validator, caller: Caller, id: api.ContractId, answer: api.OfferAnswer
) -> api.PaymentInfo:
    """Accept, reject or withdraw an offer. The answer is followed and signed like a payment."""
    return await payments.answer_offer(runtime, caller, id, answer)


@router.get("/onboarding")
async def read_onboarding(runtime: Validator, did: Did) -> api.Onboarding:
    """The party that the operator has proposed for an agent. It needs no authentication."""
    return await onboarding.pending(runtime, did)


@router.post("/onboarding")
async def sign_onboarding(
    runtime: Validator, did: Did, given: api.OnboardingSignatures
) -> api.Onboarding:
    """Each signature proves its own signer."""
    return await onboarding.add_signatures(runtime, did, given)
