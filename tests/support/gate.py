"""Working the reference token by hand, as its admin and with no certifier."""

import asyncio
from datetime import timedelta

from validator.ledger.client import event_format
from validator.ledger.decisions import Decision
from validator.ledger.standard import v1, v2
from validator.ledger.views import read_views


async def give_verdict(world, payment, *, certify=True):
    """As a certifier that knows no registry API, and so sends no context."""
    await payment.refresh()
    is_transfer = payment.transfer.operation == "transfer"
    update = v1.UPDATE_TRANSFER if is_transfer else v1.UPDATE_INSTRUCTION
    decision = Decision(certify=certify, verdict="test")
    await world.ledger.transact(world.admin, [decision.at_gate(update, payment.contract_id)])
    await payment.refresh()
    return payment


def deadline(world, steps=10):
    """One that leaves time for this many transactions, and that `pass_deadline` can wait for."""
    return world.now() + timedelta(seconds=600 if world.simulator else 5 + 2 * steps)


async def pass_deadline(world, moment):
    ahead = moment - world.now() + timedelta(seconds=1)
    if world.simulator:
        world.simulator.advance(ahead)
    else:
        await asyncio.sleep(ahead.total_seconds())


async def holdings(world, party):
    """By contract id, those that the party is a stakeholder of."""
    contracts = await world.ledger.contracts(event_format([party], interfaces=[v2.HOLDING]))
    return {c.created_event.contract_id: read_views(c.created_event)[v2.HOLDING] for c in contracts}


async def funds(world, party):
    """How much it has unlocked, and how much locked."""
    own = (await holdings(world, party)).values()
    return tuple(
        sum(float(each["amount"]) for each in own if bool(each["lock"]) == locked)
        for locked in (False, True)
    )
