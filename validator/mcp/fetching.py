"""Fetching a URL from a host that is allowed, and paying for it if it asks."""

import asyncio
import base64
import codecs
from collections.abc import Sequence
from contextlib import aclosing, suppress
from importlib.metadata import version
from pathlib import Path

import httpx

from resolvers import ResolverSettings
from resolvers.network import tls_context
from resolvers.settings import is_loopback
from validator.ledger.http import origin_of
from validator.mandates.idempotency import parse_idempotency_key, summarize_request
from validator.mandates.meta import X402_PAYMENT
from validator.mcp import arguments
from validator.mcp.grants import Grants
from validator.mcp.journal import Journal
from validator.mcp.refusals import (
    MERCHANT_REFUSED,
    REPEAT,
    Json,
    Refused,
    Undecided,
    Unpaid,
    require_not_unpaid,
)
from validator.rules import Reason
from validator.wallet import (
    IdempotencyConflict,
    Mandate,
    OutcomeUnknown,
    Payment,
    PaymentState,
    ValidatorClient,
    ValidatorError,
    Wallet,
    to_units,
)
from validator.x402.buyer.bodies import ENCODINGS, decompress
from validator.x402.buyer.proxies import EnvironmentTransport
from validator.x402.buyer.purchases import StillPayable
from validator.x402.buyer.scheme import AlreadyPaid, MandateClientScheme, PaymentDeclined, Purchase
from validator.x402.buyer.transport import PayingTransport, receipt_of, refusal_of
from validator.x402.message_signatures.verifier import SignaturePolicy
from validator.x402.refusals import Refusal, rejected

MAX_BODY_BYTES = 256 * 1024

_FETCH_SECONDS = 300
_HEADERS = {
    "user-agent": f"canton-mandate/{version('canton-mandate')}",
    "accept": "*/*",
    "accept-encoding": ENCODINGS,
}


class Fetcher:
    def __init__(
        self,
        validator: ValidatorClient,
        wallet: Wallet,
        mandate: Mandate,
        grants: Grants,
        journal: Journal,
        origins: Sequence[str],
        unsigned_origins: Sequence[str],
        ca_file: Path | None,
    ) -> None:
        self._validator, self._wallet, self._grants = validator, wallet, grants
        self._journal, self._origins = journal, origins
        names = {httpx.URL(each).raw_host.decode() for each in self._origins}
        hosts = [
            {"name": name, "allow_private": is_loopback(name), "ca_file": ca_file}
            for name in names
            if ":" not in name
        ]
        self._scheme = MandateClientScheme(validator, wallet, mandate)
        # With no client around it, which could fail over a paid response's `Location`.
        self._transport = PayingTransport(
            self._scheme,
            EnvironmentTransport(tls_context(ca_file)),
            signatures=SignaturePolicy(required=True, resolvers=ResolverSettings(hosts=hosts)),
            unsigned_origins=unsigned_origins,
        )

    async def close(self) -> None:
        await self._transport.aclose()

    async def fetch(self, asked: arguments.FetchPaidUrl) -> Json:
        if origin_of(asked.url) not in self._origins:
            raise Refused("host_not_allowed", "that host is not one that may be fetched")
        key = parse_idempotency_key(asked.idempotency_key)
        # A restart forgets the sub-grants, and a payment that has been made needs none.
        is_paid = not self._grants.knows(asked.grant_hash) and await self._wallet.first_payment(key)
        grant = self._grants.named(None if is_paid else asked.grant_hash)
        terms = {"grant": grant, "max_price": asked.max_price, "idempotency_key": key}
        terms |= {"reason": asked.reason}
        request = httpx.Request(
            asked.method,
            asked.url,
            json=asked.json_body,
            headers=_HEADERS,
            extensions=terms | {"action": asked.action, "timeout": httpx.Timeout(30).as_dict()},
        )
        try:
            async with asyncio.timeout(_FETCH_SECONDS):
                response = await self._transport.handle_async_request(request)
        except TimeoutError:
            raise OutcomeUnknown("the merchant has not answered in time") from None
        except StillPayable as error:
            self._note(error.purchase, asked.url)
            claimed = refusal_of(error.response) if error.response else None
            said = f"{claimed.reason}: {claimed.message}" if claimed else None
            raise Undecided(error, said) from None
        except AlreadyPaid as error:
            earlier = self._earlier_purchase(error.payment)
            hash, amount = earlier["payment_hash"], earlier["paid"]
            self._journal.note(error.payment.id, to=asked.url, amount=amount, payment_hash=hash)
            return earlier
        except httpx.HTTPError as error:  # Its text may quote what the merchant has sent.
            cause = f"nothing was paid by this call: the fetch failed ({type(error).__name__})"
            raise Refused("unavailable", cause, str(error)[:500] or None) from None
        except (IdempotencyConflict, PaymentDeclined) as error:
            # The merchant may have changed its terms since this very call was first made.
            first = await self._wallet.first_payment(key)
            summary = summarize_request(key, request.method, str(request.url), request.content)
            if first and first.transfer and first.transfer.terms.request == summary:
                return self._earlier_purchase(first)
            if isinstance(error, PaymentDeclined) and error.quoted:
                cause = f"nothing was paid. See merchant_said for: {error.cause}"
                raise Refused("declined", cause, error.quoted[:500]) from None
            raise
        fetched, is_broken = await _read(response)
        if unpaid := response.extensions.get("unpaid"):
            self._note(unpaid, asked.url)
            await self._explain(unpaid.payment, refusal_of(response))
        if paid := response.extensions.get("purchase"):
            fetched |= {"paid": self._price(paid), "payment_hash": paid.hash}
            fetched["payment_id"] = paid.payment.id
            if paid.is_resumed:
                fetched["note"] = REPEAT
            self._note(paid, asked.url, receipt := receipt_of(response))
            if receipt:
                fetched["receipt"] = paid.hash
            if is_broken:
                raise OutcomeUnknown("it is paid for, and the response broke off on its way")
        return fetched

    def _price(self, purchase: Purchase) -> str:
        return str(self._scheme.price_of(purchase.payload.accepted))

    def _note(self, purchase: Purchase, url: str, receipt: str | None = None) -> None:
        amount, id = self._price(purchase), purchase.payment.id
        self._journal.note(id, to=url, amount=amount, payment_hash=purchase.hash, receipt=receipt)

    async def _explain(self, payment: Payment, claimed: Refusal | None) -> None:
        """Raises `Unpaid`, unless the response is only the merchant's own error."""
        code = payment.reason_code
        if not code and claimed:  # We may have withdrawn it before its rejection was sent.
            with suppress(ValidatorError):
                code = (await self._validator.verdict(payment.id)).reason
        if reason := next((each for each in Reason if each == code), None):
            raise Unpaid(rejected(reason).reason, reason.sentence)
        if claimed:
            said = f"{claimed.reason}: {claimed.message}"
            raise Unpaid(MERCHANT_REFUSED, "the merchant did not take the payment", said)

    def _earlier_purchase(self, payment: Payment) -> Json:
        require_not_unpaid(payment)
        if payment.state is not PaymentState.SETTLED or not payment.transfer:
            raise OutcomeUnknown(f"an earlier call made the transfer {payment.id}, which is held")
        return {
            "state": payment.state,
            "paid": str(to_units(payment.transfer.amount, self._wallet.registry.decimals)),
            "payment_hash": payment.transfer.meta.get(X402_PAYMENT),
            "payment_id": payment.id,
            "note": f"{REPEAT} The merchant no longer has the response.",
        }


async def _read(response: httpx.Response) -> tuple[Json, bool]:
    """As much as comes, and whether the connection broke before its end or our limit."""
    body, is_whole = bytearray(), False
    with suppress(httpx.HTTPError, TimeoutError):
        async with asyncio.timeout(_FETCH_SECONDS), aclosing(response):
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    break
            else:
                is_whole = True
    is_broken = not is_whole and len(body) <= MAX_BODY_BYTES
    content = decompress(response.headers, bytes(body), MAX_BODY_BYTES + 1)
    is_whole, content = is_whole and len(content) <= MAX_BODY_BYTES, content[:MAX_BODY_BYTES]
    read: Json = {"status": response.status_code, "is_whole": is_whole}
    read |= {name: response.headers.get(name) for name in ("content-type", "location")}
    for encoding in filter(None, [response.charset_encoding, "utf-8-sig"]):
        with suppress(LookupError, ValueError):
            b"a".decode(encoding, "ignore")  # Python has codecs that are not for text, too.
            # Incrementally, since the cut may fall within a character.
            text = codecs.getincrementaldecoder(encoding)().decode(content, final=is_whole)
            return read | {"body": text.encode().decode()}, is_broken
    return read | {"body_base64": base64.b64encode(content).decode()}, is_broken
