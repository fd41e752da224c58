"""Adding, listing, testing and removing endpoints."""

import secrets
from functools import partial

from resolvers import Unavailable, Unresolvable
from resolvers.concurrency import SingleFlight
from validator.api.webhooks import (
    AddedEndpoint,
    Attempt,
    EndpointInfo,
    EndpointList,
    EventType,
    NewEndpoint,
)
from validator.mandates import Timestamp
from validator.runtime import Runtime
from validator.runtime.errors import Forbidden, QuotaExceeded, Refusal, Unknown
from validator.store import Transaction
from validator.store.webhooks import OPERATOR, Endpoint
from validator.webhooks.delivery import note_outcome
from validator.webhooks.events import Event, wall_clock
from validator.webhooks.transport import Connection, new_secret, operator_endpoints

ENABLED = "webhook endpoint enabled"
"""The signal that wakes a sender with nothing to do."""

_tests: SingleFlight[EndpointInfo] = SingleFlight()


async def add(runtime: Runtime, owner: str, new: NewEndpoint) -> AddedEndpoint:
    settings = runtime.settings

    def require_room(tx: Transaction) -> None:
        if owner not in settings.agent_quotas and not tx.enrolments.is_controller(owner):
            raise Forbidden("only an owner of agents can add a webhook. Use the owner's key.")
        earlier = tx.webhooks.endpoints_of(owner)
        if same := next((each for each in earlier if each.url == new.url), None):
            raise Refusal(f"that URL is already your endpoint {same.id}. Remove it first.")
        if len(earlier) >= (quota := settings.webhooks.endpoints_per_owner):
            raise QuotaExceeded(f"the operator allows you {quota} endpoints. Remove one first.")

    await runtime.store.read(require_room)
    id, events = f"ep_{secrets.token_hex(6)}", frozenset(map(str, new.events))
    endpoint = Endpoint(id, owner, new.url, new_secret(), events, await runtime.clock.now())
    try:
        async with Connection(settings.webhooks, endpoint) as connection:
            await connection.check()
    except Unresolvable as error:
        raise Refusal(
            f"webhooks cannot go to that URL: {error}. Use another, or ask the operator to allow it"
            " in `webhooks.hosts`."
        ) from None
    except Unavailable as error:
        raise Refusal(f"{error}. Check the URL, and try again.") from None

    def store(tx: Transaction) -> AddedEndpoint:
        require_room(tx)
        tx.webhooks.add_endpoint(endpoint)
        tx.changes.add(owner, "added the webhook endpoint", id)
        return AddedEndpoint(**dict(_describe(tx, endpoint)), secret=endpoint.secret)

    try:
        return await runtime.store.run(store)
    finally:  # Even after an error, the endpoint may have been committed.
        runtime.signals.send(ENABLED)


async def listed(runtime: Runtime, owner: str) -> EndpointList:
    return await runtime.store.read(partial(_describe_all, owner=owner))


async def remove(runtime: Runtime, owner: str, id: str) -> EndpointList:
    def delete(tx: Transaction) -> EndpointList:
        tx.webhooks.remove_endpoint(_own(tx, owner, id).id)
        tx.changes.add(owner, "removed the webhook endpoint", id)
        return _describe_all(tx, owner)

    return await runtime.store.run(delete)


async def send_test(runtime: Runtime, owner: str, id: str) -> EndpointInfo:
    """Send one test message, with no retry.

    Overlapping calls share the attempt, so they cannot flood a host.
    """
    endpoint = await runtime.store.read(lambda tx: _own(tx, owner, id))

    async def attempt() -> EndpointInfo:
        event = Event("webhook.test", wall_clock(), {"endpoint": id})
        async with Connection(runtime.settings.webhooks, endpoint) as connection:
            outcome = await connection.send(event.id_for(endpoint), event.body)

        def record(tx: Transaction) -> EndpointInfo:
            note_outcome(runtime, tx, endpoint, outcome)
            if outcome.is_delivered:
                tx.webhooks.enable(id, runtime.clock.latest or tx.position.record_time)
            return _describe(tx, _own(tx, owner, id))

        try:
            return await runtime.store.run_low_priority(record)
        finally:
            runtime.signals.send(ENABLED)

    return await _tests.run(id, attempt)


async def store_operator_endpoints(runtime: Runtime) -> None:
    """Make the store agree with the settings. It writes nothing if it does already."""
    wanted = {
        id: frozenset(map(str, each.events))
        for id, each in operator_endpoints(runtime.settings.webhooks).items()
    }
    stored = await runtime.store.read(lambda tx: tx.webhooks.endpoints_of(OPERATOR))
    if wanted == {each.id: None if each.is_disabled else each.events for each in stored}:
        return
    now = await runtime.clock.now()

    def store(tx: Transaction) -> None:
        for id, events in wanted.items():
            tx.webhooks.add_endpoint(Endpoint(id, OPERATOR, "", "", events, now))
        for each in stored:
            if each.id not in wanted:
                tx.webhooks.remove_endpoint(each.id)

    await runtime.store.run(store)


def _own(tx: Transaction, owner: str, id: str) -> Endpoint:
    if not (endpoint := tx.webhooks.endpoint(id)) or endpoint.owner != owner:
        raise Unknown(f"you have no endpoint {id}. `canton-mandate webhook list` shows yours.")
    return endpoint


def _describe_all(tx: Transaction, owner: str) -> EndpointList:
    return EndpointList(endpoints=[_describe(tx, e) for e in tx.webhooks.endpoints_of(owner)])


def _describe(tx: Transaction, endpoint: Endpoint) -> EndpointInfo:
    at = Timestamp.at(endpoint.attempted_at).text
    attempt = Attempt(at=at, delivered=endpoint.was_delivered, outcome=endpoint.outcome)
    return EndpointInfo(
        id=endpoint.id,
        url=endpoint.url,
        events=[each for each in EventType if each in endpoint.events],
        disabled=endpoint.is_disabled,
        waiting=tx.webhooks.waiting(endpoint.id),
        dropped=endpoint.dropped,
        last_attempt=attempt if endpoint.attempted_at else None,
    )
