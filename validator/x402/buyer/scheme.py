"""An agent's plug-in for the x402 SDK: it signs an intent, and locks the funds for it."""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from typing import Any

import httpx
from cachetools import LRUCache, TTLCache
from x402.http.utils import encode_payment_signature_header
from x402.schemas import PaymentPayload, PaymentRequired, PaymentRequirements
from x402.schemas.hooks import (
    PaymentCreatedContext,
    PaymentResponseContext,
    RecoveredResponseResult,
)

from validator.ledger import LedgerError
from validator.mandates import Malformed
from validator.mandates.actions import action_ref
from validator.mandates.canonical import canonical, in_nfc
from validator.mandates.idempotency import key_hash, parse_idempotency_key, summarize_request
from validator.mandates.meta import GRANT, REQUEST, X402_PAYMENT
from validator.mandates.statements import nonce_digest
from validator.mandates.times import SECOND
from validator.wallet import (
    GrantChain,
    Mandate,
    OutcomeUnknown,
    Payment,
    PaymentState,
    ValidatorClient,
    ValidatorError,
    Wallet,
    WalletError,
)
from validator.x402 import negotiation
from validator.x402.buyer.exact import ExactPayer, is_exact
from validator.x402.buyer.purchases import MAX_LOCK_SECONDS, AlreadyPaid, PaymentDeclined, Purchase
from validator.x402.intents import (
    MAX_HEADER_BYTES,
    SCHEME,
    SignedIntent,
    Terms,
    on_the_wire,
    read_model,
    short_url,
)
from validator.x402.receipts import CLASSICAL
from validator.x402.refusals import PENDING, REPLAY

__all__ = ["MAX_LOCK_SECONDS", "AlreadyPaid", "MandateClientScheme", "PaymentDeclined", "Purchase"]

_OUTCOME_SECONDS = 60


@dataclass(frozen=True)
class _Order:
    """What is being bought, with the terms that have been checked."""

    challenge: PaymentRequired
    requirements: PaymentRequirements
    terms: Terms
    action_ref: bytes | None
    idempotency_key: str | None
    request: httpx.Request | None

    @property
    def seconds(self) -> int:
        return min(self.terms.maxTimeoutSeconds, MAX_LOCK_SECONDS)

    @property
    def resource(self) -> str:
        named = self.challenge.resource
        return str(in_nfc(self.terms.extra.resource or (named.url if named else "")))

    def summary(self, key: str) -> str:
        """Of the request that it pays for."""
        if request := self.request:
            return summarize_request(key, request.method, str(request.url), request.content)
        return summarize_request(key, "", self.resource, b"")

    @property
    def subject(self) -> str:
        return f"{self.requirements.model_dump_json()} {self.action_ref!r} {self.summary('')}"


class MandateClientScheme:
    """Pays x402 challenges from `wallet`, under `mandate`.

    Give it to `PayingTransport`, or to the x402 SDK's `x402Client.register`. For each payment it
    signs the cart or the sub-grant that the mandate needs. `max_price` is in smallest units, and
    `merchants` are the only DIDs that it pays. Through `PayingTransport` it also pays by the
    `exact` scheme, for which `merchants` may name parties.
    """

    scheme = SCHEME

    def __init__(
        self,
        validator: ValidatorClient,
        wallet: Wallet,
        mandate: Mandate,
        *,
        max_price: int | None = None,
        merchants: Collection[str] | None = None,
        receipt_format: str = CLASSICAL,
        require_format: bool = False,
    ) -> None:
        self.signer = validator.signer
        self.scheme_hooks = {
            "after_payment_creation": self._fill_payload,
            "on_payment_response": self._follow_up,
        }
        self._validator, self._wallet, self._mandate = validator, wallet, mandate
        self._max_price, self._merchants = max_price, merchants
        self._receipt_format, self._require_format = receipt_format, require_format
        self._network: str | None = None
        self._parties: LRUCache[str, str] = LRUCache(1024)
        self._presented: TTLCache[str, Purchase] = TTLCache(10_000, MAX_LOCK_SECONDS)
        self._undecided: LRUCache[str, list[Purchase]] = LRUCache(10_000)
        self._exact = ExactPayer(validator, wallet, mandate, merchants, self._party_of)

    async def choose(self, challenge: PaymentRequired) -> PaymentRequirements:
        """Pick the first of a challenge's offers that this buyer would pay.

        It prefers the `mandate` scheme, whose payments can be taken back.
        """
        ours, declined = [each for each in challenge.accepts if each.scheme == SCHEME], None
        for requirements in (*ours, *filter(is_exact, challenge.accepts)):
            try:
                await (self._check_exact if is_exact(requirements) else self._check)(requirements)
                return requirements
            except PaymentDeclined as error:
                declined = declined if ours and is_exact(requirements) else error
        raise declined or PaymentDeclined(
            f"the merchant does not take the scheme {SCHEME}, nor exact on Canton"
        )

    def price_of(self, requirements: PaymentRequirements) -> int:
        """The price, in the wallet's units, of an offer that `choose` has picked."""
        if is_exact(requirements):
            return self._exact.price_of(requirements)
        return int(requirements.amount)

    async def pay(
        self,
        challenge: PaymentRequired,
        requirements: PaymentRequirements,
        action: Mapping[str, Any] | None = None,
        grant: GrantChain | None = None,
        *,
        idempotency_key: str | None = None,
        request: httpx.Request | None = None,
        reason: str | None = None,
    ) -> Purchase:
        """Submit the transfer, which the certifier holds. The receipt gets `action`'s digest.

        With an `idempotency_key` that has been used, it gives the first purchase and pays nothing.
        The method, URL and body of `request` are then among the terms that must be the same.
        The owner is shown `reason` if the payment needs approval.
        """
        key = None if idempotency_key is None else parse_idempotency_key(idempotency_key)
        if is_exact(requirements):
            return await self._pay_exact(challenge, requirements, grant, key, request, reason)
        terms = await self._check(requirements)
        try:
            digest = None if action is None else action_ref(in_nfc(dict(action)))
        except Malformed as error:
            raise PaymentDeclined(f"the action: {error}") from None
        order, meta = _Order(challenge, requirements, terms, digest, key, request), {}
        if key:
            summary = meta[REQUEST] = order.summary(key)
            first = await self._wallet.find_payment(key, terms.payTo, terms.amount, request=summary)
            if first:
                return self._repeat(order, first)
        elif undecided := await self._resume(order.subject):
            return undecided
        now, lasting = self._wallet.now(), timedelta(seconds=order.seconds)
        mandate = await self._validator.prepare(
            replace(self._mandate, grant=grant or self._mandate.grant),
            terms.extra.merchant,
            terms.amount,
            now + 2 * lasting,  # So that the transfer's own deadline comes first.
            reason=reason,
            instrument=self._wallet.registry.instrument,
        )
        cited = mandate.grant.leaf.hash if mandate.grant else None
        payload, hash = self._payload(order, int(now.timestamp()), cited)
        payment = await self._wallet.pay(
            terms.payTo,
            terms.amount,
            mandate,
            expires_at=now + lasting,
            meta=meta | {X402_PAYMENT: hash},
            idempotency_key=key,
        )
        if payment.is_repeat:
            return self._repeat(order, payment)
        return Purchase(
            payload, hash, payment, order.subject, now + lasting, order.seconds, False, key
        )

    async def _pay_exact(
        self,
        challenge: PaymentRequired,
        requirements: PaymentRequirements,
        grant: GrantChain | None,
        key: str | None,
        request: httpx.Request | None,
        reason: str | None,
    ) -> Purchase:
        await self._check_exact(requirements)
        named = challenge.resource.url if challenge.resource else ""
        asked = (request.method, str(request.url), request.content) if request else ("", named, b"")
        # Not the terms, which name no resource and may have a new memo in each challenge.
        subject = summarize_request("", *asked)
        if not key and (undecided := await self._resume(subject)):
            return undecided
        mandate = replace(self._mandate, grant=grant or self._mandate.grant)
        summary = key and summarize_request(key, *asked)
        return await self._exact.pay(
            challenge, requirements, mandate, subject, key, summary, reason
        )

    def _payload(
        self, order: _Order, issued_at: int, grant: str | None
    ) -> tuple[PaymentPayload, str]:
        """The payload and its hash. With an idempotency key, equal inputs give one intent."""
        nonce, challenge = None, order.challenge
        if order.idempotency_key:
            # The nonce salts a STARK receipt, so it must not follow from a key that can be guessed.
            digest = nonce_digest(key_hash(self._wallet.party, order.idempotency_key))
            nonce = sha256(self.signer.sign(digest)).hexdigest()
        signed = SignedIntent.make(
            self.signer,
            order.requirements,
            order.resource,
            issued_at,
            order.action_ref,
            grant,
            self._receipt_format if self._require_format else None,
            nonce,
        )
        payload = PaymentPayload(
            payload=signed.payload,
            accepted=order.requirements,
            resource=challenge.resource
            and challenge.resource.model_copy(update={"url": short_url(challenge.resource.url)}),
            extensions=negotiation.ask_for(
                self._receipt_format, self._require_format, challenge.extensions or {}
            ),
        )
        if len(encode_payment_signature_header(payload)) > MAX_HEADER_BYTES:
            raise PaymentDeclined("the URL or the terms are too long for a payment's header")
        return payload, signed.hash

    def _repeat(self, order: _Order, first: Payment) -> Purchase:
        """The first purchase, made again from its transfer so that it can be presented."""
        if transfer := first.transfer:
            deadline = transfer.execute_before // SECOND
            payload, hash = self._payload(order, deadline - order.seconds, transfer.meta.get(GRANT))
            if hash == transfer.meta.get(X402_PAYMENT):
                ends, key = datetime.fromtimestamp(deadline, UTC), order.idempotency_key
                return Purchase(payload, hash, first, order.subject, ends, order.seconds, True, key)
        if first.state is PaymentState.SETTLED:
            raise AlreadyPaid(first)
        if first.state in (PaymentState.REJECTED, PaymentState.RETURNED):
            raise PaymentDeclined(f"the first payment with this idempotency key was {first.state}")
        raise OutcomeUnknown(
            f"the transfer {first.id} has this idempotency key and is under way, but it was made"
            " for another action or challenge, so this call cannot present it"
        )

    def keep(self, purchase: Purchase) -> None:
        """Remember a purchase whose outcome is unknown.

        The next request for the same thing presents this payment again.
        """
        if not purchase.idempotency_key:  # Otherwise its key finds it.
            self._undecided.setdefault(purchase.subject, []).append(purchase)

    async def _resume(self, subject: str) -> Purchase | None:
        while kept := self._undecided.get(subject):
            purchase = kept.pop()
            if self._wallet.now() < purchase.expires_at or not await self.take_back(purchase):
                return replace(purchase, is_resumed=True)
        return None

    async def take_back(self, purchase: Purchase) -> bool:
        """Withdraw a purchase's payment unless it has settled, and say if the funds are back."""
        payment = purchase.payment
        if is_exact(purchase.payload.accepted):  # A signature cannot be withdrawn, only outlived.
            with suppress(ValidatorError):
                await payment.refresh()
            return payment.state in (PaymentState.RETURNED, PaymentState.REJECTED)
        with suppress(WalletError, LedgerError, ValidatorError):
            await self._wallet.withdraw(payment.contract_id)
        with suppress(TimeoutError, LedgerError):
            await asyncio.wait_for(payment.outcome(), _OUTCOME_SECONDS)
        return payment.state in (PaymentState.RETURNED, PaymentState.REJECTED)

    async def _check(self, requirements: PaymentRequirements) -> Terms:
        try:
            canonical(written := on_the_wire(requirements))
            terms = read_model(Terms, written)
        except Malformed as error:
            raise PaymentDeclined("the merchant's terms", error) from None
        ours, merchant = self._wallet.registry.instrument, terms.extra.merchant
        asked = terms.network, terms.extra.instrumentId.instrument, terms.asset
        if asked != (await self._chain(), ours, ours.id):
            raise PaymentDeclined(f"the merchant does not take {ours} on {self._network}")
        self._check_price(terms.amount)
        if self._merchants is not None and merchant not in self._merchants:
            raise PaymentDeclined("it is not one of the merchants that may be paid", merchant)
        if await self._party_of(merchant) != terms.payTo:
            raise PaymentDeclined("payTo is not the party of the merchant", merchant)
        return terms

    async def _check_exact(self, requirements: PaymentRequirements) -> None:
        await self._exact.check(requirements, await self._chain())
        self._check_price(self.price_of(requirements))
        if self._require_format:
            raise PaymentDeclined("a receipt is required, and the scheme exact gives none")

    def _check_price(self, price: int) -> None:
        if self._max_price is not None and price > self._max_price:
            raise PaymentDeclined(f"the price is {price} units, over {self._max_price}")

    async def _chain(self) -> str:
        self._network = self._network or (await self._validator.registry()).chain
        return self._network

    async def _party_of(self, merchant: str) -> str | None:
        if merchant not in self._parties:
            try:
                self._parties[merchant] = await self._validator.party_of(merchant)
            except ValidatorError as error:
                if error.status != 404:
                    raise
                return None
        return self._parties[merchant]

    def create_payment_payload(self, requirements: PaymentRequirements) -> dict[str, Any]:
        """The x402 SDK calls this without awaiting it, so a later hook makes the payment."""
        return {}

    async def _fill_payload(self, context: PaymentCreatedContext) -> None:
        challenge, terms = context.payment_required, context.selected_requirements
        payload = context.payment_payload
        if not (
            isinstance(challenge, PaymentRequired)
            and isinstance(terms, PaymentRequirements)
            and isinstance(payload, PaymentPayload)
        ):
            raise PaymentDeclined("the scheme is for version 2 of x402")
        purchase = await self.pay(challenge, terms)
        payload.payload = purchase.payload.payload
        payload.extensions = (payload.extensions or {}) | (purchase.payload.extensions or {})
        self._presented[payload.payload["signature"]] = purchase

    async def _follow_up(self, context: PaymentResponseContext) -> RecoveredResponseResult | None:
        purchase = self._presented.pop(context.payment_payload.payload["signature"], None)
        answer, challenge = context.settle_response, context.payment_required
        if not purchase or (answer and answer.success):
            return None
        reason = answer.error_reason if answer else challenge and challenge.error
        if reason == REPLAY or (reason != PENDING and await self.take_back(purchase)):
            return None
        self.keep(purchase)
        return RecoveredResponseResult()
