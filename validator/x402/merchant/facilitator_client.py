"""The middleware's client of the facilitator. A lost answer is retried, not refused."""

import asyncio
import logging
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import httpx
from pydantic import BaseModel
from x402.schemas import (
    PaymentPayload,
    PaymentRequirements,
    SettleResponse,
    SupportedResponse,
    VerifyResponse,
)

from validator.ledger.http import http_client, read_answer
from validator.mandates import Malformed
from validator.wallet import Signer, ValidatorClient, ValidatorError
from validator.x402 import refusals
from validator.x402.intents import on_the_wire
from validator.x402.merchant.scheme import MerchantAuth
from validator.x402.refusals import Refusal

log = logging.getLogger(__name__)

M = TypeVar("M", bound=BaseModel)

_MAX_ANSWER_BYTES = 1024 * 1024
_TIMEOUT_SECONDS = 90
_PAUSES = 0, 0.1, 0.5, 2


@dataclass
class Sale:
    """One request's dealings with the facilitator, which the SDK reduces to a 402."""

    key: str
    refusal: Refusal | None = None


sale: ContextVar[Sale] = ContextVar("sale")


class FacilitatorClient:
    """One of the SDK's facilitator clients. `open` must come first, and `sale` be set."""

    def __init__(self, url: str, signer: Signer, ca_file: Path | None) -> None:
        self._url, self._signer, self._ca_file = url, signer, ca_file
        try:
            self._connect()
        except OSError as error:
            raise Malformed(f"ca_file: cannot use {ca_file}: {error}") from None
        self._auth = MerchantAuth(url, signer)
        self._supported = SupportedResponse(kinds=[])

    async def open(self) -> tuple[str, str]:
        """The network, and the merchant's party. Raises `ValidatorError`."""
        party = (await self._validator.agent()).enrolment.party
        request = self._http.build_request("GET", "/x402/supported")
        self._supported = await self._read(SupportedResponse, request)
        return self._supported.kinds[0].network, party

    def _connect(self) -> None:
        self._validator = ValidatorClient(self._url, self._signer, ca_file=self._ca_file)
        self._http = http_client(self._url, self._ca_file, seconds=_TIMEOUT_SECONDS)

    async def disconnect(self) -> None:
        """Close its connections. It can be used again, also from another event loop."""
        http, validator = self._http, self._validator
        self._connect()
        await http.aclose()
        await validator.__aexit__()

    def get_supported(self) -> SupportedResponse:
        return self._supported

    async def verify(
        self, payload: PaymentPayload, requirements: PaymentRequirements
    ) -> VerifyResponse:
        answer = await self._ask(VerifyResponse, "verify", payload, requirements)
        if not answer.is_valid:
            sale.get().refusal = Refusal(answer.invalid_reason or "", answer.invalid_message)
        return answer

    async def settle(
        self, payload: PaymentPayload, requirements: PaymentRequirements
    ) -> SettleResponse:
        answer = await self._ask(SettleResponse, "settle", payload, requirements)
        if not answer.success:
            sale.get().refusal = Refusal(answer.error_reason or "", answer.error_message)
        return answer

    async def _ask(
        self, model: type[M], route: str, payload: PaymentPayload, terms: PaymentRequirements
    ) -> M:
        body = {
            "x402Version": payload.x402_version,
            "paymentPayload": on_the_wire(payload),
            "paymentRequirements": on_the_wire(terms),
        }
        sale.get().refusal = None
        for pause in _PAUSES:
            await asyncio.sleep(pause)
            headers = self._auth.for_route(route) | {"Idempotency-Key": sale.get().key}
            request = self._http.build_request("POST", f"/x402/{route}", json=body, headers=headers)
            try:
                return await self._read(model, request)
            except ValidatorError as error:
                log.warning("%s", error)
        sale.get().refusal = refusal = refusals.pending()
        raise refusal

    async def _read(self, model: type[M], request: httpx.Request) -> M:
        try:
            status, content = await read_answer(self._http, request, _MAX_ANSWER_BYTES)
            if status == 200:
                return model.model_validate_json(content)
            cause = "it has no [x402] settings" if status == 404 else f"{status} {content[:300]!r}"
        except (httpx.HTTPError, TimeoutError, ValueError) as error:
            cause = type(error).__name__
        raise ValidatorError(f"the facilitator gave no answer to {request.url}: {cause}")
