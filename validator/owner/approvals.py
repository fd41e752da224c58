"""The owner's side of an approval: seeing what waits, and signing a cart or declining."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from hashlib import sha256

from validator.api import RegistryInfo
from validator.api.approvals import ApprovalAnswer, ApprovalInfo, ApprovalList
from validator.mandates import Cart, Intent, Malformed, party_hint
from validator.mandates.bundle import encode_bundle
from validator.mandates.dids import did_for_party, hint_of
from validator.mandates.forms import quote
from validator.owner.session import Owner, now_of
from validator.wallet import Mandate, Signed, WalletError, make_cart, make_intent, sign

APPROVAL_LASTS = timedelta(hours=1)

_CLOCK_SLACK = timedelta(minutes=1)


async def waiting(owner: Owner) -> list[ApprovalInfo]:
    """The requests of the owner's agents that have no answer yet, the oldest first."""
    listed = await owner.api.call(ApprovalList, "/v1/approvals")
    return [_checked(each, each.id) for each in listed.approvals]


async def read(owner: Owner, id: str) -> ApprovalInfo:
    return _checked(await owner.api.call(ApprovalInfo, _route(id)), id)


async def approve(owner: Owner, id: str, lasting: timedelta = APPROVAL_LASTS) -> ApprovalInfo:
    """Sign for one payment on the terms that were listed under `id`. Safe to repeat."""
    request, registry = await read(owner, id), await owner.api.registry()
    until = now_of(registry) + lasting
    intent = _intent_for(owner, request, registry, until)
    cart = _cart_for(owner, request, intent.body, until)
    bundle = encode_bundle([(intent.body, intent.signature), (cart.body, cart.signature)])
    return await _answer(owner, id, bundle.decode())


async def decline(owner: Owner, id: str) -> ApprovalInfo:
    return await _answer(owner, id, None)


async def _answer(owner: Owner, id: str, bundle: str | None) -> ApprovalInfo:
    body = ApprovalAnswer(bundle=bundle).model_dump_json().encode()
    return _checked(await owner.api.call(ApprovalInfo, _route(id), body), id)


def _route(id: str) -> str:
    if not re.fullmatch("[0-9a-f]{64}", id):
        raise Malformed(
            f"{quote(id)} is not a request's id. `canton-mandate approvals` lists them."
        )
    return f"/v1/approvals/{id}"


def _checked(request: ApprovalInfo, id: str) -> ApprovalInfo:
    """Check that the id is the hash of the terms, so that we sign the terms that were shown."""
    did = request.receiver_did
    if not request.digest == request.id == id or (
        did and party_hint(did) != hint_of(request.receiver)
    ):
        raise WalletError(
            f"the validator gave false terms for the request {id[:8]}. Tell its operator."
        )
    return request


def _intent_for(
    owner: Owner, request: ApprovalInfo, registry: RegistryInfo, until: datetime
) -> Signed[Intent]:
    """Return the agent's own intent, or else a new intent for this payment alone.

    The budget of the agent's own intent then counts the payment.
    """
    id_hash = bytes.fromhex(registry.instrument(str(request.instrument)).instrument_id_hash)
    if request.intent:
        standing = Mandate.from_bundles(request.agent, [request.intent.encode()]).intent
        if not standing or standing.body.instrument_id_hash != id_hash:
            raise WalletError("the request's intent is for another instrument. Decline it.")
        return standing
    intent = make_intent(
        agent=request.agent,
        description=f"The approved payment {request.short_id}",
        max_amount=request.amount,
        instrument=id_hash,
        valid_from=now_of(registry) - _CLOCK_SLACK,
        valid_until=until,
    )
    return sign(owner.key, intent)


def _cart_for(owner: Owner, request: ApprovalInfo, intent: Intent, until: datetime) -> Signed[Cart]:
    cart = make_cart(
        intent=intent,
        payee=request.receiver_did or did_for_party(request.receiver),
        total_amount=request.amount,
        expires_at=until,
        items=[{"approval": request.id}],
    )
    # One nonce for each request, so that it pays once however often it is approved. It comes from
    # a signature, since whoever could guess it could spend it first.
    seed = sha256(b"canton-mandate/approval-nonce/v1" + request.id.encode()).digest()
    return sign(owner.key, replace(cart, nonce=sha256(owner.key.sign(seed)).digest()))
