"""Funds that their owner can spend, and funds that a payment under way has locked."""

from validator.ledger import reference_token as types
from validator.ledger.standard import ANY_VALUE, METADATA, v1, v2
from validator.ledger.values import DECIMAL, PARTY, TEXT, List, Record, choice
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import abort, require
from validator.sandbox.tokens.common import decimal, holding, holding_views, units
from validator.sandbox.tokens.reference.events import (
    holdings_change,
    log_events,
    log_on,
    transfer_from,
    tx_kind,
)

_PAY = choice(
    types.LOCK.name,
    "LockedHolding_Pay",
    types.CREDITED,
    receiver=PARTY,
    legId=TEXT,
    legMeta=METADATA,
)
_RELEASE = choice(types.LOCK.name, "LockedHolding_Release", types.CREDITED)


def admin_of(payload: Payload, _: object = None) -> list[str]:
    return [payload["instrumentId"]["admin"]]


def owner_of(account: Payload) -> str:
    if not account["owner"] or account != v2.account(account["owner"]):
        raise abort("an account has an owner, no provider and no id")
    return str(account["owner"])


def credit(scope: Scope, owner: str, terms: Payload) -> str:
    return scope.create(
        HOLDING, owner=owner, instrumentId=terms["instrumentId"], amount=terms["amount"]
    )


def locked_funds(owner: str, terms: Payload, expires_at: int, purpose: str) -> Payload:
    funds = {"owner": owner, "instrumentId": terms["instrumentId"], "amount": terms["amount"]}
    return funds | {"expiresAt": expires_at, "purpose": purpose}


def fetch_input(scope: Scope, owner: str, id: str) -> Payload:
    template = scope.draft.contract(id).template
    found = scope.fetch(id, template)
    if template is LOCK:
        scope.require_reached("lock.expiresAt", found["expiresAt"])
    elif template is not HOLDING:
        raise abort("an input is not a holding of this token")
    require(found["owner"] == owner, "an input is not the sender's")
    return found


def fund(scope: Scope, event_log: str, request: Payload) -> Payload:
    """Turn the `inputs` of an `owner` and one `instrument` into the `wanted` locks, and change."""
    owner, instrument, inputs = request["owner"], request["instrument"], request["inputs"]
    rest = -sum(units(each["amount"]) for each in request["wanted"])
    for id in inputs:
        found = fetch_input(scope, owner, id)
        require(found["instrumentId"] == instrument, "an input is of another instrument")
        scope.archive(id, v1.HOLDING)
        rest += units(found["amount"])
    require(rest >= 0, "the inputs do not cover the amount")
    left = {"instrumentId": instrument, "amount": decimal(rest)}
    change = [credit(scope, owner, left)] if rest else []
    locks = [scope.create(LOCK, **each) for each in request["wanted"]]
    event = holdings_change(instrument["admin"], owner, inputs, [], change + locks)
    log_on(scope, event_log, event)
    return {"locks": locks, "change": change, "meta": tx_kind("merge-split")}


def pay_out(scope: Scope, lock: str, receiver: str, leg_id: str, meta: Payload) -> Payload:
    argument = {"receiver": receiver, "legId": leg_id, "legMeta": meta}
    return dict(scope.exercise(lock, types.LOCK.name, _PAY.name, argument))


def release_locks(
    scope: Scope, expires_at: int, argument: Payload, locks: list[str]
) -> dict[str, str]:
    """From the deadline on, only those that the context lists. Gives each one's new holding."""
    kind, value = argument["extraArgs"]["context"]["values"].get(types.ACTIVE_LOCKS_KEY, ("", 0))
    named = List(ANY_VALUE).read(value) if kind == "AV_List" else []
    listed = [each for each in locks if ("AV_ContractId", each) in named]
    return {
        lock: scope.exercise(lock, types.LOCK.name, _RELEASE.name, {})["holding"]
        for lock in (locks if listed == locks or scope.is_before(expires_at) else listed)
    }


def lock_migrated(scope: Scope, earlier: str, funds: Payload) -> str:
    lock, [admin] = scope.create(LOCK, **funds), admin_of(funds)
    log_events(scope, admin, holdings_change(admin, funds["owner"], [earlier], [], [lock]))
    return lock


def _pay(scope: Scope, lock: Contract, argument: Payload) -> Payload:
    this, receiver, [admin] = lock.payload, argument["receiver"], admin_of(lock.payload)
    scope.require_before("lock.expiresAt", this["expiresAt"])
    paid = credit(scope, receiver, this)
    leg = {
        "transferLegId": argument["legId"],
        "sender": v2.account(this["owner"]),
        "receiver": v2.account(receiver),
        "amount": this["amount"],
        "instrumentId": this["instrumentId"]["id"],
        "meta": argument["legMeta"],
    }
    log_events(
        scope,
        admin,
        holdings_change(admin, this["owner"], [lock.id], [v2.side_of(leg, v2.PAYS)], []),
        holdings_change(admin, receiver, [], [v2.side_of(leg, v2.RECEIVES)], [paid]),
    )
    return {"holding": paid, "meta": transfer_from(this["owner"])}


def _unlock(scope: Scope, lock: Contract, _: Payload) -> Payload:
    owner, [admin] = lock.payload["owner"], admin_of(lock.payload)
    returned = credit(scope, owner, lock.payload)
    log_events(scope, admin, holdings_change(admin, owner, [lock.id], [], [returned]))
    return {"holding": returned, "meta": tx_kind("unlock")}


def _reclaim(scope: Scope, lock: Contract, argument: Payload) -> Payload:
    scope.require_reached("lock.expiresAt", lock.payload["expiresAt"])
    return _unlock(scope, lock, argument)


HOLDING = Template(
    record=Record(
        types.token_name(".Holding", "TokenHolding"),
        owner=PARTY,
        instrumentId=v1.INSTRUMENT,
        amount=DECIMAL,
    ),
    signatories=admin_of,
    observers=lambda this: [this["owner"]],
    views=holding_views(lambda this: holding(v2.account(this["owner"]), this)),
)
LOCK = Template(
    record=types.LOCK,
    signatories=admin_of,
    observers=lambda this: [this["owner"]],
    views=holding_views(
        lambda this: holding(v2.account(this["owner"]), this, this["expiresAt"], this["purpose"])
    ),
    handlers=(
        Handler(_PAY, admin_of, _pay, observers=lambda argument: [argument["receiver"]]),
        Handler(_RELEASE, admin_of, _unlock),
        Handler(types.RECLAIM, lambda this, _: [this["owner"]], _reclaim),
    ),
)
