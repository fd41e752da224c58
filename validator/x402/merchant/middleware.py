"""Charging for routes of an ASGI app: the SDK's resource server, with what the drafts add."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import httpx
from starlette.requests import ClientDisconnect
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from x402 import x402ResourceServer
from x402.http import PaymentOption, RouteConfig, x402HTTPResourceServer

from resolvers.concurrency import KeyedSemaphore, SingleFlight
from validator.mandates import Malformed
from validator.wallet import Signer, ValidatorError
from validator.x402 import asgi
from validator.x402.asgi import Answer
from validator.x402.intents import SCHEME
from validator.x402.merchant.challenges import Challenger
from validator.x402.merchant.deliveries import Deliveries
from validator.x402.merchant.facilitator_client import FacilitatorClient
from validator.x402.merchant.inner_app import InnerApp
from validator.x402.merchant.prices import Price, PriceList
from validator.x402.merchant.request_prices import has_parent_segment, prices_of
from validator.x402.merchant.scheme import MandateServerScheme
from validator.x402.merchant.selling import PaidRequest, Shop
from validator.x402.merchant.shared_store import FileStore, MemoryStore, SharedStore
from validator.x402.message_signatures.key_ids import key_id_of
from validator.x402.message_signatures.signatures import Request
from validator.x402.message_signatures.verifier import MessageVerifier, SignaturePolicy
from validator.x402.refusals import UNAVAILABLE, Refusal

log = logging.getLogger(__name__)

_START_UP_SECONDS = 2


class PaymentMiddleware:
    """ASGI middleware that charges for the routes in `prices`, such as `{"GET /a/*": "0.50"}`.

    A handler runs once its payment is reserved, and finds the payment's hash in
    `request.state.payment_hash`. Its response is held until the payment has settled. If the
    response's status is 400 or more, nothing is charged.
    """

    def __init__(
        self,
        app: ASGIApp,
        *,
        validator: str,
        key: Signer,
        prices: Mapping[str, Price],
        signatures: SignaturePolicy | None = None,
        key_id: str | None = None,
        public_url: str | None = None,
        ca_file: Path | None = None,
        timeout_seconds: int = 120,
        max_body_bytes: int = 32 * 1024 * 1024,
        dollar: str | None = None,
        shared_store: SharedStore | Path | str | None = None,
        keep_seconds: int = 3600,
        max_kept_bytes: int = 4 * 1024 * 1024,
    ) -> None:
        self._app, self._inner = app, InnerApp(app)
        self._fault: Malformed | None = None
        self._opening: SingleFlight[None] = SingleFlight()
        self._opened: tuple[str, x402ResourceServer] | None = None
        """The merchant's party, and the SDK's server."""
        try:
            _require_counts(1, timeout_seconds=timeout_seconds, max_body_bytes=max_body_bytes)
            _require_counts(0, keep_seconds=keep_seconds, max_kept_bytes=max_kept_bytes)
            self._prices, self._public_url = PriceList(prices, dollar), _parse_url(public_url)
            self._facilitator = FacilitatorClient(validator, key, ca_file)
            self._scheme = MandateServerScheme(key.did, dollar=dollar)
            if isinstance(shared_store, Path | str):
                shared_store = FileStore(Path(shared_store))
            store = MemoryStore() if shared_store is None else shared_store
            self._shop = Shop(
                app=app,
                challenger=Challenger(key, key_id_of(key.did, key_id)),
                verifier=MessageVerifier(signatures or SignaturePolicy()),
                deliveries=Deliveries(store, key.did, keep_seconds, max_kept_bytes),
                is_goods=self._is_goods,
                timeout_seconds=timeout_seconds,
                max_body_bytes=max_body_bytes,
                per_payment=KeyedSemaphore(1),
            )
        except Malformed as error:
            # Uvicorn would take an exception here for an app with no lifespan, and start it.
            if not self._inner.is_built_late:
                raise
            self._fault = error

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._live(scope, receive, send)
        if self._fault:
            raise self._fault
        if scope["type"] == "http" and has_parent_segment(scope["path"]):
            return await PlainTextResponse("a path may not have `..`", 400)(scope, receive, send)
        if scope["type"] not in ("http", "websocket") or not (prices := self._prices_of(scope)):
            return await self._app(scope, receive, send)
        if scope["type"] == "websocket":
            return await send({"type": "websocket.close", "code": 1008})
        request = asgi.request_in(scope, self._public_url)
        if request.method == "OPTIONS" and request.headers.get("access-control-request-method"):
            # A preflight can carry no payment, so it gets the app's CORS rules and no handler.
            return await self._inner.with_its_cors(Response(None, 204))(scope, receive, send)

        async def refuse(refusal: Refusal | None, headers: Mapping[str, str]) -> None:
            answer = self._shop.challenger.refuse(request, refusal, headers)
            await self._inner.with_its_cors(answer)(scope, receive, send)

        try:
            with suppress(ClientDisconnect):
                server = await self._server_for(prices)
                await PaidRequest(self._shop, server, scope, receive, send, request, refuse).serve()
        except Refusal as refusal:
            await refuse(refusal, {})
        return None

    async def _live(self, scope: Scope, receive: Receive, send: Send) -> None:
        """A serverless host starts and stops one app many times."""
        unread: list[Message] = [await receive()]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        try:
            await self._check_at_start()
        except Malformed as error:
            await send(
                {"type": "lifespan.startup.failed", "message": f"PaymentMiddleware: {error}"}
            )
            raise
        try:
            await self._app(scope, replay, send)
        finally:
            await self._facilitator.disconnect()
            await self._shop.verifier.key_ids.disconnect()

    async def _check_at_start(self) -> None:
        if self._fault:
            raise self._fault
        if self._opened:
            return
        for route, _ in self._prices.routes:
            if self._inner.lacks(route):
                log.warning("the priced route %r matches none of the app's routes", route.text)
        with suppress(Refusal, TimeoutError):  # The first paid request tries again.
            await asyncio.wait_for(self._open(), _START_UP_SECONDS)
            for route, price in self._prices.routes:
                try:
                    self._scheme.parse_price(price, self._shop.challenger.network)
                except Malformed as error:
                    self._fault = Malformed(f"the price of {route.text}: {error}")
                    raise self._fault from None

    def _prices_of(self, scope: Scope) -> list[Price]:
        return prices_of(scope, self._prices, self._inner)

    async def _server_for(self, prices: Sequence[Price]) -> x402HTTPResourceServer:
        if not self._opened:
            await self._opening.run("", self._open)
        if not self._opened:
            raise RuntimeError("the facilitator was opened, and is not")
        (party, server), network = self._opened, self._shop.challenger.network
        try:
            amounts = [self._scheme.parse_price(each, network) for each in prices]
        except Malformed as error:
            log.error("cannot charge %r: %s", prices, error)
            raise Refusal(UNAVAILABLE, "the merchant has a price that cannot be paid") from None
        units = max(amounts, key=lambda each: int(each.amount))
        option = PaymentOption(SCHEME, party, units, network, self._shop.timeout_seconds)
        return x402HTTPResourceServer(server, RouteConfig(option))

    async def _open(self) -> None:
        try:
            network, party = await self._facilitator.open()
        except ValidatorError as error:
            log.error("cannot take payments: %s", error)
            raise Refusal(UNAVAILABLE, "the merchant cannot use its facilitator now") from None
        server = x402ResourceServer(self._facilitator).register(network, self._scheme)
        server.initialize()
        self._shop.challenger.network = network
        self._shop.challenger.receipt_formats = self._scheme.receipt_formats
        self._opened = party, server

    def _is_goods(self, answer: Answer, scope: Scope, request: Request) -> bool:
        """Whether to charge for it. A redirect to another priced route would be charged twice."""
        has_done_its_work = answer.status == 303 and request.method != "GET"
        if answer.status not in (301, 302, 303, 307, 308) or has_done_its_work:
            return answer.status < 400 and answer.status != 304
        try:
            url = httpx.URL(request.url + request.target)
            target = url.join(answer.headers.get("location") or "")
        except httpx.InvalidURL:
            return True
        # Behind a proxy, the app may know its own scheme, host or prefix otherwise than we do.
        own = {url.netloc.decode(), (request.headers.get("host") or "").lower()}
        mount = unquote(url.raw_path.partition(b"?")[0]).removesuffix(asgi.route_path(scope))
        follows_with = "GET" if answer.status < 307 and request.method == "POST" else request.method
        root = mount if f"{target.path}/".startswith(f"{mount}/") else scope.get("root_path", "")
        following: Scope = {
            "method": follows_with,
            "path": target.path,
            "root_path": root,
            "headers": [],
        }
        return not (target.netloc.decode() in own and self._prices_of(following))


def _require_counts(least: int, **settings: object) -> None:
    for name, value in settings.items():
        if type(value) is not int or value < least:
            raise Malformed(f"{name} is a whole number of at least {least}")


def _parse_url(text: str | None) -> httpx.URL | None:
    with suppress(httpx.InvalidURL):
        url = httpx.URL(text) if text else None
        if not url or (url.scheme in ("http", "https") and url.host and not url.query):
            return url
    raise Malformed("public_url is a URL such as https://shop.example or https://shop.example/api")
