"""A provider-style token's accounts and transfers.

Seen through the standard it behaves as `splice-test-token-v2` does, for accounts that have no
provider or are `GUARDED`. It checks no deadline, and locks nothing until the sender's side agrees.
"""

from collections.abc import Callable

from validator.ledger.standard import ANY_VALUE, v1, v2
from validator.ledger.values import PARTY, List, Record
from validator.sandbox import official_token as types
from validator.sandbox.engine import Body, Contract, Handler, Payload, Scope, Template
from validator.sandbox.errors import abort, require
from validator.sandbox.tokens.common import (
    NO_META,
    actions,
    by_actors,
    decimal,
    holding,
    holding_views,
    transfer_result,
    units,
    with_owners,
)

Groups = list[list[str]]


def parties(account: Payload) -> list[str]:
    return [party for party in (account["owner"], account["provider"]) if party]


def next_actors(account: Payload, agreed: list[str]) -> Groups:
    """The owner begins, alone or with the provider."""
    missing = [party for party in parties(account) if party not in agreed]
    return [missing[:1], missing] if len(missing) > 1 else [missing] if missing else []


def check_step(scope: Scope, argument: Payload, groups: Groups, *accounts: Payload) -> None:
    """The context must have each provided account's config, and the actors must be next."""
    entry = argument["extraArgs"]["context"]["values"].get(types.CONFIGS_KEY)
    listed = List(ANY_VALUE).read(entry[1]) if entry else []
    configured = [scope.fetch(id, CONFIG)["account"] for _, id in listed]
    for account in accounts:
        require(not account["provider"] or account in configured, "No account config supplied")
    if set(argument["actors"]) not in map(set, groups):
        raise abort("the action is not available to these actors")


def use_rules(scope: Scope, argument: Payload) -> None:
    """Whatever moves funds needs the token's rules, in the context and disclosed."""
    if not (entry := argument["extraArgs"]["context"]["values"].get(types.RULES_KEY)):
        raise abort(f"Context value for '{types.RULES_KEY}' not found")
    scope.draft.contract(entry[1])


def issue(
    scope: Scope, account: Payload, instrument: Payload, amount: int, purpose: str = ""
) -> list[str]:
    terms = {"instrumentId": instrument, "amount": decimal(amount)}
    return [scope.create(TOKEN, holding=holding(account, terms, None, purpose))] if amount else []


def collect(
    scope: Scope, ids: list[str], account: Payload, instrument: Payload, *, locked: bool
) -> int:
    total = 0
    for id in ids:
        found = scope.fetch(id, TOKEN)["holding"]
        is_usable = (found["account"], found["instrumentId"], bool(found["lock"])) == (
            account,
            instrument,
            locked,
        )
        require(is_usable, "an input is of another account or instrument, or is locked")
        scope.archive(id)
        total += units(found["amount"])
    return total


def _available(this: Payload) -> dict[str, Groups]:
    transfer = this["transfer"]
    if sending := next_actors(transfer["sender"], this["Accept"]):
        return {"Accept": sending, "Withdraw": [this["Accept"]] if this["Accept"] else []}
    return {
        verb: next_actors(transfer[role], this[verb])
        for verb, role in (("Accept", "receiver"), ("Reject", "receiver"), ("Withdraw", "sender"))
    }


def advance(scope: Scope, this: Payload, verb: str, argument: Payload) -> Payload:
    """`this` has, under each verb, the parties that have taken it."""
    transfer = this["transfer"]
    sender, receiver, instrument = (
        transfer["sender"],
        transfer["receiver"],
        transfer["instrumentId"],
    )
    check_step(scope, argument, _available(this).get(verb, []), sender, receiver)
    was_funded, inputs = not next_actors(sender, this["Accept"]), transfer["inputHoldingCids"]
    if verb == "Withdraw" and not was_funded:
        return transfer_result("Failed", inputs)
    this, amount, change = (
        this | {verb: this[verb] + argument["actors"]},
        units(transfer["amount"]),
        [],
    )
    if not was_funded and not next_actors(sender, this["Accept"]):
        use_rules(scope, argument)
        rest = collect(scope, inputs, sender, instrument, locked=False) - amount
        require(rest >= 0, "the inputs do not cover the amount")
        change, inputs = (
            issue(scope, sender, instrument, rest),
            issue(scope, sender, instrument, amount, "transfer"),
        )
        this["transfer"] = transfer | {"inputHoldingCids": inputs}
    if _available(this)[verb]:
        return transfer_result(
            "Pending", change, transferInstructionCid=scope.create(OFFER, **this)
        )
    use_rules(scope, argument)
    collect(scope, inputs, sender, instrument, locked=True)
    if verb == "Accept":
        return transfer_result(
            "Completed", change, receiverHoldingCids=issue(scope, receiver, instrument, amount)
        )
    return transfer_result("Failed", issue(scope, sender, instrument, amount))


def _step(verb: str, role: str) -> Body:
    def body(scope: Scope, contract: Contract, argument: Payload) -> Payload:
        if "actors" in argument:
            scope.archive(contract.id, v2.TRANSFER_INSTRUCTION)
        owner = {"actors": [contract.payload["transfer"][role]["owner"]]}
        return advance(scope, contract.payload, verb, owner | argument)

    return body


def _no_update(*_: object) -> None:
    raise abort("update is not used")


def _view_v2(this: Payload) -> Payload:
    return {
        "originalInstructionCid": None,
        "transfer": this["transfer"],
        "expiresAt": this["transfer"]["executeBefore"],
        "availableActions": actions("TIA", **_available(this)),
        "meta": NO_META,
    }


def _view_v1(this: Payload) -> Payload:
    transfer, accepting = with_owners(this["transfer"]), _available(this)["Accept"]
    waiting = (
        v1.AWAITS_WORKFLOW,
        {"pendingActions": [(group[0], "accept") for group in accepting[:1]]},
    )
    status = (v1.AWAITS_RECEIVER, None) if [transfer["receiver"]] in accepting else waiting
    return _view_v2(this) | {"transfer": transfer, "status": status}


def _v1_controller(role: str) -> Callable[[Payload, Payload], list[str]]:
    return lambda this, _: [with_owners(this["transfer"])[role]]


def _open_account(scope: Scope, proposal: Contract, _: Payload) -> Payload:
    config = proposal.payload["config"]
    require(config | types.GUARDED == config, "the simulator has only guarded accounts")
    return {"accountConfig": scope.create(CONFIG, **config)}


TOKEN = Template(
    record=Record(types.name(".Holding", "Token"), holding=v2.VIEWS[v2.HOLDING]),
    signatories=lambda this: [
        *parties(this["holding"]["account"]),
        this["holding"]["instrumentId"]["admin"],
    ],
    views=holding_views(lambda this: this["holding"]),
)
CONFIG = Template(
    record=types.CONFIG,
    signatories=lambda this: parties(this["account"]),
    observers=lambda this: [this["admin"]],
)
PROPOSAL = Template(
    record=types.PROPOSAL,
    signatories=lambda this: [this["config"]["account"]["provider"]],
    observers=lambda this: [this["config"]["account"]["owner"]],
    handlers=(
        Handler(
            types.ACCEPT_PROPOSAL,
            lambda this, _: [this["config"]["account"]["owner"]],
            _open_account,
        ),
    ),
)
OFFER = Template(
    record=Record(
        types.name(".Transfer", "TokenTransferOffer"), transfer=v2.TRANSFER, Accept=List(PARTY)
    ),
    signatories=lambda this: [*this["Accept"], this["transfer"]["instrumentId"]["admin"]],
    observers=lambda this: [
        p for groups in _available(this).values() for group in groups for p in group
    ],
    views={v1.TRANSFER_INSTRUCTION: _view_v1, v2.TRANSFER_INSTRUCTION: _view_v2},
    handlers=(
        by_actors(v2.ACCEPT_TRANSFER, _step("Accept", "receiver")),
        by_actors(v2.REJECT_TRANSFER, _step("Reject", "receiver")),
        by_actors(v2.WITHDRAW_TRANSFER, _step("Withdraw", "sender")),
        Handler(v1.ACCEPT_TRANSFER, _v1_controller("receiver"), _step("Accept", "receiver")),
        Handler(v1.REJECT_TRANSFER, _v1_controller("receiver"), _step("Reject", "receiver")),
        Handler(v1.WITHDRAW_TRANSFER, _v1_controller("sender"), _step("Withdraw", "sender")),
        Handler(
            v1.UPDATE_TRANSFER,
            lambda this, _: [this["transfer"]["instrumentId"]["admin"]],
            _no_update,
        ),
    ),
)
