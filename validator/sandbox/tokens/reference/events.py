"""What wallets read in a transaction: CIP-0112's events, and CIP-0056's `tx-kind`."""

from validator.ledger import reference_token as types
from validator.ledger.standard import extra_args, v2
from validator.ledger.values import PARTY, Record
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import require
from validator.sandbox.tokens.common import NO_META

MINT_ACCOUNT = {"owner": None, "provider": None, "id": "cip-112/mint"}

_PREFIX = "splice.lfdecentralizedtrust.org/"


def tx_kind(kind: str) -> Payload:
    return {"values": {f"{_PREFIX}tx-kind": kind}}


def transfer_from(sender: str) -> Payload:
    return {"values": tx_kind("transfer")["values"] | {f"{_PREFIX}sender": sender}}


def holdings_change(
    admin: str, owner: str, inputs: list[str], sides: list[Payload], outputs: list[str]
) -> Payload:
    return {
        "admin": admin,
        "account": v2.account(owner),
        "inputHoldingCids": inputs,
        "transferLegSides": sides,
        "outputHoldingCids": outputs,
        "observers": [owner],
        "extraArgs": extra_args(),
    }


def log_on(scope: Scope, event_log: str, event: Payload) -> None:
    scope.exercise(event_log, v2.EVENT_LOG, v2.HOLDINGS_CHANGE.name, event)


def log_events(scope: Scope, admin: str, *events: Payload) -> None:
    event_log = scope.create(EVENT_LOG, admin=admin)
    for event in events:
        log_on(scope, event_log, event)
    scope.archive(event_log)


def _accept_event(_: Scope, event_log: Contract, event: Payload) -> Payload:
    require({event["admin"]} == event_log.signatories, "the event is another admin's")
    return {}


ACCEPT_EVENT = Handler(
    v2.HOLDINGS_CHANGE,
    lambda _, event: [event["admin"]],
    _accept_event,
    consuming=False,
    observers=lambda event: event["observers"],
)
EVENT_LOG = Template(
    record=Record(types.token_name(".Events", "TokenEventLog"), admin=PARTY),
    signatories=lambda this: [this["admin"]],
    views={v2.EVENT_LOG: lambda this: this | {"meta": NO_META}},
    handlers=(ACCEPT_EVENT,),
)
