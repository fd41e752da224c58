"""Transfers and preapprovals."""

from hashlib import sha256

from validator.ledger import decisions
from validator.ledger import reference_token as types
from validator.ledger.standard import v1, v2
from validator.ledger.values import Choice
from validator.sandbox.engine import Body, Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import abort, require
from validator.sandbox.tokens.common import (
    NO_META,
    Views,
    actions,
    by_actors,
    positive,
    require_actors,
    transfer_result,
)
from validator.sandbox.tokens.reference.events import transfer_from, tx_kind
from validator.sandbox.tokens.reference.gate import at_gate, decide
from validator.sandbox.tokens.reference.holdings import (
    LOCK,
    admin_of,
    fund,
    locked_funds,
    pay_out,
    release_locks,
)


def new_instruction(
    scope: Scope, instrument: Payload, transfer: Payload, extra_args: Payload
) -> Payload:
    """The state in which a transfer begins, if it may."""
    require(transfer["instrumentId"] == instrument, "the factory is for another instrument")
    transfer = positive(transfer)
    scope.require_reached("transfer.requestedAt", transfer["requestedAt"])
    scope.require_before("transfer.executeBefore", transfer["executeBefore"])
    preapproved = _is_preapproved(scope, transfer, extra_args)
    return {"transfer": transfer, "preapproved": preapproved, "certified": False, "original": None}


def start_transfer(
    scope: Scope, rules: Contract, transfer: Payload, extra_args: Payload
) -> Payload:
    this = new_instruction(scope, rules.payload["instrumentId"], transfer, extra_args)
    request = {
        "owner": transfer["sender"],
        "instrument": transfer["instrumentId"],
        "inputs": transfer["inputHoldingCids"],
        "wanted": [transfer_funds(this["transfer"])],
    }
    funded = fund(scope, rules.id, request)
    return _pending(scope, funded["change"], this | {"lock": funded["locks"][0]})


def transfer_funds(transfer: Payload) -> Payload:
    return locked_funds(transfer["sender"], transfer, transfer["executeBefore"], "transfer")


def _is_preapproved(scope: Scope, transfer: Payload, extra_args: Payload) -> bool:
    if not (entry := extra_args["context"]["values"].get(types.PREAPPROVAL_KEY)):
        return bool(transfer["receiver"] == transfer["sender"])
    if entry[0] != "AV_ContractId":
        raise abort(f"{types.PREAPPROVAL_KEY} must be a contract id")
    expected = {"receiver": transfer["receiver"], "instrumentId": transfer["instrumentId"]}
    found = scope.fetch(entry[1], PREAPPROVAL)
    require(found == expected, "the preapproval is for another receiver or instrument")
    return True


def _pending(scope: Scope, change: list[str], this: Payload) -> Payload:
    result = transfer_result(
        "Pending", change, transferInstructionCid=scope.create(TRANSFER, **this)
    )
    return result | {"meta": transfer_from(this["transfer"]["sender"])}


def _pay(scope: Scope, this: Payload) -> Payload:
    transfer = this["transfer"]
    shown = transfer | {"inputHoldingCids": len(transfer["inputHoldingCids"])}  # As Daml's `show`.
    leg_id = sha256(repr((shown, this.get("verdict"))).encode()).hexdigest()
    paid = pay_out(scope, this["lock"], transfer["receiver"], leg_id, transfer["meta"])
    result = transfer_result("Completed", [], receiverHoldingCids=[paid["holding"]])
    return result | {"meta": paid["meta"]}


def _return(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    this = contract.payload
    returned = release_locks(scope, this["transfer"]["executeBefore"], argument, [this["lock"]])
    return transfer_result("Failed", list(returned.values())) | {"meta": tx_kind("unlock")}


def _update(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    named = argument["extraArgs"]["meta"]["values"].get("canton-mandate/verdict")
    this = contract.payload | {"verdict": named}

    def certify() -> Payload:
        require(not this["certified"], "the transfer is already certified")
        scope.require_before("transfer.executeBefore", this["transfer"]["executeBefore"])
        if this["preapproved"]:
            return _pay(scope, this)
        scope.fetch(this["lock"], LOCK)
        original = this["original"] or contract.id
        return _pending(scope, [], this | {"certified": True, "original": original})

    require(not argument["extraActors"], "these actors may not do that")
    return decide(scope, argument, certify, lambda: _return(scope, contract, argument))


def _accept(scope: Scope, contract: Contract, _: Payload) -> Payload:
    require(contract.payload["certified"], "the transfer is not certified")
    scope.require_before("transfer.executeBefore", contract.payload["transfer"]["executeBefore"])
    return _pay(scope, contract.payload)


def _reject(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    require(contract.payload["certified"], "the transfer is not certified")
    return _return(scope, contract, argument)


def transfer_handlers(
    update: Body, accept: Body, reject: Body, withdraw: Body
) -> tuple[Handler, ...]:
    return (
        Handler(
            v1.UPDATE_TRANSFER,
            lambda this, arg: admin_of(this["transfer"]) + arg["extraActors"],
            update,
        ),
        *_in_both_versions(v1.ACCEPT_TRANSFER, v2.ACCEPT_TRANSFER, "receiver", accept),
        *_in_both_versions(v1.REJECT_TRANSFER, v2.REJECT_TRANSFER, "receiver", reject),
        *_in_both_versions(v1.WITHDRAW_TRANSFER, v2.WITHDRAW_TRANSFER, "sender", withdraw),
    )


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


TRANSFER_VIEWS: Views = {v1.TRANSFER_INSTRUCTION: _view_v1, v2.TRANSFER_INSTRUCTION: _view_v2}
PREAPPROVAL = Template(
    record=types.PREAPPROVAL, signatories=lambda this: [this["receiver"]], observers=admin_of
)
TRANSFER = Template(
    record=types.PENDING_TRANSFER,
    signatories=lambda this: [*admin_of(this["transfer"]), this["transfer"]["sender"]],
    observers=lambda this: [this["transfer"]["receiver"]],
    views=TRANSFER_VIEWS,
    handlers=transfer_handlers(_update, _accept, _reject, _return),
)
