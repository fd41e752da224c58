"""Everything that is checked before a prepared transaction is signed, by anyone.

Each check is a pure function, and its name is what an error reports. The inner choices are not
listed, because they change with each release of a token. The admin's signature on the root's
contract is what vouches for them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from validator.ledger import protos
from validator.ledger.standard import v1
from validator.ledger.values import Choice, Unreadable
from validator.mandates import Instrument
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.signing.hashing import transaction_hash
from validator.signing.holdings import amount_held, contract_ids_in
from validator.signing.prepared import Prepared, Unsafe, by_position, malformed

SIGNABLE = v1.START_TRANSFER, v1.ACCEPT_TRANSFER, v1.REJECT_TRANSFER, v1.WITHDRAW_TRANSFER
"""The only choices that may be a transaction's root.

Checking balances is not enough, because a command can give away future payments.
"""


@dataclass(frozen=True, kw_only=True)
class Expected:
    party: str
    instrument: Instrument
    synchronizer: str
    choice: Choice
    arguments: Mapping[str, Any]
    offer: str | None = None
    """The contract that is accepted, rejected or withdrawn."""
    max_record_time: int | None = None
    preapproval_packages: frozenset[str] = frozenset()
    """The packages in which a receiver's own preapproval may replace the admin's factory."""


@dataclass
class _Case:
    prepared: Prepared
    expected: Expected

    @property
    def root(self) -> Any:
        return self.prepared.roots[0].body

    @property
    def transfer(self) -> Mapping[str, Any] | None:
        return self.expected.arguments.get("transfer")

    @property
    def named_inputs(self) -> list[str]:
        return self.transfer["inputHoldingCids"] if self.transfer else []

    @cached_property
    def earlier(self) -> dict[str, Any]:
        return {each.v1.contract_id: each.v1 for each in self.prepared.metadata.input_contracts}

    @cached_property
    def created(self) -> dict[str, Any]:
        return {each.contract_id: each for each in self.prepared.nodes("create")}

    @cached_property
    def consumed(self) -> dict[str, Any]:
        return {e.contract_id: e for e in self.prepared.nodes("exercise") if e.consuming}

    def held(self, contract: Any) -> int | None:
        return contract and amount_held(contract, self.expected.party, self.expected.instrument)


def one_root(case: _Case) -> str | None:
    if [each.kind for each in case.prepared.roots] != ["exercise"]:
        return "it is not exactly one exercise of a choice"
    return None


def no_rollback(case: _Case) -> str | None:
    """Refuse rollbacks, since a holding that a rolled-back node creates would count as change."""
    return (
        "a part of it is rolled back"
        if any(True for _ in case.prepared.nodes("rollback"))
        else None
    )


def choice(case: _Case) -> str | None:
    wanted, root = case.expected.choice, case.root
    is_wanted = root.choice_id == wanted.name and wanted.owner.matches(root.interface_id)
    if wanted not in SIGNABLE or not is_wanted:
        return f"its choice is not the token standard's {wanted.name}"
    return None


def offer(case: _Case) -> str | None:
    if not case.transfer and case.root.contract_id != case.expected.offer:
        return "it is for another offer"
    return None


def arguments(case: _Case) -> str | None:
    wanted = protos.api.Value(**case.expected.choice.argument.write(case.expected.arguments))
    if by_position(case.root.chosen_value) != by_position(wanted):
        return "its arguments are not the ones that were asked for"
    return None


def only_actor(case: _Case) -> str | None:
    actors = [*case.root.acting_parties], [*case.prepared.metadata.submitter_info.act_as]
    return None if actors == ([case.expected.party],) * 2 else "the party is not its only actor"


def synchronizer(case: _Case) -> str | None:
    # The physical synchronizer's id is the logical one with a suffix.
    named = "::".join(case.prepared.metadata.synchronizer_id.split("::")[:2])
    return None if named == case.expected.synchronizer else "it is for another synchronizer"


def ledger_time(case: _Case) -> str | None:
    metadata = case.prepared.metadata
    is_bounded = metadata.HasField("max_ledger_effective_time")
    if case.transfer and not (
        is_bounded and metadata.max_ledger_effective_time <= case.transfer["executeBefore"]
    ):
        return "it could take effect after its executeBefore"
    return None


def record_time(case: _Case) -> str | None:
    latest = case.expected.max_record_time
    if latest and not 0 < case.prepared.metadata.max_record_time <= latest:
        return "it could be recorded after its deadline"
    return None


def signed_by_admin(case: _Case) -> str | None:
    """A utility token's factory for a direct payment is the receiver's own preapproval."""
    admin, root = case.expected.instrument.admin, case.root
    if admin in root.signatories:
        return None
    if not case.transfer or root.template_id.package_id not in case.expected.preapproval_packages:
        return (
            "the instrument's admin has not signed its contract, and the contract's package"
            f" {root.template_id.package_id[:64]} is not in signer.preapproval_packages"
        )
    if case.transfer["receiver"] not in root.signatories:
        return "the receiver has not signed the preapproval"
    rules = [each.body for each in case.prepared.roots[0].children if each.kind == "exercise"]
    if not rules or any(admin not in each.signatories for each in rules):
        return "the preapproval does not hand the transfer to a rule that the admin has signed"
    return None


def consumed_contracts(case: _Case) -> str | None:
    allowed = {*case.named_inputs, *case.created}
    if not case.transfer:
        allowed.add(case.root.contract_id)
    if case.expected.choice is v1.WITHDRAW_TRANSFER and case.expected.offer in case.earlier:
        allowed.update(contract_ids_in(by_position(case.earlier[case.expected.offer].argument)))
    for id, exercise in case.consumed.items():
        is_ours = case.expected.party in exercise.signatories or case.held(case.earlier.get(id))
        if is_ours and id not in allowed:
            return f"it consumes the party's contract {id[:200]}"
    return None


def inputs_consumed(case: _Case) -> str | None:
    """Require the inputs to be consumed.

    Only that keeps two transactions for one payment from both landing.
    """
    if case.transfer and not (case.named_inputs and case.consumed.keys() >= {*case.named_inputs}):
        return "it does not consume every input that it names"
    return None


def created_contracts(case: _Case) -> str | None:
    party, admin = case.expected.party, case.expected.instrument.admin
    for each in case.created.values():
        if party in each.signatories and admin not in each.signatories:
            return "it signs a contract for the party that is not the token's"
    return None


def net_loss(case: _Case) -> str | None:
    """Check what the party loses, including fees.

    An offer's locked funds count as lost, since its receiver can take them.
    """
    party, transfer = case.expected.party, case.transfer
    if any(case.held(case.earlier.get(id)) is None for id in case.named_inputs):
        return "an input cannot be read as the party's holding"
    try:
        result = v1.TRANSFER_RESULT.read(case.root.exercise_result)
    except Unreadable:
        return "its result cannot be read"
    output = result["output"][1] or {}
    kept = {*result["senderChangeCids"], *output.get("receiverHoldingCids", ())}
    spent = sum(case.held(case.earlier.get(id)) or 0 for id in case.consumed)
    back = sum(case.held(case.created.get(id)) or 0 for id in kept - case.consumed.keys())
    allowed = 0
    if transfer and (transfer["receiver"] != party or "transferInstructionCid" in output):
        allowed = to_units(transfer["amount"], LEDGER_DECIMALS)
    if spent - back > allowed:
        lost, most = (from_units(each, LEDGER_DECIMALS) for each in (spent - back, allowed))
        return f"the party would lose {lost}, and may lose {most}"
    return None


CHECKS: tuple[Callable[[_Case], str | None], ...] = (
    one_root,
    no_rollback,
    choice,
    offer,
    arguments,
    only_actor,
    synchronizer,
    ledger_time,
    record_time,
    signed_by_admin,
    consumed_contracts,
    inputs_consumed,
    created_contracts,
    net_loss,
)


def hash_to_sign(prepared: Prepared, expected: Expected, scheme: int) -> bytes:
    """Raises `Unsafe`, with the first check that fails."""
    hash = transaction_hash(prepared, scheme)  # It also enforces the limit on depth.
    case = _Case(prepared, expected)
    for check in CHECKS:
        if cause := check(case):
            raise Unsafe(check.__name__, cause)
    return hash


def root_arguments(prepared: Prepared, wanted: Choice) -> dict[str, Any]:
    """Return the root's arguments, for a signer that lets the preparer choose some of them."""
    try:
        return wanted.argument.read(prepared.roots[0].body.chosen_value)
    except (Unreadable, IndexError, AttributeError):
        raise malformed(f"it is no {wanted.name}") from None


def completes_at_once(prepared: Prepared) -> bool:
    """Whether a transfer that has passed the checks pays at once, instead of making an offer."""
    output = v1.TRANSFER_RESULT.read(prepared.roots[0].body.exercise_result)["output"]
    return bool(output[0] == "TransferInstructionResult_Completed")
