"""Payments that wait for their owner's approval."""

import pytest

from tests.support.world import CHAIN
from validator.owner.session import Owner
from validator.wallet import ApprovalPending, make_delegation, sign


def asking_over(agent, threshold):
    limits = {"max_per_transaction": 50 * threshold, "max_daily_spend": 100 * threshold}
    parties = {"controller": agent.owner.did, "agent": agent.key.did}
    delegation = make_delegation(**parties, chain=CHAIN, **limits, approve_over=threshold)
    return sign(agent.owner, delegation)


async def owner_of(agent):
    """With no folder, which only the commands need."""
    world = agent.world
    return Owner(None, agent.owner, world.url, await world.client(agent.owner), world.ledger)


async def pending(attempt):
    with pytest.raises(ApprovalPending) as raised:
        await attempt
    return raised.value.approval


async def result_of(paying):
    payment = await paying
    state = await payment.verdict()
    return payment.reason_code or state
