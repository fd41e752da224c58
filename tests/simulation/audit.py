"""What must hold after a run, from the ledger's log and with none of the validator's code."""

import math
from collections import Counter
from dataclasses import dataclass

DAY = 86_400_000_000
NUMBER = "simulation/number"


@dataclass(eq=False)
class Payment:
    """What was sent. The last four are filled in from the ledger."""

    agent: object
    amount: int
    nonce: bytes
    cart_expires_at: int
    grants: tuple = ()
    x402: str | None = None
    is_ordered: bool = False
    sent_at: float = math.inf
    key: str | None = None
    started_at: int | None = None
    certified_at: int | None = None
    settled_at: int | None = None
    is_returned: bool = False


def read_ledger(payments, log):
    for entry in log:
        for node in entry.nodes:
            if node.handler and node.handler.choice.name == "TransferFactory_Transfer":
                number = node.argument["transfer"]["meta"]["values"][NUMBER]
                payments[int(number)].started_at = entry.record_time
            if node.handler and node.handler.choice.name.startswith("TransferInstruction_"):
                payment = payments[int(node.contract.payload["transfer"]["meta"]["values"][NUMBER])]
                if ("AV_Text", "certify") in node.argument["extraArgs"]["context"][
                    "values"
                ].values():
                    payment.certified_at = entry.effective_at
                outcome = node.result["output"][0]
                payment.is_returned |= outcome.endswith("Failed")
                if outcome.endswith("Completed"):
                    payment.settled_at = entry.record_time


def overspending(agents, payments):
    for agent in agents:
        own = [each for each in payments if each.agent is agent]
        settled = [each for each in own if each.settled_at]
        for last in settled:
            day = sum(p.amount for p in settled if 0 <= last.settled_at - p.settled_at < DAY)
            if day > agent.daily:
                yield f"{day} settled in 24 hours, over a daily limit of {agent.daily}"
        if (
            total := sum(p.amount for p in own if p.certified_at and not p.is_returned)
        ) > agent.budget:
            yield f"{total} is certified, over a budget of {agent.budget}"
    certified = [each for each in payments if each.certified_at]
    if max(Counter(each.nonce for each in certified).values(), default=0) > 1:
        yield "a nonce was certified twice"
    if any(each.amount > each.agent.per_payment for each in certified):
        yield "a payment over its ceiling was certified"
    if any(each.certified_at >= each.cart_expires_at for each in certified):
        yield "an expired cart was certified"


def paid_twice(payments):
    paid = Counter((each.agent, each.key) for each in payments if each.key and each.certified_at)
    if max(paid.values(), default=0) > 1:
        yield "an idempotency key was paid twice"


def beyond_grants(payments):
    settled = [each for each in payments if each.settled_at]
    for last in settled:
        for grant in last.grants:
            span = grant.period_seconds * 10**6
            under = [each for each in settled if grant in each.grants]
            total = sum(p.amount for p in under if 0 <= last.settled_at - p.settled_at < span)
            if total > grant.cap_per_period:
                yield f"{total} settled in a period, past a grant's cap of {grant.cap_per_period}"
    paid = [p.grants[-1] for p in payments if p.grants and p.certified_at and not p.is_returned]
    if len(set(paid)) < len(paid):
        yield "a grant paid twice"


def sent_too_soon_or_late(payment, revoked_at):
    """Of a certification that is being sent now."""
    if payment.x402 and not payment.is_ordered:
        yield "a held payment was certified before its merchant's order"
    for moment in filter(None, (revoked_at.get(each.hash) for each in payment.grants)):
        if not (payment.x402 and payment.sent_at <= moment):
            yield "a payment was certified after its grant's revocation"


def unfinished(payments):
    tries = sorted((p for p in payments if p.key and p.started_at), key=lambda p: p.started_at)
    for number, each in enumerate(payments):
        if each.key and not each.started_at:
            continue
        if not each.certified_at and not each.is_returned:
            yield f"payment {number} has no verdict"
        elif each.agent.is_honest and not each.certified_at and each not in tries[1:]:
            yield f"the honest payment {number} was rejected"


def wrong_totals(agents, payments, stored, now):
    """`stored` gives what is pending and what is settled, for an agent's day and for its intent."""
    for agent in agents:
        own = [p for p in payments if p.agent is agent and p.certified_at and not p.is_returned]
        pending = sum(each.amount for each in own if not each.settled_at)
        expected = [
            (pending, sum(p.amount for p in own if p.settled_at and p.settled_at > since))
            for since in (now - DAY, 0)
        ]
        if stored(agent) != expected:
            yield f"the store has the totals {stored(agent)}, and the ledger {expected}"
