"""Finding a sender's payments in the ledger's history, by the factory calls that began them."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import grpc

from validator.ledger import Ledger, LedgerError
from validator.ledger.client import event_format
from validator.ledger.standard import v1, v2
from validator.ledger.values import Unreadable
from validator.ledger.views import allocation_meta
from validator.mandates import Instrument
from validator.mandates.meta import IDEMPOTENCY_KEY
from validator.rules import Transfer
from validator.wallet.backward_search import windows_before
from validator.wallet.payment import PaymentState

if TYPE_CHECKING:
    from validator.ledger.protos import api

MAX_SEARCH_SECONDS = 120
_FACTORY_CHOICES = {
    (each.owner.package_id, each.name): each
    for each in (v1.START_TRANSFER, v2.START_TRANSFER, v2.ALLOCATE)
}
# What a token's factory may do where no certifier has a say.
_AT_ONCE = {
    "TransferInstructionResult_Completed": PaymentState.SETTLED,
    "TransferInstructionResult_Failed": PaymentState.RETURNED,
    "AllocationInstructionResult_Completed": PaymentState.CERTIFIED,
    "AllocationInstructionResult_Failed": PaymentState.RETURNED,
}


class Start(NamedTuple):
    """How a payment began."""

    contract_id: str
    """Empty if it ended at once."""
    offset: int
    state: PaymentState
    transfer: Transfer
    update_id: str | None


def starts_in(transaction: api.Transaction, sender: str) -> list[Start]:
    starts = []
    for exercise in (each.exercised for each in transaction.events):
        choice = _FACTORY_CHOICES.get((exercise.interface_id.package_id, exercise.choice))
        if not choice or sender not in exercise.acting_parties:
            continue
        with suppress(Unreadable):
            transfer = transfer_in(choice.argument.read(exercise.choice_argument))
            output, detail = choice.result.read(exercise.exercise_result)["output"]
            id = next((value for value in (detail or {}).values() if isinstance(value, str)), "")
            if transfer and transfer.sender == sender:
                state = _AT_ONCE.get(output, PaymentState.SUBMITTED)
                starts.append(Start(id, transaction.offset, state, transfer, transaction.update_id))
    return starts


def transfer_in(arguments: dict[str, Any]) -> Transfer | None:
    """The terms in a factory choice's arguments. An allocation that only receives has none."""
    if leg := arguments.get("transfer"):
        sender, receiver, deadline = leg["sender"], leg["receiver"], leg["executeBefore"]
        instrument = Instrument(**leg["instrumentId"])
    else:
        allocation = arguments["allocation"]
        paying = (each for each in allocation["transferLegSides"] if each["side"] == v2.PAYS)
        if not (leg := next(paying, None)):
            return None
        sender, receiver = allocation["authorizer"], leg["otherside"]
        deadline = allocation["settlementDeadline"] or 0
        instrument = Instrument(allocation["admin"], leg["instrumentId"])
        leg = leg | {"meta": {"values": allocation_meta(allocation, leg)}}
    return Transfer(
        sender=sender if isinstance(sender, str) else sender["owner"],
        receiver=receiver if isinstance(receiver, str) else receiver["owner"],
        amount=leg["amount"],
        instrument=instrument,
        execute_before=deadline,
        meta=leg["meta"]["values"],
        operation="transfer" if "transfer" in arguments else "allocation",
    )


async def transactions(
    ledger: Ledger, party: str, after: int, until: int
) -> AsyncIterator[api.Transaction]:
    if after < until:
        async with aclosing(ledger.updates(event_format([party]), after, until)) as responses:
            async for response in responses:
                if response.HasField("transaction"):
                    yield response.transaction


async def find_first_start(ledger: Ledger, sender: str, key_hash: str, since: int) -> Start | None:
    """The earliest payment with a key, looking back to the record time `since` at least.

    The ledger cannot be read backwards or from a time, so this reads ever larger windows of it.
    """
    first = None
    try:
        async with asyncio.timeout(MAX_SEARCH_SECONDS):
            pruned, end = await ledger.pruned_up_to(), await ledger.end()
            for after, until in windows_before(end, pruned):
                found, is_far_enough = [], False
                async for transaction in transactions(ledger, sender, after, until):
                    is_far_enough |= transaction.record_time.ToMicroseconds() < since
                    for start in starts_in(transaction, sender):
                        if start.transfer.meta.get(IDEMPOTENCY_KEY) == key_hash:
                            found.append(start)
                first = next(iter(found), first)
                if is_far_enough:
                    break
    except TimeoutError:
        cause = f"searching the ledger for the idempotency key took over {MAX_SEARCH_SECONDS} s"
        raise LedgerError(grpc.StatusCode.DEADLINE_EXCEEDED, cause) from None
    return first
