"""The reference token's holdings and transfers, as in `daml/token`, and the gate."""

from collections.abc import Callable

from validator.ledger import decisions
from validator.ledger import reference_token as types
from validator.ledger.standard import v1, v2
from validator.ledger.values import BOOL, CONTRACT_ID, DECIMAL, PARTY, Choice, Optional, Record
from validator.sandbox.engine import Body, Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import abort, require
from validator.sandbox.tokens.common import (
    NO_META,
    actions,
    by_actors,
    decimal,
    holding,
    holding_views,
    positive,
    require_actors,
    transfer_result,
    units,
)


def admin_of(payload: Payload) -> list[str]:
    return [payload["instrumentId"]["admin"]]


def owner_of(account: Payload) -> str:
    if not account["owner"] or account != v2.account(account["owner"]):
        raise abort("an account has an owner, no provider and no id")
    return str(account["owner"])


def credit(scope: Scope, owner: str, terms: Payload) -> str:
    return scope.create(
        HOLDING, owner=owner, instrumentId=terms["instrumentId"], amount=terms["amount"]
    )


def spend(scope: Scope, owner: str, terms: Payload, inputs: list[str]) -> list[str]:
    change = -units(terms["amount"])
    for id in inputs:
        found = scope.fetch(id, HOLDING)
        require(found["owner"] == owner, "an input is not the sender's")
        require(found["instrumentId"] == terms["instrumentId"], "an input is of another instrument")
        scope.archive(id)
        change += units(found["amount"])
    require(change >= 0, "the inputs do not cover the amount")
    return [credit(scope, owner, terms | {"amount": decimal(change)})] if change else []


def decide(
    scope: Scope, argument: Payload, certify: Callable[[], Payload], reject: Callable[[], Payload]
) -> Payload:
    context = argument["extraArgs"]["context"]["values"]
    if context.get(decisions.DECISION) == ("AV_Text", "reject"):
        return reject()
    if context.get(decisions.DECISION) != ("AV_Text", "certify"):
        raise abort(f"{decisions.DECISION} must be certify or reject")
    if deadline := context.get(decisions.VALID_UNTIL):
        if deadline[0] != "AV_Time":
            raise abort(f"{decisions.VALID_UNTIL} must be a time")
        scope.require_before("valid-until", deadline[1])
    return certify()


def at_gate(prefix: str, admin: list[str]) -> list[tuple[tuple[str, Payload], list[list[str]]]]:
    """The CIP-0112 action that stands for the gate."""
    return [((f"{prefix}_Custom", {"id": decisions.CERTIFY_ACTION}), [admin])]


def start_transfer(
    scope: Scope, instrument: Payload, transfer: Payload, extra_args: Payload
) -> Payload:
    require(transfer["instrumentId"] == instrument, "the factory is for another instrument")
    transfer = positive(transfer)
    scope.require_reached("transfer.requestedAt", transfer["requestedAt"])
    scope.require_before("transfer.executeBefore", transfer["executeBefore"])
    preapproved = _is_preapproved(scope, transfer, extra_args)
    change = spend(scope, transfer["sender"], transfer, transfer["inputHoldingCids"])
    state = {"preapproved": preapproved, "certified": False, "original": None}
    return _pending(scope, change, {"transfer": transfer} | state)


def _is_preapproved(scope: Scope, transfer: Payload, extra_args: Payload) -> bool:
    if not (entry := extra_args["context"]["values"].get(types.PREAPPROVAL_KEY)):
        return bool(transfer["receiver"] == transfer["sender"])
    if entry[0] != "AV_ContractId":
        raise abort(f"{types.PREAPPROVAL_KEY} must be a contract id")
    expected = {"receiver": transfer["receiver"], "instrumentId": transfer["instrumentId"]}
    found = scope.fetch(entry[1], PREAPPROVAL)
    require(found == expected, "the preapproval is for another receiver or instrument")
    return True


def _pending(scope: Scope, change: list[str], instruction: Payload) -> Payload:
    successor = scope.create(TRANSFER, **instruction)
    return transfer_result("Pending", change, transferInstructionCid=successor)


def _complete(scope: Scope, transfer: Payload) -> Payload:
    received = credit(scope, transfer["receiver"], transfer)
    return transfer_result("Completed", [], receiverHoldingCids=[received])


def _refund(scope: Scope, transfer: Payload) -> Payload:
    return transfer_result("Failed", [credit(scope, transfer["sender"], transfer)])


def _update(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    this, transfer = contract.payload, contract.payload["transfer"]

    def certify() -> Payload:
        require(not this["certified"], "the transfer is already certified")
        scope.require_before("transfer.executeBefore", transfer["executeBefore"])
        if this["preapproved"]:
            return _complete(scope, transfer)
        original = this["original"] or contract.id
        return _pending(scope, [], this | {"certified": True, "original": original})

    return decide(scope, argument, certify, lambda: _refund(scope, transfer))


def _accept(scope: Scope, contract: Contract, _: Payload) -> Payload:
    require(contract.payload["certified"], "the transfer is not certified")
    scope.require_before("transfer.executeBefore", contract.payload["transfer"]["executeBefore"])
    return _complete(scope, contract.payload["transfer"])


def _reject(scope: Scope, contract: Contract, _: Payload) -> Payload:
    require(contract.payload["certified"], "the transfer is not certified")
    return _refund(scope, contract.payload["transfer"])


def _withdraw(scope: Scope, contract: Contract, _: Payload) -> Payload:
    return _refund(scope, contract.payload["transfer"])


def _in_both_versions(old: Choice, new: Choice, role: str, body: Body) -> tuple[Handler, Handler]:
    def through_v1(scope: Scope, contract: Contract, argument: Payload) -> object:
        require_actors(argument, [contract.payload["transfer"][role]])
        return scope.exercise(contract.id, old.owner, old.name, argument)

    return Handler(old, lambda this, _: [this["transfer"][role]], body), by_actors(new, through_v1)


def _view_v1(this: Payload) -> Payload:
    waiting = {"pendingActions": [(*admin_of(this["transfer"]), decisions.CERTIFY_ACTION)]}
    return {
        "originalInstructionCid": this["original"],
        "transfer": this["transfer"],
        "status": (v1.AWAITS_RECEIVER, None)
        if this["certified"]
        else (v1.AWAITS_WORKFLOW, waiting),
        "meta": {"values": {decisions.COMPLETES: "true"}} if this["preapproved"] else NO_META,
    }


def _view_v2(this: Payload) -> Payload:
    transfer = this["transfer"]
    receiver = [[transfer["receiver"]]] if this["certified"] else []
    available = actions("TIA", Accept=receiver, Reject=receiver, Withdraw=[[transfer["sender"]]])
    return _view_v1(this) | {
        "transfer": transfer
        | {role: v2.account(transfer[role]) for role in ("sender", "receiver")},
        "expiresAt": transfer["executeBefore"],
        "availableActions": available + ([] if receiver else at_gate("TIA", admin_of(transfer))),
    }


def _locked(this: Payload) -> Payload:
    transfer = this["transfer"]
    return holding(v2.account(transfer["sender"]), transfer, transfer["executeBefore"], "transfer")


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
PREAPPROVAL = Template(
    record=types.PREAPPROVAL, signatories=lambda this: [this["receiver"]], observers=admin_of
)
TRANSFER = Template(
    record=Record(
        types.token_name(".Transfer", "TokenTransfer"),
        transfer=v1.TRANSFER,
        preapproved=BOOL,
        certified=BOOL,
        original=Optional(CONTRACT_ID),
    ),
    signatories=lambda this: [*admin_of(this["transfer"]), this["transfer"]["sender"]],
    observers=lambda this: [this["transfer"]["receiver"]],
    views=holding_views(_locked)
    | {v1.TRANSFER_INSTRUCTION: _view_v1, v2.TRANSFER_INSTRUCTION: _view_v2},
    handlers=(
        Handler(
            v1.UPDATE_TRANSFER,
            lambda this, arg: admin_of(this["transfer"]) + arg["extraActors"],
            _update,
        ),
        *_in_both_versions(v1.ACCEPT_TRANSFER, v2.ACCEPT_TRANSFER, "receiver", _accept),
        *_in_both_versions(v1.REJECT_TRANSFER, v2.REJECT_TRANSFER, "receiver", _reject),
        *_in_both_versions(v1.WITHDRAW_TRANSFER, v2.WITHDRAW_TRANSFER, "sender", _withdraw),
    ),
)
