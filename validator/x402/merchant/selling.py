"""One paid request: verify, run the handler, keep its response, settle, and only then send it."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, replace

from starlette.requests import Request as Incoming
from starlette.types import ASGIApp, Receive, Scope, Send
from x402.http import HTTPRequestContext, x402HTTPResourceServer
from x402.http.middleware.fastapi import FastAPIAdapter
from x402.http.types import HTTPProcessResult
from x402.http.x402_http_server_base import with_private_cache_control
from x402.schemas import PaymentPayload

from resolvers import Unavailable
from resolvers.concurrency import KeyedSemaphore
from validator.mandates import Malformed
from validator.x402 import asgi, negotiation, refusals
from validator.x402.asgi import Answer
from validator.x402.intents import SignedIntent, read_header, read_model, short_url
from validator.x402.merchant.challenges import Challenger, expose_to_browser
from validator.x402.merchant.deliveries import Deliveries
from validator.x402.merchant.facilitator_client import Sale, sale
from validator.x402.message_signatures import signatures
from validator.x402.message_signatures.key_ids import did_in
from validator.x402.message_signatures.signatures import Request
from validator.x402.message_signatures.verifier import MessageVerifier
from validator.x402.refusals import BAD_SIGNATURE, MALFORMED, PENDING, Refusal

_ASK_AGAIN_SECONDS = 1


class _Adapter(FastAPIAdapter):
    def __init__(self, scope: Scope, request: Request) -> None:
        super().__init__(Incoming(scope))
        self._sent = request

    def get_header(self, name: str) -> str | None:
        # HEAD runs a GET's handler, so it is not free. It gets no body, so it cannot pay.
        return None if self._sent.method == "HEAD" else self._sent.headers.get(name.lower())

    def get_url(self) -> str:
        return short_url(self._sent.url + self._sent.target)

    def get_user_agent(self) -> str:
        return ""  # The SDK would send a browser the paywall of another chain.


@dataclass
class Shop:
    """What all the paid requests of one middleware share."""

    app: ASGIApp
    challenger: Challenger
    verifier: MessageVerifier
    deliveries: Deliveries
    is_goods: Callable[[Answer, Scope, Request], bool]
    timeout_seconds: int
    max_body_bytes: int
    per_payment: KeyedSemaphore


@dataclass
class PaidRequest:
    shop: Shop
    server: x402HTTPResourceServer
    scope: Scope
    receive: Receive
    send: Send
    request: Request
    refuse: Callable[[Refusal | None, Mapping[str, str]], Awaitable[None]]

    async def serve(self) -> None:
        """It may raise `Refusal`, but only before it has sent anything."""
        shop, method = self.shop, self.request.method
        context = HTTPRequestContext(_Adapter(self.scope, self.request), path="/", method=method)
        if (header := context.adapter.get_header("payment-signature")) is None:
            return await self.refuse(None, _headers_of(await self._process(context)))
        self._hash = (signed := _read_payment(header)).hash
        self._is_payers = await self._check_signature(signed)
        async with AsyncExitStack() as self._turn:  # So that a handler does not run for copies.
            await self._turn.enter_async_context(shop.per_payment[self._hash])
            sale.set(current := Sale(await shop.deliveries.settle_key(self._hash)))
            self._verified = await self._process(context)
            if not self._verified.payment_payload:
                mismatch = Refusal("terms_mismatch", "the payment is not for these terms")
                return await self.refuse(current.refusal or mismatch, _headers_of(self._verified))
            if not await self._serve_again():
                self.scope.setdefault("state", {})["payment_hash"] = self._hash
                limit = shop.max_body_bytes
                await asgi.intercept(shop.app, self.scope, self.receive, self._release, limit)
        return None

    def _process(self, context: HTTPRequestContext) -> Awaitable[HTTPProcessResult]:
        return self.server.process_http_request(context)

    async def _check_signature(self, signed: SignedIntent) -> bool:
        """Whether the payer has signed this very request."""
        shop, verifier = self.shop, self.shop.verifier
        if signatures.is_signed(self.request.headers):
            body, self.receive = await asgi.read_body(self.scope, self.receive, shop.max_body_bytes)
            self.request = replace(self.request, body=body)
        try:
            signatory = await verifier.verify(self.request)
        except Malformed as error:
            raise Refusal(BAD_SIGNATURE, f"the request: {error}") from None
        except Unavailable:
            raise Refusal(PENDING, "the request's keyid cannot be resolved now") from None
        if not signatory:
            self.request = replace(self.request, body=b"")  # As for one with no signature at all.
            return False
        # Otherwise anyone who has seen the payment could sign it as their own request.
        if did_in(signatory.key_id) != signed.intent.payer and not signatures.verifies(
            signatory.key, signed.signature.value, signed.digest
        ):
            raise Refusal(BAD_SIGNATURE, "the request is not signed by its payer")
        if not await shop.deliveries.is_fresh(signatory.mark, verifier.remembered_seconds):
            raise Refusal(BAD_SIGNATURE, "the request: its signature has been presented before")
        return True

    async def _serve_again(self) -> bool:
        """False if the handler must run."""
        deliveries = self.shop.deliveries
        kept = await deliveries.kept(self._hash, self.request)
        if await deliveries.was_sent(self._hash) and not (kept and self._is_payers):
            raise refusals.replayed()
        if kept:
            await self._deliver(kept, await self._settle())
        return bool(kept)

    async def _release(self, answer: Answer) -> bool:
        """Returns whether the app may go on to its background tasks."""
        deliveries = self.shop.deliveries
        if not self.shop.is_goods(answer, self.scope, self.request):
            await answer.send(self.send)
            return False
        if await self._has_left():
            return False
        is_settled = False
        try:
            await deliveries.keep(self._hash, self.request, answer)
            receipt, is_settled = await self._settle(), True
            # Another worker may have run the handler too, and only its response is the one sold.
            await self._deliver(await deliveries.kept(self._hash, self.request) or answer, receipt)
        except Refusal as refusal:
            await self.refuse(refusal, {})
            await self._turn.aclose()
            if refusal.reason != PENDING and not is_settled:
                return False
        with suppress(Refusal):
            return (is_settled or await self._settles_later()) and await deliveries.note_settled(
                self._hash
            )
        return False

    async def _settles_later(self) -> bool:
        """The buyer comes back for the kept response, and the background tasks are still due."""
        if not await self.shop.deliveries.kept(self._hash, self.request):
            return False  # Then its handler runs again.
        deadline = time.monotonic() + self.shop.timeout_seconds
        while time.monotonic() < deadline:
            await asyncio.sleep(_ASK_AGAIN_SECONDS)
            try:
                await self._settle()
            except Refusal as refusal:
                if refusal.reason != PENDING:
                    raise
            else:
                return True
        return False

    async def _settle(self) -> dict[str, str]:
        """The headers with the receipt. Raises `Refusal`."""
        payload, terms = self._verified.payment_payload, self._verified.payment_requirements
        result = payload and terms and await self.server.process_settlement(payload, terms)
        if not result or not result.success or not result.settle_response:
            raise sale.get().refusal or refusals.pending()
        return result.headers | negotiation.format_header(result.settle_response)

    async def _deliver(self, answer: Answer, receipt: Mapping[str, str]) -> None:
        if await self._has_left():
            return  # It can come back for what it has paid for.
        if not await self.shop.deliveries.note_sent(self._hash) and not self._is_payers:
            raise refusals.replayed()
        private = with_private_cache_control(answer.headers.get("cache-control"))
        answer.add({**receipt, "cache-control": private})
        expose_to_browser(self.request, answer)
        await answer.send(self.send)

    def _has_left(self) -> Awaitable[bool]:
        return Incoming(self.scope, self.receive).is_disconnected()


def _headers_of(result: HTTPProcessResult) -> Mapping[str, str]:
    return result.response.headers if result.response else {}


def _read_payment(header: str) -> SignedIntent:
    try:
        return SignedIntent.read(read_model(PaymentPayload, read_header(header)).payload)
    except Malformed as error:
        raise Refusal(MALFORMED, f"PAYMENT-SIGNATURE: {error}") from None
