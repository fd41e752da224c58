"""Budgets that are nearly used and mandates that are about to end, each reported once."""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from validator.api.webhooks import EventType
from validator.mandates import Delegation, Intent, Timestamp
from validator.mandates.dids import canonical_did
from validator.mandates.times import DAY
from validator.rules import Enrolment
from validator.rules.limits import intent_total, principal_total
from validator.runtime import Runtime
from validator.runtime.settings import Settings
from validator.store import Transaction
from validator.store.mandates import Summary
from validator.store.webhooks import ONGOING, Endpoint
from validator.webhooks.events import Event, enqueue, listeners, money

NEARLY_USED_PERCENT = 80
RECOVERED_PERCENT = 70
"""This is below the warning threshold, so that hovering there does not repeat the message."""
_MAX_MANDATES = 200
_FOR_ONE_APPROVAL = re.compile("The approved payment [0-9a-f]{8}")
"""How `owner.approvals` describes an intent that is meant to be used up, and to end soon."""
_AGENTS_AT_ONCE = 50

_States = dict[str, Event | None]
"""The current state of each subject. `None` is not worth an event, but is not a recovery either."""


class _Change(NamedTuple):
    endpoint: Endpoint
    begun: dict[str, Event]
    ended: set[str]


async def review_page(runtime: Runtime, after: str) -> str:
    """Review the next few agents, for what time alone changes. Returns "" after the last."""
    dids = await runtime.store.read(lambda tx: tx.webhooks.watched_agents(after, _AGENTS_AT_ONCE))
    for did in dids:
        await review(runtime, did)
    return dids[-1] if len(dids) == _AGENTS_AT_ONCE else ""


async def review(runtime: Runtime, did: str) -> None:
    """Review one agent's budgets.

    This takes the store's lock only if there is something to record.
    """
    changes = partial(_changes, runtime.settings, did, await runtime.clock.estimate())

    def record(tx: Transaction) -> None:
        for endpoint, begun, ended in changes(tx):
            tx.webhooks.forget_told(endpoint.id, did, ended)
            for subject, event in begun.items():
                tx.webhooks.note_told(endpoint.id, did, ONGOING, subject)
                enqueue(runtime, tx, endpoint, did, event)

    if await runtime.store.read(changes):
        await runtime.store.run_low_priority(record)


def _changes(settings: Settings, did: str, now: int, tx: Transaction) -> list[_Change]:
    agent = next(iter(tx.enrolments.of_dids([did])), None)
    types = EventType.BUDGET_NEARLY_USED, EventType.MANDATE_ENDING
    if not agent or not (endpoints := listeners(tx, agent, *types)):
        return []
    mandates = _unrevoked(tx, settings, agent, now)
    states: _States = dict(_budgets(tx, settings, agent, mandates, now))
    states.update(_endings(agent, mandates, now))
    changes = []
    for endpoint in endpoints:
        told = tx.webhooks.told(endpoint.id, did, ONGOING)
        begun = {
            subject: event
            for subject, event in states.items()
            if event and event.type in endpoint.events and subject not in told
        }
        changes.append(_Change(endpoint, begun, told - states.keys()))
    return [each for each in changes if each.begun or each.ended]


def _unrevoked(tx: Transaction, settings: Settings, agent: Enrolment, now: int) -> list[Summary]:
    """Return the agent's unrevoked mandates, even if it is paused.

    A mandate that has just ended is included, since replicas' clocks differ.
    """
    mandates = [
        each
        for kind in (Delegation.NAME, Intent.NAME)
        for each in tx.mandates.of_principal(agent.did, kind, _MAX_MANDATES)
        if each.ceiling is not None
        and each.ends_at > now - DAY
        and not _FOR_ONE_APPROVAL.fullmatch(each.description)
    ]
    authority = canonical_did(agent.controller or agent.did)
    people = {authority, canonical_did(agent.did)}
    signers = {authority, *map(canonical_did, settings.registry.trusted_issuers)}
    revoked = {
        each.subject
        for each in tx.revocations.among([*people, *(mandate.root for mandate in mandates)])
        if each.counts(signers, agent.did) and not tx.revocations.is_suspension(each)
    }
    return [] if revoked & people else [each for each in mandates if each.root not in revoked]


def _budgets(
    tx: Transaction, settings: Settings, agent: Enrolment, mandates: list[Summary], now: int
) -> Iterator[tuple[str, Event | None]]:
    live = [each for each in mandates if each.starts_at <= now < each.ends_at]
    limits: dict[str, tuple[Summary, int | None]] = {
        intent_total(bytes.fromhex(each.root)).id: (each, None)
        for each in live
        if each.kind == Intent.NAME
    }
    # All delegations share one total, and the agent may pay under whichever allows the most.
    if delegations := [each for each in live if each.kind == Delegation.NAME]:
        highest = max(delegations, key=lambda each: each.ceiling or 0)
        limits[principal_total(agent.did).id] = highest, DAY
    tx.totals.want(limits)
    for total, (mandate, period) in limits.items():
        spent, limit = tx.totals.spending(total, now, period).counted, mandate.ceiling or 0
        if spent and 100 * spent >= NEARLY_USED_PERCENT * limit:
            amounts = money(settings, agent.instrument, spent=spent, limit=limit)
            yield total, Event(EventType.BUDGET_NEARLY_USED, now, _about(agent, mandate) | amounts)
        elif 100 * spent > RECOVERED_PERCENT * limit:
            yield total, None


def _endings(
    agent: Enrolment, mandates: list[Summary], now: int
) -> Iterator[tuple[str, Event | None]]:
    for mandate in mandates:
        notice = min(DAY, (mandate.ends_at - mandate.starts_at) // 5)
        if not mandate.ends_at - notice <= now < mandate.ends_at or _is_replaced(mandate, mandates):
            yield mandate.root, None
        else:
            data = _about(agent, mandate) | {"ends_at": Timestamp.at(mandate.ends_at).text}
            yield mandate.root, Event(EventType.MANDATE_ENDING, now, data)


def _is_replaced(mandate: Summary, mandates: list[Summary]) -> bool:
    """Whether a mandate for the same purpose follows without a gap.

    Delegations have no description.
    """
    return any(
        (other.kind, other.description) == (mandate.kind, mandate.description)
        and other.starts_at <= mandate.ends_at < other.ends_at
        for other in mandates
    )


def _about(agent: Enrolment, mandate: Summary) -> dict[str, object]:
    return {"agent": agent.did, "kind": mandate.kind, "root": mandate.root}
