"""Transfers and allocations of either version of the standard, read as one kind of thing."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from validator.ledger.decisions import CERTIFY_ACTION, COMPLETES
from validator.ledger.standard import v1, v2
from validator.ledger.values import Name, Unreadable, remembering
from validator.mandates import Instrument, Timestamp
from validator.mandates.meta import IDEMPOTENCY_KEY, REQUEST, has_agent_keys, relevant_part
from validator.rules import Transfer

if TYPE_CHECKING:
    from validator.ledger.protos import api

log = logging.getLogger(__name__)

View = dict[str, Any]

PAYING_LEGS = "canton-mandate/paying-legs"
"""The meta key that marks a CIP-0056 view which shows only the first of several legs."""

# CIP-0112 first, since its view shows accounts and every leg.
INTERFACES = (
    v2.TRANSFER_INSTRUCTION,
    v2.ALLOCATION_INSTRUCTION,
    v2.ALLOCATION,
    v1.TRANSFER_INSTRUCTION,
    v1.ALLOCATION_INSTRUCTION,
    v1.ALLOCATION,
)
_VIEWS = v1.VIEWS | v2.VIEWS
_USUALLY_THE_SAME = "sender", "receiver", "instrumentId", "availableActions", "status"
_QUICK_VIEWS = {name: remembering(view, *_USUALLY_THE_SAME) for name, view in _VIEWS.items()}
_BY_ENTITY = {each.entity: [n for n in _VIEWS if n.entity == each.entity] for each in _VIEWS}
_PENDING = "pendingActions"
_SEVERAL_LEGS = "it pays through several legs"
_NO_DEADLINE = Timestamp.parse("9999-12-31T23:59:59.999999Z").instant


@dataclass(frozen=True, slots=True, kw_only=True)
class Created:
    """An instruction or an allocation that its instrument's admin has signed."""

    contract_id: str
    interface: Name
    """The newest interface that the contract shows."""
    transfer: Transfer
    at_gate: bool = False
    completes: bool = False
    """Whether its certification will pay the receiver at once."""
    sender_provider: str | None = None
    receiver_provider: str | None = None
    actions: Mapping[str, list[list[str]]] = field(default_factory=dict)
    """By verb, the groups of parties that may take each of CIP-0112's actions."""
    inputs: tuple[str, ...] = ()
    """The holdings that it names."""
    paying_instruments: frozenset[str] = frozenset()
    """For a CIP-0112 allocation, the ids of all the instruments that it pays in.

    `transfer` has only the first.
    """

    def is_open_to(self, party: str, verb: str) -> bool:
        return any(set(group) == {party} for group in self.actions.get(verb, ()))

    @property
    def awaits_verdict(self) -> bool:
        provider = self.sender_provider
        return self.at_gate or bool(provider and self.is_open_to(provider, "Accept"))

    @property
    def awaits_receiver(self) -> bool:
        if self.interface is v1.TRANSFER_INSTRUCTION:
            return not self.at_gate
        return self.is_open_to(self.transfer.receiver, "Accept")

    def continues(self, earlier: Transfer) -> bool:
        """Whether this contract is the same payment as `earlier`, one step later."""
        now = self.transfer
        # Store format 3 did not keep these two keys, so a payment under way may lack them.
        newer = {key: now.meta[key] for key in (IDEMPOTENCY_KEY, REQUEST) if key in now.meta}
        step = replace(
            earlier,
            execute_before=now.execute_before,
            signed_by_sender=now.signed_by_sender,
            meta=newer | dict(earlier.meta),
        )
        return step == now


def _shown(event: api.CreatedEvent) -> dict[Name, api.Record]:
    shown = {}
    for each in event.interface_views:
        id = each.interface_id
        for name in _BY_ENTITY.get(id.entity_name, ()):
            if name.matches(id):
                if each.view_status.code:
                    raise Unreadable(each.view_status.message)
                shown[name] = each.view_value
    return shown


def read_views(event: api.CreatedEvent) -> dict[Name, View]:
    """Any template can show any view. Raises `Unreadable` if one cannot be read."""
    return {name: _VIEWS[name].read_fields(record) for name, record in _shown(event).items()}


def read_created(event: api.CreatedEvent) -> Created | None:
    try:
        shown = _shown(event)
        if not (interface := next((name for name in INTERFACES if name in shown), None)):
            return None
        view = _QUICK_VIEWS[interface].read_fields(shown[interface])
        view[_PENDING] = _pending_actions(shown)
    except Unreadable as error:
        # The contract's other view is not used instead, because it might show less than is paid.
        log.warning("cannot read the view of %s: %.200r", event.contract_id, str(error))
        return None
    created = _READERS[interface](event, interface, view)
    # A contract that the admin has not signed is ignored. Even rejecting it would run a stranger's
    # code with our authority.
    return created if created.transfer.instrument.admin in event.signatories else None


def _pending_actions(shown: dict[Name, api.Record]) -> list[tuple[str, str]]:
    """The gate is in the CIP-0056 view."""
    holder: View = {}
    if (name := v1.TRANSFER_INSTRUCTION) in shown:
        status, detail = _QUICK_VIEWS[name].read_fields(shown[name], only="status")["status"]
        holder = detail if status == v1.AWAITS_WORKFLOW else {}
    elif (name := v1.ALLOCATION_INSTRUCTION) in shown:
        holder = _VIEWS[name].read_fields(shown[name], only="pendingActions")
    return list(holder.get("pendingActions", ()))


def _created(
    event: api.CreatedEvent, interface: Name, view: View, leg: View, /, **terms: Any
) -> Created:
    """`leg` has accounts, an instrument, an amount and a meta, as a CIP-0112 transfer does."""
    instrument, sender, receiver = Instrument(**leg["instrumentId"]), leg["sender"], leg["receiver"]
    # An account with no owner, such as a mint's, is the admin's.
    payer, payee = sender["owner"] or instrument.admin, receiver["owner"] or instrument.admin
    terms.setdefault("leaves_account", payer == payee and sender != receiver)
    transfer = Transfer(
        sender=payer,
        receiver=payee,
        amount=leg["amount"],
        instrument=instrument,
        meta=relevant_part(leg["meta"]["values"]),
        signed_by_sender=payer in event.signatories,
        **terms,
    )
    actions = view.get("availableActions", ())
    return Created(
        contract_id=event.contract_id,
        interface=interface,
        transfer=transfer,
        at_gate=(instrument.admin, CERTIFY_ACTION) in view[_PENDING],
        completes=view["meta"]["values"].get(COMPLETES) == "true",
        sender_provider=sender["provider"],
        receiver_provider=receiver["provider"],
        actions={action.partition("_")[2]: groups for (action, _), groups in actions},
        inputs=tuple(
            leg.get("inputHoldingCids")
            or view.get("inputHoldingCids")
            or view.get("holdingCids", ())
        ),
    )


def _with_accounts(leg: View) -> View:
    """CIP-0112 tokens name accounts in a CIP-0056 view's meta. Only their own view is believed."""
    return leg | {role: v2.account(leg[role]) for role in ("sender", "receiver")}


def _transfer(event: api.CreatedEvent, interface: Name, view: View) -> Created:
    leg = view["transfer"] if interface in v2.VIEWS else _with_accounts(view["transfer"])
    return _created(event, interface, view, leg, execute_before=leg["executeBefore"])


def _allocation_v1(event: api.CreatedEvent, interface: Name, view: View) -> Created:
    settlement = view["allocation"]["settlement"]
    deadline = settlement["settleBefore" if interface is v1.ALLOCATION else "allocateBefore"]
    leg = _with_accounts(view["allocation"]["transferLeg"])
    open_ended = _SEVERAL_LEGS if PAYING_LEGS in view["meta"]["values"] else None
    terms = _allocation_terms(leg, deadline, open_ended, [settlement["meta"]])
    return _created(event, interface, view, leg, **terms)


def _allocation_v2(event: api.CreatedEvent, interface: Name, view: View) -> Created:
    allocation = view["allocation"]
    sides, funding = allocation["transferLegSides"], allocation["nextIterationFunding"]
    paying = [side for side in sides if side["side"] != v2.RECEIVES]
    # An allocation that pays nothing is read as a payment of zero to its own account.
    instrument = next(iter([*(funding or ()), *(side["instrumentId"] for side in sides)]), "")
    nothing = {"otherside": allocation["authorizer"], "amount": "0", "instrumentId": instrument}
    side = paying[0] if paying else nothing | {"meta": {"values": {}}}
    leg = side | {
        "sender": allocation["authorizer"],
        "receiver": side["otherside"],
        "instrumentId": {"admin": allocation["admin"], "id": side["instrumentId"]},
    }
    leg["meta"] = {"values": allocation_meta(allocation, side)}
    open_ended = None
    if funding is not None:
        open_ended = "it funds later iterations"
    elif len(paying) > 1:
        open_ended = _SEVERAL_LEGS
    deadline = allocation["settlementDeadline"]
    # A receiving side repeats its payer's meta, so keys there are not this sender's.
    metas = [view["settlement"]["meta"], allocation["meta"], *(each["meta"] for each in paying[1:])]
    deadline = deadline if deadline is None else min(deadline, view["expiresAt"] or deadline)
    terms = _allocation_terms(leg, deadline, open_ended, metas)
    paid_in = frozenset([*(funding or ()), *(each["instrumentId"] for each in paying)])
    return replace(_created(event, interface, view, leg, **terms), paying_instruments=paid_in)


def allocation_meta(allocation: View, side: View) -> dict[str, str]:
    """The paying side's meta, with the idempotency key from the allocation's own."""
    key = allocation["meta"]["values"].get(IDEMPOTENCY_KEY)
    return dict(side["meta"]["values"]) | ({IDEMPOTENCY_KEY: key} if key else {})


def _allocation_terms(
    leg: View, deadline: int | None, open_ended: str | None, other_metas: list[View]
) -> View:
    """Moves misplaced agent keys into `leg`, so that the rules see that there are some."""
    unsupported = open_ended or ("it has no deadline" if deadline is None else None)
    for meta in other_metas:
        if has_agent_keys(meta["values"]):
            unsupported = unsupported or "it has agent keys outside its paying leg"
            leg["meta"] = {"values": meta["values"] | leg["meta"]["values"]}
    terms = {
        "operation": "allocation",
        "execute_before": _NO_DEADLINE if deadline is None else deadline,
        "unsupported": unsupported,
    }
    # Whatever its first leg says, such an allocation does not stay in its account.
    return terms | {"leaves_account": True} if open_ended else terms


_READERS = {
    v1.TRANSFER_INSTRUCTION: _transfer,
    v2.TRANSFER_INSTRUCTION: _transfer,
    v1.ALLOCATION_INSTRUCTION: _allocation_v1,
    v1.ALLOCATION: _allocation_v1,
    v2.ALLOCATION_INSTRUCTION: _allocation_v2,
    v2.ALLOCATION: _allocation_v2,
}
