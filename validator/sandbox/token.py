"""The reference token of `daml/token`, function for function."""

from collections.abc import Callable

from validator.ledger import gate, standard
from validator.ledger import reference_token as types
from validator.mandates import Malformed
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import Failure, abort, daml_failure, require

NO_META: Payload = {"values": {}}


def units(decimal: str) -> int:
    """A Daml `Decimal`, as a whole number."""
    try:
        number = to_units(decimal.removeprefix("-"), LEDGER_DECIMALS)
    except Malformed as error:
        raise Failure("COMMAND_PREPROCESSING_FAILED", str(error)) from None
    if number >= 10**38:
        raise Failure("COMMAND_PREPROCESSING_FAILED", f"{decimal} has more than 38 digits")
    return -number if decimal.startswith("-") else number


def _admin(payload: Payload) -> list[str]:
    return [payload["instrumentId"]["admin"]]


def _prepare_holding(holding: Payload) -> Payload:
    if (amount := units(holding["amount"])) <= 0:
        error_id = "UNHANDLED_EXCEPTION/DA.Exception.PreconditionFailed:PreconditionFailed"
        raise daml_failure(error_id, "Template precondition violated: TokenHolding")
    return holding | {"amount": from_units(amount, LEDGER_DECIMALS)}


def _credit(scope: Scope, owner: str, instrument: Payload, amount: str) -> str:
    return scope.create(HOLDING, owner=owner, instrumentId=instrument, amount=amount)


def _spend(
    scope: Scope, owner: str, instrument: Payload, amount: str, inputs: list[str]
) -> list[str]:
    change = -units(amount)
    for id in inputs:
        holding = scope.fetch(id, HOLDING)
        require(holding["owner"] == owner, "an input is not the sender's")
        require(holding["instrumentId"] == instrument, "an input is of another instrument")
        scope.archive(id)
        change += units(holding["amount"])
    require(change >= 0, "the inputs do not cover the amount")
    return (
        [_credit(scope, owner, instrument, from_units(change, LEDGER_DECIMALS))] if change else []
    )


def _is_preapproved(scope: Scope, transfer: Payload, extra_args: Payload) -> bool:
    if not (entry := extra_args["context"]["values"].get(types.PREAPPROVAL_KEY)):
        return bool(transfer["receiver"] == transfer["sender"])
    if entry[0] != "AV_ContractId":
        raise abort(f"{types.PREAPPROVAL_KEY} must be a contract id")
    expected = {"receiver": transfer["receiver"], "instrumentId": transfer["instrumentId"]}
    found = scope.fetch(entry[1], PREAPPROVAL)
    require(found == expected, "the preapproval is for another receiver or instrument")
    return True


def _result(output: str, detail: Payload | None, change: list[str]) -> Payload:
    return {"output": (output, detail), "senderChangeCids": change, "meta": NO_META}


def _pending(scope: Scope, change: list[str], instruction: Payload) -> Payload:
    successor = scope.create(TRANSFER, **instruction)
    return _result(standard.PENDING, {"transferInstructionCid": successor}, change)


def _complete(scope: Scope, transfer: Payload) -> Payload:
    received = _credit(scope, transfer["receiver"], transfer["instrumentId"], transfer["amount"])
    return _result(standard.COMPLETED, {"receiverHoldingCids": [received]}, [])


def _refund(scope: Scope, transfer: Payload) -> Payload:
    returned = _credit(scope, transfer["sender"], transfer["instrumentId"], transfer["amount"])
    return _result(standard.FAILED, None, [returned])


def _mint(scope: Scope, factory: Contract, argument: Payload) -> str:
    require(units(argument["amount"]) > 0, "the amount must be positive")
    return _credit(scope, argument["owner"], factory.payload["instrumentId"], argument["amount"])


def _start(scope: Scope, factory: Contract, argument: Payload) -> Payload:
    transfer, instrument = argument["transfer"], factory.payload["instrumentId"]
    require(argument["expectedAdmin"] == instrument["admin"], "the factory has another admin")
    require(transfer["instrumentId"] == instrument, "the factory is for another instrument")
    require(units(transfer["amount"]) > 0, "the amount must be positive")
    scope.require_reached("transfer.requestedAt", transfer["requestedAt"])
    scope.require_before("transfer.executeBefore", transfer["executeBefore"])
    preapproved = _is_preapproved(scope, transfer, argument["extraArgs"])
    amount = from_units(units(transfer["amount"]), LEDGER_DECIMALS)
    change = _spend(scope, transfer["sender"], instrument, amount, transfer["inputHoldingCids"])
    state = {"preapproved": preapproved, "certified": False, "original": None}
    return _pending(scope, change, {"transfer": transfer | {"amount": amount}} | state)


def _decide(
    scope: Scope, extra_args: Payload, certify: Callable[[], Payload], reject: Callable[[], Payload]
) -> Payload:
    context = extra_args["context"]["values"]
    if context.get(gate.DECISION) == ("AV_Text", "reject"):
        return reject()
    if context.get(gate.DECISION) != ("AV_Text", "certify"):
        raise abort(f"{gate.DECISION} must be certify or reject")
    if deadline := context.get(gate.VALID_UNTIL):
        if deadline[0] != "AV_Time":
            raise abort(f"{gate.VALID_UNTIL} must be a time")
        scope.require_before("valid-until", deadline[1])
    return certify()


def _update(scope: Scope, contract: Contract, argument: Payload) -> Payload:
    this, transfer = contract.payload, contract.payload["transfer"]

    def certify() -> Payload:
        require(not this["certified"], "the transfer is already certified")
        scope.require_before("transfer.executeBefore", transfer["executeBefore"])
        if this["preapproved"]:
            return _complete(scope, transfer)
        original = this["original"] or contract.id
        return _pending(scope, [], this | {"certified": True, "original": original})

    return _decide(scope, argument["extraArgs"], certify, lambda: _refund(scope, transfer))


def _accept(scope: Scope, contract: Contract, _: Payload) -> Payload:
    require(contract.payload["certified"], "the transfer is not certified")
    scope.require_before("transfer.executeBefore", contract.payload["transfer"]["executeBefore"])
    return _complete(scope, contract.payload["transfer"])


def _reject(scope: Scope, contract: Contract, _: Payload) -> Payload:
    require(contract.payload["certified"], "the transfer is not certified")
    return _refund(scope, contract.payload["transfer"])


def _withdraw(scope: Scope, contract: Contract, _: Payload) -> Payload:
    return _refund(scope, contract.payload["transfer"])


def _locked_view(this: Payload) -> Payload:
    transfer = this["transfer"]
    lock = {
        "holders": _admin(transfer),
        "expiresAt": transfer["executeBefore"],
        "expiresAfter": None,
        "context": "transfer",
    }
    return {**transfer, "owner": transfer["sender"], "lock": lock, "meta": NO_META}


def _instruction_view(this: Payload) -> Payload:
    actions = {"pendingActions": dict.fromkeys(_admin(this["transfer"]), gate.CERTIFY_ACTION)}
    awaits = (standard.AWAITS_RECEIVER, None) if this["certified"] else None
    return {
        "originalInstructionCid": this["original"],
        "transfer": this["transfer"],
        "status": awaits or (standard.AWAITS_WORKFLOW, actions),
        "meta": {"values": {gate.COMPLETES: "true"}} if this["preapproved"] else NO_META,
    }


HOLDING = Template(
    record=types.HOLDING,
    signatories=_admin,
    observers=lambda this: [this["owner"]],
    prepare=_prepare_holding,
    views={
        standard.HOLDING: (
            standard.HOLDING_VIEW,
            lambda this: this | {"lock": None, "meta": NO_META},
        )
    },
)
PREAPPROVAL = Template(
    record=types.PREAPPROVAL, signatories=lambda this: [this["receiver"]], observers=_admin
)
FACTORY = Template(
    record=types.FACTORY,
    signatories=_admin,
    views={
        standard.FACTORY: (
            standard.FACTORY_VIEW,
            lambda this: {"admin": this["instrumentId"]["admin"], "meta": NO_META},
        )
    },
    handlers=(
        Handler(types.MINT, lambda this, _: _admin(this), _mint, consuming=False),
        Handler(
            standard.START, lambda _, arg: [arg["transfer"]["sender"]], _start, consuming=False
        ),
    ),
)
TRANSFER = Template(
    record=types.TRANSFER,
    signatories=lambda this: [*_admin(this["transfer"]), this["transfer"]["sender"]],
    observers=lambda this: [this["transfer"]["receiver"]],
    views={
        standard.HOLDING: (standard.HOLDING_VIEW, _locked_view),
        standard.INSTRUCTION: (standard.INSTRUCTION_VIEW, _instruction_view),
    },
    handlers=(
        Handler(
            standard.UPDATE,
            lambda this, arg: _admin(this["transfer"]) + arg["extraActors"],
            _update,
        ),
        Handler(standard.ACCEPT, lambda this, _: [this["transfer"]["receiver"]], _accept),
        Handler(standard.REJECT, lambda this, _: [this["transfer"]["receiver"]], _reject),
        Handler(standard.WITHDRAW, lambda this, _: [this["transfer"]["sender"]], _withdraw),
    ),
)

TEMPLATES = (HOLDING, PREAPPROVAL, FACTORY, TRANSFER)
