"""Routes for agents with external parties, which need no ledger connection."""

from typing import Annotated

from fastapi import Path

from validator import api
from validator.fields import Did
from validator.operations import onboarding, payments
from validator.web.callers import Caller, Validator
from validator.web.routers import api_router

router = api_router("external parties", prefix="/v1")

Id = Annotated[str, Path(pattern="^[0-9a-f]{64}$")]


@router.post("/payments")
async def pay(runtime: Validator, caller: Caller, request: api.PaymentRequest) -> api.PaymentInfo:
    """Start a payment from the caller's party.

    The answer comes once there is a verdict or something to sign. Repeating an idempotency key
    returns the first payment.
    """
    return await payments.pay(runtime, caller, request)


@router.get("/payments/{id}")
async def read_payment(
    runtime: Validator, caller: Caller, id: Id, wait_while: api.PaymentStatus | None = None
) -> api.PaymentInfo:
    """Get the status of the caller's payment, and its transaction if that needs a signature.

    With `wait_while`, wait up to 10 seconds for the payment to leave that status.
    """
    return await payments.watch(runtime, caller, id, wait_while)


@router.post("/payments/{id}/signature")
async def cosign(
    runtime: Validator, caller: Caller, id: Id, given: api.Cosignature
) -> api.PaymentInfo:
    """Add the caller's signature of the transaction's hash.

    The validator then signs, and executes the transaction.
    """
    return await payments.cosign(runtime, caller, id, given)


@router.post("/payments/{id}/cancellation")
async def cancel(runtime: Validator, caller: Caller, id: Id) -> api.PaymentInfo:
    """Cancel the caller's payment, if the validator has not signed it yet."""
    return await payments.cancel(runtime, caller, id)


@router.get("/funds")
async def read_funds(runtime: Validator, caller: Caller, did: Did) -> api.FundsInfo:
    """Get the balance and the offers of the caller's party, or of its agent's.

    It counts the 2,000 largest holdings, and lists up to 200 offers in each direction.
    """
    return await payments.funds(runtime, caller, did)


@router.post("/offers/{id}")
async def answer_offer(
    runtime: Validator, caller: Caller, id: api.ContractId, answer: api.OfferAnswer
) -> api.PaymentInfo:
    """Accept, reject or withdraw an offer, which is a transfer that waits for its receiver.

    Follow and sign the result as you would a payment.
    """
    return await payments.answer_offer(runtime, caller, id, answer)


@router.get("/onboarding")
async def read_onboarding(runtime: Validator, did: Did) -> api.Onboarding:
    """Get the external party that has been proposed for an agent."""
    return await onboarding.pending(runtime, did)


@router.post("/onboarding")
async def sign_onboarding(
    runtime: Validator, did: Did, given: api.OnboardingSignatures
) -> api.Onboarding:
    """Add the signatures that create a proposed party. Each signature proves who made it."""
    return await onboarding.add_signatures(runtime, did, given)
