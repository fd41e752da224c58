"""Making and signing the three bodies, and putting them together for a payment."""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from typing import Any, Generic, Self, TypeVar

import rfc8785

from resolvers import ipfs
from validator.mandates import (
    AgentMeta,
    Bundle,
    Cart,
    Delegation,
    Instrument,
    Intent,
    Malformed,
    Signature,
    Timestamp,
)
from validator.mandates.bodies import APPROVE_OVER, Body
from validator.mandates.bundle import encode_bundle
from validator.mandates.grants import GrantChain
from validator.mandates.meta import GRANT
from validator.wallet.keys import Signer

B = TypeVar("B", bound=Body)

PROTOCOLS = "direct", "ap2", "x402"


@dataclass(frozen=True)
class Signed(Generic[B]):
    """A delegation, an intent or a cart, together with its signature."""

    body: B
    signature: Signature

    def to_bundle(self) -> bytes:
        """Encode it as a bundle, the form in which a mandate is saved and passed on."""
        return encode_bundle([(self.body, self.signature)])


def sign(signer: Signer, body: B) -> Signed[B]:
    """Sign a delegation, an intent or a cart.

    Raises `Malformed` if a validator would find the body malformed.
    """
    body.from_json(body.to_json())
    return Signed(body, Signature(signer.did, signer.sign(body.root)))


def make_delegation(
    *,
    controller: str,
    agent: str,
    chain: str,
    max_per_transaction: int,
    max_daily_spend: int,
    valid_from: datetime | None = None,
    valid_until: datetime | None = None,
    operations: Iterable[str] = ("transfer",),
    protocols: Iterable[str] = PROTOCOLS,
    approve_over: int | None = None,
) -> Delegation:
    """Make a delegation, which limits each payment of `agent` and its total in any 24 hours.

    It does not limit who is paid. A payment over `approve_over` needs the controller's approval.
    Pass the result to `sign`.
    """
    if approve_over is not None:
        if tuple(operations) != ("transfer",):
            raise Malformed("approve_over is for a delegation that allows only transfers")
        operations = [f"{APPROVE_OVER}{approve_over}"]
    return Delegation(
        principal_did=agent,
        controller_did=controller,
        max_per_transaction=max_per_transaction,
        max_daily_spend=max_daily_spend,
        allowed_operations=tuple(operations),
        allowed_payment_protocols=tuple(protocols),
        allowed_chains=(chain,),
        time_bound_start=Timestamp.at(valid_from) if valid_from else None,
        time_bound_end=Timestamp.at(valid_until) if valid_until else None,
    )


def make_intent(
    *,
    agent: str,
    description: str,
    max_amount: int,
    instrument: Instrument | bytes,
    valid_from: datetime,
    valid_until: datetime,
    items: Sequence[Any] = (),
) -> Intent:
    """Make an intent, which gives `agent` a total budget for a period.

    If the operator has set `instrument_id_hash`, pass that hash in place of the instrument.
    """
    return Intent(
        principal_did=agent,
        description=description,
        item_set_root=_items_root(b"canton-mandate/item-set/v1", items),
        max_amount=max_amount,
        instrument_id_hash=instrument if isinstance(instrument, bytes) else instrument.id_hash,
        valid_from=Timestamp.at(valid_from),
        valid_until=Timestamp.at(valid_until),
    )


def make_cart(
    *,
    intent: Intent,
    payee: str,
    total_amount: int,
    expires_at: datetime,
    items: Sequence[Any] = (),
) -> Cart:
    """Make a cart, which allows one payment of one amount to the DID `payee`."""
    return Cart(
        intent_mandate_root=intent.root,
        counterparty_did=payee,
        cart_items_root=_items_root(b"canton-mandate/cart-items/v1", items),
        total_amount=total_amount,
        instrument_id_hash=intent.instrument_id_hash,
        nonce=secrets.token_bytes(32),
        expires_at=Timestamp.at(expires_at),
    )


def _items_root(tag: bytes, items: Sequence[Any]) -> bytes:
    _refuse_floats(items)
    try:
        return sha256(tag + rfc8785.dumps(items)).digest()
    except rfc8785.CanonicalizationError as error:
        raise Malformed(f"items: {error}") from None


def _refuse_floats(value: object) -> None:
    if isinstance(value, float):
        raise Malformed(f"items: {value} is a float; write it as text")
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _refuse_floats(item)


@dataclass(frozen=True)
class Mandate:
    """The signed documents under which an agent pays. `principal` is the agent's DID."""

    principal: str
    delegation: Signed[Delegation] | None = None
    intent: Signed[Intent] | None = None
    cart: Signed[Cart] | None = None
    grant: GrantChain | None = None

    @classmethod
    def from_bundles(cls, principal: str, bundles: Iterable[bytes]) -> Self:
        """Build a mandate from saved bundles, such as a delegation's and an intent's."""
        parts: dict[str, Any] = {}
        for bundle in map(Bundle.parse, bundles):
            for body in bundle.bodies():
                if not isinstance(body, Cart) and body.principal_did != principal:
                    raise Malformed(f"the {body.NAME} is for another agent, {body.principal_did}")
                if not (signature := bundle.signature(type(body))):
                    raise Malformed(f"the {body.NAME} is not signed")
                if parts.setdefault(body.NAME, Signed(body, signature)).body != body:
                    raise Malformed(f"a payment is under one {body.NAME}, and there are two")
        return cls(principal, **parts)

    def needs_approval(self, amount: int) -> bool:
        """Whether a payment of this amount needs the controller's approval."""
        if not self.delegation or (threshold := self.delegation.body.approve_over) is None:
            return False
        issuer = self.cart.signature.signer if self.cart else None
        return amount > threshold and issuer != self.delegation.body.controller_did

    def bundle(self) -> bytes | None:
        """The bundle that `mandate_uri` must serve, if the mandate has any bodies."""
        bodies: list[tuple[Body, Signature | None]] = [
            (signed.body, signed.signature) for signed in (self.delegation, self.intent) if signed
        ]
        if self.cart:
            bodies.append((self.cart.body, None))  # Its signature travels in the meta.
        return encode_bundle(bodies) if bodies else None

    def meta(self, uri: str | None) -> dict[str, str]:
        """The CIP's meta keys for a transfer. `uri` says where the bundle is."""
        delegation, intent, cart = self.delegation, self.intent, self.cart
        grant = {GRANT: self.grant.leaf.hash} if self.grant else {}
        return (
            grant
            | AgentMeta(
                principal_did=self.principal,
                controller_did=delegation.body.controller_did if delegation else None,
                delegation_root=delegation.body.root if delegation else None,
                intent_mandate_root=intent.body.root if intent else None,
                cart_mandate_root=cart.body.root if cart else None,
                mandate_issuer=cart.signature.signer if cart else None,
                mandate_signature=cart.signature.value if cart else None,
                mandate_uri=uri,
                spending_window_start=intent.body.valid_from if intent else None,
                spending_window_end=intent.body.valid_until if intent else None,
            ).to_meta()
        )


def meta_and_bundle(mandate: Mandate | None) -> tuple[dict[str, str], str | None]:
    """For a request that carries the bundle's text, with the meta that cites it."""
    if not mandate:
        return {}, None
    if not (bundle := mandate.bundle()):
        return mandate.meta(None), None
    return mandate.meta(ipfs.uri_of(bundle)), bundle.decode()
