"""A token with no gate, which behaves as Canton Coin does. Its holders sign their own holdings."""

from hashlib import sha256

from validator.ledger.standard import v1
from validator.ledger.values import CONTRACT_ID, DECIMAL, PARTY, TIME, Name, Record, choice
from validator.sandbox.engine import Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import abort, require
from validator.sandbox.tokens.common import NO_META, decimal, positive, transfer_result, units

ID = "Amulet"
MAX_INPUTS = 100
PREAPPROVAL_KEY = "transfer-preapproval"

_name = Name("simulated-coin", sha256(b"simulated-coin").hexdigest(), "SimulatedCoin", "").sibling
_COIN = Record(
    _name("Amulet"), dso=PARTY, owner=PARTY, amount=Record(_name("Amount"), initialAmount=DECIMAL)
)
TAP = choice(_name("Rules"), "Rules_Tap", CONTRACT_ID, receiver=PARTY, amount=DECIMAL)
APPROVE = choice(_name("Rules"), "Rules_Preapprove", CONTRACT_ID, receiver=PARTY)
_SEND = choice(_name("Preapproval"), "Preapproval_Send", CONTRACT_ID, sender=PARTY, amount=DECIMAL)


def _holding(coin: Payload, locked_until: int | None = None) -> Payload:
    lock = {
        "holders": [coin["dso"]],
        "expiresAt": locked_until,
        "expiresAfter": None,
        "context": None,
    }
    return {
        "owner": coin["owner"],
        "instrumentId": {"admin": coin["dso"], "id": ID},
        "amount": coin["amount"]["initialAmount"],
        "lock": lock if locked_until else None,
        "meta": NO_META,
    }


def _coin(dso: str, owner: str, amount: str) -> Payload:
    return {"dso": dso, "owner": owner, "amount": {"initialAmount": decimal(units(amount))}}


def _transfer(scope: Scope, rules: Contract, argument: Payload) -> Payload:
    dso, transfer = rules.payload["dso"], positive(argument["transfer"])
    sender, amount, inputs = transfer["sender"], transfer["amount"], transfer["inputHoldingCids"]
    require(argument["expectedAdmin"] == dso, "the factory has another admin")
    require(transfer["instrumentId"] == {"admin": dso, "id": ID}, "that is another instrument")
    require(len(inputs) <= MAX_INPUTS, "there are too many inputs")
    scope.require_reached("transfer.requestedAt", transfer["requestedAt"])
    scope.require_before("transfer.executeBefore", transfer["executeBefore"])
    left = -units(amount)
    for id in inputs:
        found = scope.fetch(id, COIN)
        require((found["dso"], found["owner"]) == (dso, sender), "an input is not the sender's")
        scope.archive(id)
        left += units(found["amount"]["initialAmount"])
    require(left >= 0, "the inputs do not cover the amount")
    change = [scope.create(COIN, **_coin(dso, sender, decimal(left)))] if left else []
    if transfer["receiver"] == sender:
        paid = scope.create(COIN, **_coin(dso, sender, amount))
    elif entry := argument["extraArgs"]["context"]["values"].get(PREAPPROVAL_KEY):
        found = scope.fetch(entry[1], PREAPPROVAL)
        require(
            found == {"dso": dso, "receiver": transfer["receiver"]}, "that is another's preapproval"
        )
        paid = scope.exercise(entry[1], _SEND.owner, _SEND.name, {"sender": dso, "amount": amount})
    else:
        lock = scope.create(
            LOCKED, amulet=_coin(dso, sender, amount), expiresAt=transfer["executeBefore"]
        )
        offer = scope.create(
            OFFER, lockedAmulet=lock, transfer=transfer | {"inputHoldingCids": [lock]}
        )
        return transfer_result("Pending", change, transferInstructionCid=offer)
    return transfer_result("Completed", change, receiverHoldingCids=[paid])


def _accept(scope: Scope, offer: Contract, _: Payload) -> Payload:
    transfer = offer.payload["transfer"]
    scope.require_before("transfer.executeBefore", transfer["executeBefore"])
    scope.archive(offer.payload["lockedAmulet"])
    paid = _coin(transfer["instrumentId"]["admin"], transfer["receiver"], transfer["amount"])
    return transfer_result("Completed", [], receiverHoldingCids=[scope.create(COIN, **paid)])


def _refund(scope: Scope, offer: Contract, _: Payload) -> Payload:
    coin = scope.fetch(lock := offer.payload["lockedAmulet"], LOCKED)["amulet"]
    scope.archive(lock)
    return transfer_result("Failed", [scope.create(COIN, **coin)])


def _send(scope: Scope, preapproval: Contract, argument: Payload) -> str:
    dso, receiver = preapproval.payload["dso"], preapproval.payload["receiver"]
    if argument["sender"] != dso:
        raise abort("only the rules can pay through a preapproval")
    return scope.create(COIN, **_coin(dso, receiver, argument["amount"]))


COIN = Template(
    record=_COIN,
    signatories=lambda this: [this["dso"], this["owner"]],
    views={v1.HOLDING: _holding},
)
LOCKED = Template(
    record=Record(_name("LockedAmulet"), amulet=_COIN, expiresAt=TIME),
    signatories=lambda this: COIN.signatories(this["amulet"]),
    views={v1.HOLDING: lambda this: _holding(this["amulet"], this["expiresAt"])},
)
PREAPPROVAL = Template(
    record=Record(_name("Preapproval"), dso=PARTY, receiver=PARTY),
    signatories=lambda this: [this["dso"], this["receiver"]],
    handlers=(Handler(_SEND, lambda _, argument: [argument["sender"]], _send, consuming=False),),
)
OFFER = Template(
    record=Record(_name("Offer"), lockedAmulet=CONTRACT_ID, transfer=v1.TRANSFER),
    signatories=lambda this: [
        this["transfer"]["instrumentId"]["admin"],
        this["transfer"]["sender"],
    ],
    observers=lambda this: [this["transfer"]["receiver"]],
    views={
        v1.TRANSFER_INSTRUCTION: lambda this: {
            "originalInstructionCid": None,
            "transfer": this["transfer"],
            "status": (v1.AWAITS_RECEIVER, None),
            "meta": NO_META,
        }
    },
    handlers=(
        Handler(v1.ACCEPT_TRANSFER, lambda this, _: [this["transfer"]["receiver"]], _accept),
        Handler(v1.REJECT_TRANSFER, lambda this, _: [this["transfer"]["receiver"]], _refund),
        Handler(v1.WITHDRAW_TRANSFER, lambda this, _: [this["transfer"]["sender"]], _refund),
    ),
)
RULES = Template(
    record=Record(_name("Rules"), dso=PARTY),
    signatories=lambda this: [this["dso"]],
    views={v1.TRANSFER_FACTORY: lambda this: {"admin": this["dso"], "meta": NO_META}},
    handlers=(
        Handler(
            v1.START_TRANSFER, lambda _, a: [a["transfer"]["sender"]], _transfer, consuming=False
        ),
        Handler(
            TAP,
            lambda _, argument: [argument["receiver"]],
            lambda scope, rules, a: scope.create(
                COIN, **_coin(rules.payload["dso"], a["receiver"], a["amount"])
            ),
            consuming=False,
        ),
        Handler(
            APPROVE,
            lambda _, argument: [argument["receiver"]],
            lambda scope, rules, a: scope.create(PREAPPROVAL, **rules.payload, **a),
            consuming=False,
        ),
    ),
)
TEMPLATES = COIN, LOCKED, PREAPPROVAL, OFFER, RULES
