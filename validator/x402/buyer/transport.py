"""An httpx transport that pays: it verifies the challenge, and sees each payment to its end."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import httpx
from x402.http.utils import encode_payment_signature_header
from x402.schemas import PaymentRequired, PaymentRequirements

from resolvers import Unavailable
from validator.api import REJECT_REASON
from validator.mandates import Malformed
from validator.rules import Reason
from validator.rules.idempotency import REPEATS
from validator.wallet import OutcomeUnknown, PaymentState
from validator.x402 import negotiation
from validator.x402.buyer.bodies import ENCODINGS, WatchedStream, decompress, read_raw
from validator.x402.buyer.exact import is_exact
from validator.x402.buyer.proxies import EnvironmentTransport
from validator.x402.buyer.purchases import StillPayable
from validator.x402.buyer.scheme import AlreadyPaid, MandateClientScheme, PaymentDeclined, Purchase
from validator.x402.intents import read_header, read_model
from validator.x402.message_signatures import signatures
from validator.x402.message_signatures.key_ids import did_in, key_id_of
from validator.x402.message_signatures.signatures import Fields
from validator.x402.message_signatures.verifier import MessageVerifier, Signatory, SignaturePolicy
from validator.x402.refusals import PENDING, REPLAY, Refusal, rejected

_PAUSE_SECONDS = 0.5
_TRIES_ONCE_PAID = 6
_TRIES_OF_EXACT = 2


class PayingTransport(httpx.AsyncBaseTransport):
    """An httpx transport that pays when a server answers 402, and then repeats the request.

    A request's `extensions` may have `action`, `grant`, `max_price`, `idempotency_key`, and a
    `reason` for the owner. If the owner must approve, it raises `ApprovalPending` until then. If
    the merchant does not deliver, the funds are back by the time the response is returned.
    `PaymentDeclined` means that nothing was sent, and `OutcomeUnknown` that the payment may have
    settled.
    """

    def __init__(
        self,
        scheme: MandateClientScheme,
        transport: httpx.AsyncBaseTransport | None = None,
        *,
        signatures: SignaturePolicy | None = None,
        key_id: str | None = None,
        sign_query: bool = True,
        unsigned_origins: Collection[str] = (),
    ) -> None:
        """`unsigned_origins`, such as `https://shop.example`, may send unsigned challenges."""
        self._unsigned_origins = {_origin(httpx.URL(each)) for each in unsigned_origins}
        self._scheme = scheme
        self._transport = transport or EnvironmentTransport()
        self._verifier = MessageVerifier(signatures or SignaturePolicy(required=True))
        self._key_id = key_id_of(scheme.signer.did, key_id)
        self._sign_query = sign_query

    async def aclose(self) -> None:
        await self._transport.aclose()
        await self._verifier.key_ids.close()

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        await request.aread()
        if not {"br", "zstd"}.isdisjoint(request.headers.get_list("accept-encoding", True)):
            request.headers["accept-encoding"] = ENCODINGS  # Or we could not read a challenge.
        response = await self._transport.handle_async_request(request)
        is_challenge = response.status_code == 402 and "payment-required" in response.headers
        if not is_challenge or request.method == "HEAD":
            return response
        try:
            signatory = await self._verify_challenge(request, response)
            challenge = read_model(
                PaymentRequired, read_header(response.headers["payment-required"])
            )
        except (Malformed, Unavailable) as error:
            raise PaymentDeclined("the challenge", error) from None
        requirements = await self._scheme.choose(challenge)
        if signatory and not _speaks_for(signatory, requirements, request.url):
            raise PaymentDeclined("the challenge is not signed by its merchant")
        action, grant, most = map(request.extensions.get, ("action", "grant", "max_price"))
        if most is not None and (price := self._scheme.price_of(requirements)) > most:
            raise PaymentDeclined(f"the price is {price} units, over {most}")
        key = request.extensions.get("idempotency_key")
        pay = partial(
            self._scheme.pay,
            challenge,
            requirements,
            action,
            grant,
            idempotency_key=key,
            request=request,
            reason=request.extensions.get("reason"),
        )
        purchase = await pay()
        try:
            if is_exact(requirements):
                return await self._collect_exact(request, purchase)
            # Another process may have used the key at the same moment, and been first.
            return await self._collect(request, purchase, pay if key else None)
        except asyncio.CancelledError:
            self._scheme.keep(purchase)
            raise
        except OutcomeUnknown as error:
            error.idempotency_key = key
            raise

    async def _verify_challenge(
        self, request: httpx.Request, response: httpx.Response
    ) -> Signatory | None:
        headers, body = Fields.decode(response.headers.raw), await read_raw(response)
        message = signatures.Response(402, headers, body, _as_signed(request))
        if _origin(request.url) in self._unsigned_origins and signatures.is_for_others(message):
            return None
        try:
            signatures.check_digest(message)
        except Malformed:  # A proxy may have compressed it after it was signed.
            message = replace(message, body=decompress(response.headers, body))
        return await self._verifier.verify(message)

    async def _collect(
        self,
        request: httpx.Request,
        purchase: Purchase,
        find_first: Callable[[], Awaitable[Purchase]] | None = None,
    ) -> httpx.Response:
        deadline, tries = time.monotonic() + purchase.seconds, 0
        while tries < _TRIES_ONCE_PAID:
            try:
                response = await self._present(request, purchase)
            except httpx.TransportError:
                if await self._scheme.take_back(purchase):
                    raise
            else:
                if response.status_code < 400:
                    is_paid = _settlement_in(response).get("success")
                    if is_paid or not await self._scheme.take_back(purchase):
                        response.extensions = {**response.extensions, "purchase": purchase}
                        self._keep_if_cut_short(response, purchase)
                    return response
                reason = refusal.reason if (refusal := refusal_of(response)) else None
                if reason == PENDING and time.monotonic() < deadline:
                    await asyncio.sleep(_PAUSE_SECONDS)
                    continue
                if reason in REPEATS and find_first:
                    return await self._collect(request, await find_first())
                if await self._scheme.take_back(purchase):
                    response.extensions["unpaid"] = purchase
                    return response
                if reason == REPLAY and purchase.idempotency_key and _has_settled(purchase):
                    raise AlreadyPaid(purchase.payment)
                if reason == REPLAY:
                    break
            # It has settled, or may have, so the merchant owes a response.
            await asyncio.sleep(_PAUSE_SECONDS * tries)
            tries += 1
        else:
            self._scheme.keep(purchase)
        raise OutcomeUnknown(
            f"the merchant gave no goods for the payment {purchase.hash}, whose transfer"
            f" {purchase.payment.id} is {purchase.payment.state}: do not simply pay again"
        )

    async def _collect_exact(self, request: httpx.Request, purchase: Purchase) -> httpx.Response:
        """Once the merchant has seen it, only the validator's word counts as not having paid."""
        if purchase.payment.state is PaymentState.REJECTED:
            code, _, sentence = (purchase.payment.reason or "").partition(": ")
            known = (rejected(each) for each in Reason if each == code)
            said = {"refusal": next(known, Refusal(code, sentence)), "unpaid": purchase}
            return httpx.Response(402, stream=httpx.ByteStream(b""), extensions=said)
        deadline, tries, response = time.monotonic() + purchase.seconds, 0, None
        while tries < _TRIES_OF_EXACT:
            await asyncio.sleep(_PAUSE_SECONDS * tries)
            tries += 1
            try:
                response = await self._present(request, purchase)
            except httpx.TransportError:
                continue
            if response.status_code < 400:
                response.extensions = {**response.extensions, "purchase": purchase}
                self._keep_if_cut_short(response, purchase)
                return response
            refusal = refusal_of(response)
            if not refusal or refusal.reason != PENDING or time.monotonic() > deadline:
                break
            tries = 1
        if await self._scheme.take_back(purchase):
            if not response:
                raise httpx.NetworkError("the merchant has not answered, and nothing was paid")
            response.extensions["unpaid"] = purchase
            return response
        if _has_settled(purchase):
            raise AlreadyPaid(purchase.payment)
        self._scheme.keep(purchase)
        raise StillPayable(purchase, response)

    def _keep_if_cut_short(self, response: httpx.Response, purchase: Purchase) -> None:
        if isinstance(response.stream, httpx.AsyncByteStream):
            response.stream = WatchedStream(response.stream, partial(self._scheme.keep, purchase))

    async def _present(self, request: httpx.Request, purchase: Purchase) -> httpx.Response:
        # Settling takes longer than httpx waits by default.
        timeout: dict[str, Any] = dict(request.extensions.get("timeout", {}))
        timeout["read"] = timeout.get("read") and max(timeout["read"], purchase.seconds)
        paid = httpx.Request(
            request.method,
            request.url,
            headers=request.headers,
            stream=httpx.ByteStream(request.content),
            extensions={**request.extensions, "timeout": timeout},
        )
        await paid.aread()
        paid.headers["payment-signature"] = encode_payment_signature_header(purchase.payload)
        covered = [c for c in signatures.PAYMENT.full if self._sign_query or c[0] != "@query"]
        signer, now = self._scheme.signer, int(time.time())
        paid.headers.update(signatures.sign(_as_signed(paid), signer, self._key_id, covered, now))
        response = await self._transport.handle_async_request(paid)
        if response.status_code < 400:
            return response
        stream, extensions = httpx.ByteStream(body := await read_raw(response)), response.extensions
        return httpx.Response(
            response.status_code,
            headers=response.headers,
            stream=stream,
            extensions={
                **extensions,
                "refusal": _refusal_in(response, decompress(response.headers, body)),
            },
        )


def _has_settled(purchase: Purchase) -> bool:
    return purchase.payment.state is PaymentState.SETTLED


def receipt_of(response: httpx.Response) -> str | None:
    """Return a paid response's receipt, as text to save. `verify_receipt` checks it."""
    info = negotiation.info_in(_settlement_in(response).get("extensions"))
    return json.dumps(info, default=str) if "receipt" in info else None


def opening_of(response: httpx.Response) -> dict[str, Any] | None:
    """Return the secret that reveals a STARK receipt's amount and payer to whoever has it."""
    extensions = _settlement_in(response).get("extensions")
    return negotiation.info_in(extensions, negotiation.OPENING) or None


def refusal_of(response: httpx.Response) -> Refusal | None:
    """Say why a payment through `PayingTransport` was refused, with `reason` and `message`."""
    refusal: Refusal | None = response.extensions.get("refusal")
    return refusal


def _refusal_in(response: httpx.Response, body: bytes) -> Refusal | None:
    """Our middleware says it in the body, and the SDK's own in one of two headers."""
    said: Any = None
    with suppress(ValueError, RecursionError):
        said = json.loads(body)
    # A handler's own error may have the same members, but neither our header nor our status.
    if isinstance(said, dict) and REJECT_REASON not in response.headers:
        named = Refusal(str(said.get("error")), "")
        said = None if named.token or named.status != response.status_code else said
    settlement, challenge = _settlement_in(response), _header(response, "payment-required")
    for reason, message in (
        (said.get("error"), said.get("message")) if isinstance(said, dict) else (None, None),
        (settlement.get("errorReason"), settlement.get("errorMessage")),
        (challenge.get("error"), None),
    ):
        if isinstance(reason, str):
            return Refusal(reason[:200], message[:500] if isinstance(message, str) else "")
    return None


def _settlement_in(response: httpx.Response) -> dict[str, Any]:
    return _header(response, "payment-response")


def _header(response: httpx.Response, name: str) -> dict[str, Any]:
    try:
        return read_header(response.headers.get(name, ""))
    except Malformed:
        return {}


def _origin(url: httpx.URL) -> tuple[str, bytes]:
    return url.scheme, url.netloc


def _as_signed(request: httpx.Request) -> signatures.Request:
    url = request.url
    return signatures.Request(
        request.method,
        f"{url.scheme}://{request.headers.get('host', url.netloc.decode())}",
        url.raw_path.decode("latin-1"),
        Fields.decode(request.headers.raw),
        request.content,
    )


def _speaks_for(signatory: Signatory, requirements: PaymentRequirements, url: httpx.URL) -> bool:
    """A key of the merchant's DID, or one that is published on the host that was asked."""
    if did := did_in(signatory.key_id):
        return bool(did == requirements.extra.get("merchant"))
    return httpx.URL(signatory.key_id).netloc == url.netloc
