"""Paying by x402's `exact` scheme for Canton: a signed transfer that the merchant's side executes.

The validator judges and signs it like any payment of the party's, once for each idempotency key.
"""

import base64
from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field, StrictInt
from x402.http.utils import encode_payment_signature_header
from x402.schemas import PaymentPayload, PaymentRequired, PaymentRequirements, ResourceInfo

from validator.api import AgentInfo
from validator.fields import Did, InstrumentId, Party, Text
from validator.ledger.standard import v1
from validator.mandates import Malformed
from validator.mandates.amounts import LEDGER_DECIMALS
from validator.mandates.meta import REQUEST, X402_PAYMENT
from validator.mandates.times import SECOND
from validator.signing import payloads
from validator.signing.checks import root_arguments
from validator.signing.prepared import decode
from validator.wallet import Mandate, OutcomeUnknown, Payment, PaymentState, ValidatorClient, Wallet
from validator.wallet.remote import RemotePayment, RemoteWallet
from validator.x402.buyer.purchases import MAX_LOCK_SECONDS, AlreadyPaid, PaymentDeclined, Purchase
from validator.x402.intents import MAX_HEADER_BYTES, on_the_wire, read_model, short_url

EXACT = "exact"

_MEMO, _MAX_MEMO_BYTES = "x402.memo", 256
_MAX_TERMS_BYTES = 2048


def _units(value: object) -> int:
    is_number = isinstance(value, str) and value.isascii() and value.isdecimal()
    if not is_number or len(str(value)) > 38 or not (units := int(str(value))):
        raise Malformed("not a positive number of units, as a string of at most 38 digits")
    return units


class _Extra(BaseModel):
    assetTransferMethod: Literal["transfer-factory"] = "transfer-factory"
    instrumentId: InstrumentId
    synchronizerId: Text | None = None
    executeBeforeSeconds: StrictInt = Field(60, gt=0)
    memo: Text | None = None
    merchant: Did | None = None
    """Not of the scheme. A merchant that signs its challenges with a DID names it here."""


class _Terms(BaseModel):
    """`asset` is only a symbol, so the instrument's id alone says what is paid."""

    network: Text
    amount: Annotated[int, BeforeValidator(_units)]
    payTo: Party
    extra: _Extra


def is_exact(requirements: PaymentRequirements) -> bool:
    """Other chains have schemes of the same name."""
    return requirements.scheme == EXACT and requirements.network.startswith("canton:")


class ExactPayer:
    """`MandateClientScheme` hands it the terms of this scheme. Prices are in the wallet's units."""

    def __init__(
        self,
        validator: ValidatorClient,
        wallet: Wallet,
        mandate: Mandate,
        merchants: Collection[str] | None,
        party_of: Callable[[str], Awaitable[str | None]],
    ) -> None:
        self._validator, self._wallet, self._mandate = validator, wallet, mandate
        self._merchants, self._party_of = merchants, party_of
        self._agent: AgentInfo | None = None

    def price_of(self, requirements: PaymentRequirements) -> int:
        """The scheme counts in the ledger's ten decimals, whatever the token's own are."""
        scaled = _read(requirements).amount * 10**self._wallet.registry.decimals
        units, rest = divmod(scaled, 10**LEDGER_DECIMALS)
        if rest:
            raise PaymentDeclined("the price has more decimals than the token")
        return int(units)

    async def check(self, requirements: PaymentRequirements, network: str) -> None:
        agent = self._agent = self._agent or await self._validator.agent()
        if not (agent.signing and agent.signing.validator_has_custody):
            ours = f"signs as `{agent.signing}`" if agent.signing else "is not an external party"
            raise PaymentDeclined(
                f"the merchant takes the scheme {EXACT}, whose payment has one signature. That"
                " needs an agent enrolled with `--signing custodial` or `--signing certifier`, and"
                f" this one's party {ours}"
            )
        terms, instrument = _read(requirements), self._wallet.registry.instrument
        if (terms.network, terms.extra.instrumentId.instrument) != (network, instrument):
            raise PaymentDeclined(f"the merchant does not take {instrument} on {network}")
        if terms.extra.synchronizerId not in (None, agent.synchronizer):
            raise PaymentDeclined(f"the merchant does not settle on {agent.synchronizer}")
        await self._payee(terms, self.price_of(requirements))

    async def _payee(self, terms: _Terms, price: int) -> str:
        """The merchant's DID if one is known, and otherwise its party."""
        named, allowed = terms.extra.merchant, self._merchants
        if named and await self._party_of(named) != terms.payTo:
            raise PaymentDeclined(f"payTo is not the party of {named}")
        for each in allowed or ():
            if each.startswith("did:") and await self._party_of(each) == terms.payTo:
                return each
        if allowed is not None and terms.payTo not in allowed:
            raise PaymentDeclined("payTo is not one of the merchants that may be paid")
        needs_own_cart = self._mandate.intent and not self._mandate.cart
        if needs_own_cart and not named and not self._mandate.needs_approval(price):
            raise PaymentDeclined(
                "under an intent, a cart must name the merchant's DID, and the challenge has none."
                " Name an enrolled DID in `merchants`, or pay under a delegation alone"
            )
        return named or terms.payTo

    async def pay(
        self,
        challenge: PaymentRequired,
        requirements: PaymentRequirements,
        mandate: Mandate,
        subject: str,
        key: str | None,
        summary: str | None,
        reason: str | None = None,
    ) -> Purchase:
        """For terms that have been checked. `summary` is that of the request, if there is a key."""
        terms, price, wallet = _read(requirements), self.price_of(requirements), self._wallet
        if not isinstance(wallet, RemoteWallet):
            raise PaymentDeclined(f"the scheme {EXACT} needs the wallet that the validator gives")
        payment = (
            await wallet.find_payment(key, terms.payTo, price, request=summary) if key else None
        )
        seconds = min(terms.extra.executeBeforeSeconds, MAX_LOCK_SECONDS)
        if not payment:
            now, lasting = wallet.now(), timedelta(seconds=seconds)
            meta = {_MEMO: terms.extra.memo, REQUEST: summary}
            mandate = await self._validator.prepare(
                mandate,
                await self._payee(terms, price),
                price,
                now + 2 * lasting,
                reason=reason,
                instrument=wallet.registry.instrument,
            )
            payment = await wallet.pay(
                terms.payTo,
                price,
                mandate,
                expires_at=now + lasting,
                meta={name: value for name, value in meta.items() if value},
                idempotency_key=key,
                as_payload=True,
            )
        resource = challenge.resource and ResourceInfo(url=short_url(challenge.resource.url))
        empty = PaymentPayload(payload={}, accepted=requirements, resource=resource)
        hash = payment.transfer.meta.get(X402_PAYMENT, "") if payment.transfer else ""
        purchase = Purchase(
            empty, hash, payment, subject, wallet.now(), seconds, payment.is_repeat, key
        )
        if payment.state is PaymentState.REJECTED:
            return purchase  # With nothing to present.
        return _signed(purchase, challenge)


def _read(requirements: PaymentRequirements) -> _Terms:
    try:
        terms = read_model(_Terms, on_the_wire(requirements))
        if len(requirements.model_dump_json()) > _MAX_TERMS_BYTES:
            raise Malformed("they are too long for a payment's header")
        if len((terms.extra.memo or "").encode()) > _MAX_MEMO_BYTES:
            raise Malformed(f"extra.memo: it has more than {_MAX_MEMO_BYTES} bytes")
    except Malformed as error:
        raise PaymentDeclined("the merchant's terms", error) from None
    return terms


def _signed(purchase: Purchase, challenge: PaymentRequired) -> Purchase:
    """With the transaction that the validator has signed, for this call or for an earlier one."""
    payment, accepted = purchase.payment, purchase.payload.accepted
    if not isinstance(payment, RemotePayment) or not (given := payment.transaction):
        raise _without_payload(payment)
    content, [signature] = base64.b64decode(given.prepared), given.signatures.values()
    transfer = root_arguments(decode(content), v1.START_TRANSFER)["transfer"]
    if memo := transfer["meta"]["values"].get(_MEMO):  # A retry's challenge may have a new one.
        accepted = accepted.model_copy(update={"extra": accepted.extra | {"memo": memo}})
    payload = PaymentPayload(
        payload=payloads.exact_payload(content, bytes.fromhex(signature)),
        accepted=accepted,
        resource=purchase.payload.resource,
        extensions=challenge.extensions,
    )
    if len(encode_payment_signature_header(payload)) > MAX_HEADER_BYTES:
        payload.extensions = None  # They are only echoed.
    expires_at = datetime.fromtimestamp(transfer["executeBefore"] // SECOND, UTC)
    return replace(purchase, payload=payload, expires_at=expires_at)


def _without_payload(payment: Payment) -> Exception:
    if payment.state is PaymentState.SETTLED:
        return AlreadyPaid(payment)
    if payment.state is PaymentState.RETURNED:
        return PaymentDeclined(f"the payment ended unpaid: {payment.error or 'it was taken back'}")
    return OutcomeUnknown(
        f"the transfer {payment.id} is under way, and has no payload that this call could present"
    )
