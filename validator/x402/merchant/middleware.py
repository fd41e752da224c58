"""Charging for routes of an ASGI app: the SDK's resource server, with what the drafts add."""

import asyncio
import json
import logging
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

from cachetools import TTLCache
from httpx import URL
from starlette.requests import ClientDisconnect
from starlette.requests import Request as Incoming
from starlette.types import ASGIApp, Receive, Scope, Send
from x402 import x402ResourceServer
from x402.http import HTTPRequestContext, PaymentOption, RouteConfig, x402HTTPResourceServer
from x402.http.middleware.fastapi import FastAPIAdapter
from x402.http.types import HTTPProcessResult
from x402.http.utils import encode_payment_response_header
from x402.http.x402_http_server_base import with_private_cache_control
from x402.schemas import PaymentPayload, SettleResponse

from resolvers import Unavailable
from resolvers.concurrency import KeyedSemaphore
from validator.api import REJECT_REASON
from validator.mandates import Malformed
from validator.wallet import Signer, ValidatorError
from validator.x402 import asgi, negotiation, refusals
from validator.x402.asgi import Answer
from validator.x402.intents import SCHEME, SignedIntent, read_header, read_model
from validator.x402.merchant.facilitator_client import FacilitatorClient, Sale, sale
from validator.x402.merchant.prices import PriceList
from validator.x402.merchant.scheme import MandateServerScheme
from validator.x402.message_signatures import signatures
from validator.x402.message_signatures.key_ids import did_in, key_id_of
from validator.x402.message_signatures.signatures import Fields, Request
from validator.x402.message_signatures.verifier import MessageVerifier, SignaturePolicy
from validator.x402.refusals import (
    BAD_SIGNATURE,
    MALFORMED,
    PENDING,
    UNAVAILABLE,
    Refusal,
)

log = logging.getLogger(__name__)

_UNDELIVERED_SECONDS = 24 * 3600


class _Adapter(FastAPIAdapter):
    def __init__(self, scope: Scope, request: Request) -> None:
        super().__init__(Incoming(scope))
        self._sent = request

    def get_header(self, name: str) -> str | None:
        # HEAD runs a GET's handler, so it is not free. It gets no body, so it cannot pay.
        return None if self._sent.method == "HEAD" else self._sent.headers.get(name.lower())

    def get_url(self) -> str:
        return self._sent.url + self._sent.target

    def get_user_agent(self) -> str:
        return ""  # The SDK would send a browser the paywall of another chain.


class PaymentMiddleware:
    """Makes the routes in `prices`, such as `{"GET /reports/*": "0.50"}`, cost that much.

    A handler runs once its payment is reserved, and finds the payment's hash in
    `request.state.payment_hash`. Its response is kept back until the payment has settled. If its
    status is 400 or more, nothing is charged.
    """

    def __init__(
        self,
        app: ASGIApp,
        *,
        validator: str,
        key: Signer,
        prices: Mapping[str, str],
        signatures: SignaturePolicy | None = None,
        key_id: str | None = None,
        public_url: str | None = None,
        ca_file: Path | None = None,
        timeout_seconds: int = 120,
        max_body_bytes: int = 32 * 1024 * 1024,
    ) -> None:
        self._app, self._prices = app, PriceList(prices)
        self._key, self._key_id = key, key_id_of(key.did, key_id)
        if type(timeout_seconds) is not int or timeout_seconds <= 0:
            raise Malformed("timeout_seconds is a whole number above zero")
        self._public_url = URL(public_url) if public_url else None
        self._timeout_seconds, self._max_body_bytes = timeout_seconds, max_body_bytes
        self._verifier = MessageVerifier(signatures or SignaturePolicy())
        self._facilitator = FacilitatorClient(validator, key, ca_file)
        self._scheme = MandateServerScheme(key.did)
        self._opening = asyncio.Lock()
        self._opened: tuple[str, str, x402ResourceServer] | None = None
        """The network, the merchant's party, and the SDK's server."""
        self._per_payment = KeyedSemaphore(1)
        self._undelivered: TTLCache[str, str] = TTLCache(100_000, _UNDELIVERED_SECONDS)
        """The idempotency keys of payments that may have settled, and have had no response."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            if scope["type"] == "lifespan":
                await self._facilitator.close()
                await self._verifier.key_ids.close()
            return
        if not (price := self._prices.of(scope["method"], asgi.route_path(scope))):
            await self._app(scope, receive, send)
            return
        request = asgi.request_in(scope, self._public_url)
        try:
            with suppress(ClientDisconnect):
                await self._sell(scope, receive, send, request, await self._server_for(price))
        except Refusal as refusal:
            await self._refuse(request, refusal, {}).send(send)

    async def _server_for(self, price: str) -> x402HTTPResourceServer:
        async with self._opening:
            self._opened = network, party, server = self._opened or await self._open()
        self._scheme.parse_price(price, network)  # The SDK would hide what is wrong with it.
        option = PaymentOption(SCHEME, party, price, network, self._timeout_seconds)
        return x402HTTPResourceServer(server, RouteConfig(option))

    async def _open(self) -> tuple[str, str, x402ResourceServer]:
        try:
            network, party = await self._facilitator.open()
        except ValidatorError as error:
            log.error("cannot take payments: %s", error)
            raise Refusal(UNAVAILABLE, "the merchant cannot use its facilitator now") from None
        server = x402ResourceServer(self._facilitator).register(network, self._scheme)
        server.initialize()
        return network, party, server

    async def _sell(
        self,
        scope: Scope,
        receive: Receive,
        send: Send,
        request: Request,
        server: x402HTTPResourceServer,
    ) -> None:
        context = HTTPRequestContext(_Adapter(scope, request), path="/", method=request.method)
        if (header := context.adapter.get_header("payment-signature")) is None:
            result = await server.process_http_request(context)
            await self._refuse(request, None, _headers_of(result)).send(send)
            return
        signed = _read_payment(header)
        if signatures.is_signed(request.headers):
            body, receive = await asgi.read_body(scope, receive, self._max_body_bytes)
            request = replace(request, body=body)
        await self._check_signature(request, signed)

        async with self._per_payment[
            hash := signed.hash
        ]:  # So that a handler does not run for copies.
            sale.set(current := Sale(self._undelivered.get(hash) or secrets.token_hex(16)))
            result = await server.process_http_request(context)
            if not result.payment_payload:
                mismatch = Refusal("terms_mismatch", "the payment is not for these terms")
                refusal = current.refusal or mismatch
                await self._refuse(request, refusal, _headers_of(result)).send(send)
                return

            async def release(answer: Answer) -> bool:
                if not self._is_goods(answer, scope, request):
                    await answer.send(send)
                    return False
                has_left = Incoming(scope, receive).is_disconnected
                if await has_left():
                    return False
                if refusal := await self._settle(server, hash, result, answer):
                    await self._refuse(request, refusal, {}).send(send)
                    return False
                if await has_left():
                    return False  # It can come back for what it has paid for.
                self._undelivered.pop(hash, None)
                await answer.send(send)
                return True

            scope.setdefault("state", {})["payment_hash"] = hash
            await asgi.intercept(self._app, scope, receive, release, self._max_body_bytes)

    def _is_goods(self, answer: Answer, scope: Scope, request: Request) -> bool:
        """Whether to charge for it. A redirect to another priced route would be charged twice."""
        repeats = (301, 302, 307, 308) if request.method == "GET" else (307, 308)
        if answer.status not in repeats:
            return answer.status < 400 and answer.status != 304
        url = request.url + request.target
        mount = unquote(urlsplit(url).path).removesuffix(asgi.route_path(scope))
        target = urlsplit(urljoin(url, answer.headers.get("location")))
        is_ours = target.netloc in (urlsplit(url).netloc, request.headers.get("host"))
        path = unquote(target.path).removeprefix(mount)
        return not (is_ours and self._prices.of(request.method, path))

    async def _check_signature(self, request: Request, signed: SignedIntent) -> None:
        try:
            signatory = await self._verifier.verify(request)
        except Malformed as error:
            raise Refusal(BAD_SIGNATURE, f"the request: {error}") from None
        except Unavailable:
            raise Refusal(PENDING, "the request's keyid cannot be resolved now") from None
        # Otherwise anyone who has seen the payment could sign it as their own request.
        is_payers = not signatory or (
            did_in(signatory.key_id) == signed.intent.payer
            or signatures.verifies(signatory.key, signed.signature.value, signed.digest)
        )
        if not is_payers:
            raise Refusal(BAD_SIGNATURE, "the request is not signed by its payer")

    async def _settle(
        self, server: x402HTTPResourceServer, hash: str, verified: HTTPProcessResult, answer: Answer
    ) -> Refusal | None:
        current, payload, terms = (
            sale.get(),
            verified.payment_payload,
            verified.payment_requirements,
        )
        self._undelivered[hash] = current.key
        result = payload and terms and await server.process_settlement(payload, terms)
        if not result or not result.success or not result.settle_response:
            return current.refusal or refusals.pending()
        answer.add(result.headers | negotiation.format_header(result.settle_response))
        answer.add(
            {"cache-control": with_private_cache_control(answer.headers.get("cache-control"))}
        )
        return None

    def _refuse(
        self, request: Request, refusal: Refusal | None, headers: Mapping[str, str]
    ) -> Answer:
        """With no `refusal`, the first challenge. Its body is too short for a proxy to compress."""
        said = {"error": refusal.reason, "message": refusal.message} if refusal else {}
        body = json.dumps(said).encode()
        answer = Answer(refusal.status if refusal else 402, Fields(), body)
        if answer.status == 402:  # Only then is the buyer invited to pay.
            answer.add({**headers, **negotiation.options_header(self._scheme.receipt_formats)})
        answer.add({"content-type": "application/json", "content-length": str(len(body))})
        answer.add({"cache-control": "no-store, no-transform"})
        if refusal and refusal.token:
            answer.add({REJECT_REASON: refusal.token})
        if refusal and refusal.reason == PENDING and self._opened:
            # The SDK's own client looks no further than this header.
            unknown = SettleResponse(
                success=False, error_reason=PENDING, transaction="", network=self._opened[0]
            )
            answer.add({"payment-response": encode_payment_response_header(unknown)})
            answer.add({"retry-after": "1"})
        if answer.headers.get("payment-required"):
            challenge = signatures.Response(402, answer.headers, body, request)
            components, now = signatures.CHALLENGE.full, int(time.time())
            with suppress(Malformed):  # A target or a host that no client could sign either.
                answer.add(signatures.sign(challenge, self._key, self._key_id, components, now))
        return answer


def _headers_of(result: HTTPProcessResult) -> Mapping[str, str]:
    return result.response.headers if result.response else {}


def _read_payment(header: str) -> SignedIntent:
    try:
        return SignedIntent.read(read_model(PaymentPayload, read_header(header)).payload)
    except Malformed as error:
        raise Refusal(MALFORMED, f"PAYMENT-SIGNATURE: {error}") from None
