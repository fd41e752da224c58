"""Reporting each new request for an owner's approval."""

from validator.api.approvals import ApprovalTerms
from validator.api.webhooks import EventType
from validator.mandates import Timestamp
from validator.runtime import Runtime
from validator.store import Transaction
from validator.store.approvals import Approval
from validator.webhooks.events import Event, enqueue, listeners, money

_CURSOR = "webhooks_last_approval"
_AT_ONCE = 50


async def report_new(runtime: Runtime) -> None:
    def report(tx: Transaction) -> None:
        for request in tx.approvals.since(tx.facts.count(_CURSOR), _AT_ONCE):
            tx.facts.set(_CURSOR, str(request.number))
            if request.state != "pending" or request.expires_at <= now:
                continue
            for agent in tx.enrolments.of_dids([request.agent]):
                for endpoint in listeners(tx, agent, EventType.APPROVAL_WANTED):
                    enqueue(runtime, tx, endpoint, agent.did, _event(runtime, request))

    while await runtime.store.read(lambda tx: tx.approvals.last_number > tx.facts.count(_CURSOR)):
        now = await runtime.clock.estimate()
        await runtime.store.run_low_priority(report)


def _event(runtime: Runtime, request: Approval) -> Event:
    terms = ApprovalTerms.model_validate_json(request.terms)
    data = {
        "agent": request.agent,
        "approval": request.id,
        "receiver": terms.receiver,
        "receiver_did": terms.receiver_did,
        **money(runtime.settings, terms.instrument, amount=terms.amount),
        "unverified_agent_words": terms.reason,
        "expires_at": Timestamp.at(request.expires_at).text,
    }
    return Event(EventType.APPROVAL_WANTED, Timestamp.parse(terms.requested_at).instant, data)
