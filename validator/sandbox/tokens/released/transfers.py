"""A transfer that is its own locked holding."""

from validator.ledger import reference_token as types
from validator.ledger.standard import v1, v2
from validator.ledger.values import BOOL, CONTRACT_ID, Optional, Record
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import require
from validator.sandbox.tokens.common import decimal, holding, holding_views, transfer_result, units
from validator.sandbox.tokens.reference import transfers
from validator.sandbox.tokens.reference.gate import decide
from validator.sandbox.tokens.reference.holdings import HOLDING, admin_of, credit, lock_migrated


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


def start_transfer(
    scope: Scope, factory: Contract, transfer: Payload, extra_args: Payload
) -> Payload:
    this = transfers.new_instruction(scope, factory.payload["instrumentId"], transfer, extra_args)
    change = spend(scope, transfer["sender"], this["transfer"], transfer["inputHoldingCids"])
    return _pending(scope, change, this)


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


def _migrate(scope: Scope, contract: Contract, _: Payload) -> str:
    this = contract.payload
    lock = lock_migrated(scope, contract.id, transfers.transfer_funds(this["transfer"]))
    moved = this | {"lock": lock, "original": this["original"] or contract.id}
    return scope.create(transfers.TRANSFER, **moved)


def _locked(this: Payload) -> Payload:
    transfer = this["transfer"]
    return holding(v2.account(transfer["sender"]), transfer, transfer["executeBefore"], "transfer")


TRANSFER = Template(
    record=Record(
        types.MIGRATE_TRANSFER.owner,
        transfer=v1.TRANSFER,
        preapproved=BOOL,
        certified=BOOL,
        original=Optional(CONTRACT_ID),
    ),
    signatories=transfers.TRANSFER.signatories,
    observers=transfers.TRANSFER.observers,
    views=holding_views(_locked) | transfers.TRANSFER_VIEWS,
    handlers=(
        *transfers.transfer_handlers(_update, _accept, _reject, _withdraw),
        Handler(types.MIGRATE_TRANSFER, lambda this, _: admin_of(this["transfer"]), _migrate),
    ),
)
