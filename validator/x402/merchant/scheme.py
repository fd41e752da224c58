"""A merchant's two plug-ins for the x402 SDK: the scheme, and its proof to the facilitator."""

import string
from collections.abc import Mapping
from contextlib import suppress
from contextvars import ContextVar
from typing import Any
from urllib.parse import quote

from httpx import URL
from x402.http import AuthHeaders
from x402.interfaces import PaymentFlowConfig, SchemePaymentRequiredContext
from x402.schemas import AbortResult, AssetAmount, PaymentRequirements, SupportedKind

from validator.mandates import Instrument
from validator.mandates.amounts import to_units
from validator.mandates.bodies import choose_instrument
from validator.mandates.dids import parse_did
from validator.wallet import Signer
from validator.wallet.client import authorization
from validator.x402 import negotiation
from validator.x402.intents import SCHEME, SignedIntent, short_url
from validator.x402.merchant.prices import read_price
from validator.x402.merchant.settle_keys import SettleKeys
from validator.x402.refusals import PENDING, Refusal

_settle_key: ContextVar[str | None] = ContextVar("settle_key", default=None)
"""The SDK gives its `auth_provider` no request, so the scheme's hooks pass the key this way."""


class MerchantAuth:
    """Signs a merchant's requests to the facilitator.

    Pass it as the `auth_provider` of the x402 SDK's facilitator client, and give both the same
    `url`.
    """

    def __init__(self, url: str, signer: Signer) -> None:
        self._host = URL(url).netloc.decode()
        self._signer = signer

    def for_route(self, route: str) -> dict[str, str]:
        """Make the headers that sign one request to a route of the facilitator."""
        proof = authorization(self._signer, "POST", self._host, f"/x402/{route}", b"")
        return {"Authorization": proof}

    def get_auth_headers(self) -> AuthHeaders:
        header = {"Idempotency-Key": key} if (key := _settle_key.get()) else {}
        verify, settle = (self.for_route(route) | header for route in ("verify", "settle"))
        return AuthHeaders(verify=verify, settle=settle)


class MandateServerScheme:
    """The merchant's side of the `mandate` scheme, for the SDK's `x402ResourceServer.register`.

    `merchant` is the DID whose party is `payTo`. `dollar` names the instrument in which a price
    such as "$0.01" is paid, one for one.
    """

    scheme = SCHEME
    default_asset_transfer_method = "default"

    def __init__(self, merchant: str, *, dollar: str | None = None) -> None:
        self._dollar = dollar
        self._settle_keys = SettleKeys()
        self.receipt_formats: list[str] = []
        self._merchant = parse_did(merchant)
        self._decimals: dict[Instrument, int] = {}

    @property
    def payment_flows(self) -> Mapping[str, PaymentFlowConfig]:
        return {"default": {"supported": ("authorization",), "default": "authorization"}}

    def validate_facilitator_support(
        self, network: str, supported_kind: SupportedKind, facilitator_extensions: list[str]
    ) -> str | None:
        """The SDK calls this first. It learns the validator's instruments."""
        extra = supported_kind.extra or {}
        self.receipt_formats = list(extra.get("receiptFormats", ()))
        self._decimals = {
            Instrument(each["admin"], each["id"]): each["decimals"]
            for each in extra.get("instruments", ())
        }
        return None if self._decimals else "the registry has no instrument with the gate"

    def parse_price(self, price: object, network: str) -> AssetAmount:
        if isinstance(read := read_price(price, self._dollar), AssetAmount):
            admin = (read.extra or {}).get("instrumentId", {}).get("admin")
            name: str | None = f"{read.asset}@{admin}" if admin else read.asset
            instrument, units = choose_instrument(name, self._decimals), read.amount
        else:
            amount, name = read
            instrument = choose_instrument(name, self._decimals)
            units = str(to_units(amount, self._decimals[instrument]))
        extra = {"instrumentId": {"admin": instrument.admin, "id": instrument.id}}
        return AssetAmount(amount=units, asset=instrument.id, extra=extra)

    def before_verify(self, context: Any) -> None:
        _settle_key.set(self._settle_keys.unanswered(_hash_in(context)))

    def before_settle(self, context: Any) -> AbortResult | None:
        _settle_key.set(key := self._settle_keys.take(_hash_in(context)))
        return None if key else AbortResult(reason=PENDING)

    def after_settle(self, context: Any) -> None:
        self._settle_keys.forget(_hash_in(context))

    def on_settle_failure(self, context: Any) -> None:
        self._settle_keys.release(_hash_in(context))

    def enhance_payment_requirements(
        self,
        requirements: PaymentRequirements,
        supported_kind: SupportedKind,
        extensions: list[str],
    ) -> PaymentRequirements:
        return _with_extra(requirements, merchant=self._merchant)

    def enrich_payment_required_response(
        self, context: SchemePaymentRequiredContext
    ) -> list[PaymentRequirements]:
        """Put the resource in the terms, so that a payment cannot buy a different resource."""
        challenge = context.payment_required_response
        challenge.extensions = negotiation.offer(self.receipt_formats) | (
            challenge.extensions or {}
        )
        if not context.resource_info:
            return context.requirements
        url = short_url(quote(context.resource_info.url, safe=string.punctuation))
        return [
            _with_extra(each, resource=url) if each.scheme == SCHEME else each
            for each in context.requirements
        ]


def _hash_in(context: Any) -> str:
    with suppress(Refusal):
        return SignedIntent.read(context.payment_payload.payload).hash
    return ""


def _with_extra(requirements: PaymentRequirements, **extra: Any) -> PaymentRequirements:
    return requirements.model_copy(update={"extra": extra | requirements.extra})
