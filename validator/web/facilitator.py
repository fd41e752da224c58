"""The x402 facilitator's routes. A refusal has status 200, or the SDKs would lose its reason."""

from typing import Annotated, Any

from fastapi import Body, Depends, Header, Path, Request, Response
from pydantic import BaseModel
from x402.schemas import SettleResponse, SupportedResponse, VerifyResponse

from validator.runtime.errors import Unknown
from validator.web.callers import Merchant, Validator
from validator.web.routers import api_router
from validator.x402 import negotiation
from validator.x402.facilitator.schema import request_body
from validator.x402.facilitator.service import Facilitator

Json = Annotated[Any, Body()]
Key = Annotated[str | None, Header(alias="Idempotency-Key", min_length=1, max_length=255)]

router = api_router("x402")
# The facilitator reads the body itself, so that a bad one is refused as x402 wants.
_DOCUMENTED = {"requestBody": request_body()}


async def _facilitator(request: Request) -> Facilitator:
    facilitator: Facilitator = request.app.state.facilitator
    return facilitator


Service = Annotated[Facilitator, Depends(_facilitator)]


def _answer(body: BaseModel, headers: dict[str, str] | None = None) -> Response:
    text = body.model_dump_json(exclude_none=True)
    return Response(text, headers=headers, media_type="application/json")


@router.get("/x402/supported", response_model=SupportedResponse)
async def supported(facilitator: Service) -> Response:
    """List the payment schemes and networks that this facilitator supports."""
    return _answer(facilitator.supported())


@router.post("/x402/verify", response_model=VerifyResponse, openapi_extra=_DOCUMENTED)
async def verify(
    facilitator: Service, merchant: Merchant, request: Json, key: Key = None
) -> Response:
    """Tell the calling merchant whether a payment is reserved, so that it can be settled."""
    return _answer(await facilitator.verify(merchant, request, key))


@router.post("/x402/settle", response_model=SettleResponse, openapi_extra=_DOCUMENTED)
async def settle(
    runtime: Validator,
    facilitator: Service,
    merchant: Merchant,
    request: Json,
    http: Request,
    key: Key = None,
) -> Response:
    """Settle a payment to the calling merchant.

    Success is reported only once, unless the request is repeated with the same
    `Idempotency-Key`.
    """
    # The merchant's proof has shown that the request's host is one of ours.
    url = (runtime.settings.api.public_url or str(http.base_url)).rstrip("/")
    answer = await facilitator.settle(merchant, request, key, f"{url}/x402/proofs/")
    return _answer(answer, negotiation.format_header(answer))


@router.get("/x402/proofs/{hash}", response_class=Response)
async def proof(
    runtime: Validator, hash: Annotated[str, Path(pattern="^[0-9a-f]{64}$")]
) -> Response:
    """Get a STARK receipt's proof. It is public, since it shows neither amount nor payer."""
    if not (content := await runtime.store.run_low_priority(lambda tx: tx.payments.proof(hash))):
        raise Unknown("the store has no proof with that hash")
    return Response(content, media_type="application/octet-stream")


@router.get("/.well-known/jwks.json")
async def receipt_keys(facilitator: Service) -> dict[str, Any]:
    """Get the public keys that verify receipts, including retired keys."""
    return facilitator.keys.current().jwks
