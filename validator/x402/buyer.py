"""An agent's plug-in for the x402 SDK: it signs an intent, and locks the funds for it."""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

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
from validator.mandates.meta import X402_PAYMENT
from validator.wallet import (
    GrantChain,
    Mandate,
    Payment,
    PaymentState,
    ValidatorClient,
    ValidatorError,
    Wallet,
    WalletError,
)
from validator.x402 import negotiation
from validator.x402.intents import (
    MAX_HEADER_BYTES,
    SCHEME,
    SignedIntent,
    Terms,
    on_the_wire,
    read_model,
)
from validator.x402.receipts import CLASSICAL
from validator.x402.refusals import PENDING, REPLAY

MAX_LOCK_SECONDS = 600
"""However long a merchant asks for."""

_OUTCOME_SECONDS = 60


class PaymentDeclined(WalletError):
    """The agent's side would not pay this challenge. Nothing was sent."""


@dataclass(frozen=True)
class Purchase:
    payload: PaymentPayload
    """What is presented to the merchant."""
    hash: str
    payment: Payment
    subject: str
    """The same for two purchases of which either would do."""
    expires_at: datetime
    seconds: int
    """For how long its funds are locked."""
    is_resumed: bool = False


class MandateClientScheme:
    """Pays from `wallet` under `mandate`, for `PayingTransport` or `x402Client.register`.

    For each payment it signs a cart under an intent, and a sub-grant of a standing grant.
    `max_price` is in units, and `merchants`
    are the only DIDs that it pays.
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

    async def choose(self, challenge: PaymentRequired) -> PaymentRequirements:
        """The first of its terms that we would pay."""
        declined = PaymentDeclined(f"the merchant does not take the scheme {SCHEME}")
        for requirements in (each for each in challenge.accepts if each.scheme == SCHEME):
            try:
                await self._check(requirements)
                return requirements
            except PaymentDeclined as error:
                declined = error
        raise declined

    async def pay(
        self,
        challenge: PaymentRequired,
        requirements: PaymentRequirements,
        action: Mapping[str, Any] | None = None,
        grant: GrantChain | None = None,
    ) -> Purchase:
        """Submit the transfer, which the certifier holds. The receipt gets `action`'s digest."""
        terms = await self._check(requirements)
        try:
            digest = None if action is None else action_ref(in_nfc(dict(action)))
        except Malformed as error:
            raise PaymentDeclined(f"the action: {error}") from None
        subject = f"{requirements.model_dump_json()} {digest!r}"
        if undecided := await self._resume(subject):
            return undecided

        now, seconds = self._wallet.now(), min(terms.maxTimeoutSeconds, MAX_LOCK_SECONDS)
        lasting, mandate = timedelta(seconds=seconds), self._mandate
        mandate = await self._validator.prepare(
            replace(mandate, grant=grant or mandate.grant),
            terms.extra.merchant,
            terms.amount,
            now + 2 * lasting,  # So that the transfer's own deadline comes first.
        )
        cited = mandate.grant.leaf.hash if mandate.grant else None
        resource = terms.extra.resource or (challenge.resource.url if challenge.resource else "")
        required = self._receipt_format if self._require_format else None
        signed = SignedIntent.make(
            self.signer,
            requirements,
            in_nfc(resource),
            int(now.timestamp()),
            digest,
            cited,
            required,
        )
        payload = PaymentPayload(
            payload=signed.payload,
            accepted=requirements,
            resource=challenge.resource,
            extensions=negotiation.ask_for(
                self._receipt_format, self._require_format, challenge.extensions or {}
            ),
        )
        if len(encode_payment_signature_header(payload)) > MAX_HEADER_BYTES:
            raise PaymentDeclined("the URL or the terms are too long for a payment's header")
        payment = await self._wallet.pay(
            terms.payTo, terms.amount, mandate, expires_in=lasting, meta={X402_PAYMENT: signed.hash}
        )
        return Purchase(payload, signed.hash, payment, subject, now + lasting, seconds)

    def keep(self, purchase: Purchase) -> None:
        """Its outcome is unknown, so it is presented again when the same is next asked for."""
        self._undecided.setdefault(purchase.subject, []).append(purchase)

    async def _resume(self, subject: str) -> Purchase | None:
        while kept := self._undecided.get(subject):
            purchase = kept.pop()
            if self._wallet.now() < purchase.expires_at or not await self.take_back(purchase):
                return replace(purchase, is_resumed=True)
        return None

    async def take_back(self, purchase: Purchase) -> bool:
        """Whether the funds are back. It is always safe: it beats the merchant, or it fails."""
        payment = purchase.payment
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
            raise PaymentDeclined(f"the merchant's terms: {error}") from None
        self._network = self._network or (await self._validator.registry()).chain
        ours, merchant = self._wallet.registry.instrument, terms.extra.merchant
        asked = terms.network, terms.extra.instrumentId.instrument, terms.asset
        if asked != (self._network, ours, ours.id):
            raise PaymentDeclined(f"the merchant does not take {ours} on {self._network}")
        if self._max_price is not None and terms.amount > self._max_price:
            raise PaymentDeclined(f"the price is {terms.amount} units, over {self._max_price}")
        if self._merchants is not None and merchant not in self._merchants:
            raise PaymentDeclined(f"{merchant} is not one of the merchants that may be paid")
        if await self._party_of(merchant) != terms.payTo:
            raise PaymentDeclined(f"payTo is not the party of {merchant}")
        return terms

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
        """The SDK does not await this, so the payment is made by the hook that follows it."""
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
