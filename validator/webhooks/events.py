"""An event's payload, and putting it in the queue of an endpoint that may hear of it."""

import json
import time
from collections.abc import Mapping
from functools import partial
from hashlib import sha256
from typing import NamedTuple

from validator.mandates import Instrument, Timestamp
from validator.rules import Enrolment
from validator.runtime import Runtime
from validator.runtime.metrics import WebhookResult
from validator.runtime.settings import Settings
from validator.store import Transaction
from validator.store.webhooks import OPERATOR, Endpoint, Message

MAX_WAITING = 100
"""The limit for each endpoint, agent and type, so that refusals crowd out nothing else."""


class Event(NamedTuple):
    type: str
    at: int
    data: Mapping[str, object]

    @property
    def body(self) -> str:
        members = {"type": self.type, "timestamp": Timestamp.at(self.at).text, "data": self.data}
        return json.dumps(members, separators=(",", ":"))

    def id_for(self, endpoint: Endpoint) -> str:
        """Derive the id from the content, so that a restored store gives the same id again."""
        return "msg_" + sha256(f"{endpoint.id} {self.body}".encode()).hexdigest()[:32]


def wall_clock() -> int:
    return time.time_ns() // 1000


def money(
    settings: Settings, instrument: Instrument | None, **amounts: int | None
) -> dict[str, object]:
    """Amounts as strings of units, with what a reader needs to show them."""
    if not instrument and len(settings.instruments) == 1:
        instrument = settings.instruments[0].instrument
    return {name: None if units is None else str(units) for name, units in amounts.items()} | {
        "instrument": str(instrument) if instrument else None,
        "decimals": settings.decimals.get(instrument) if instrument else None,
    }


def listeners(tx: Transaction, agent: Enrolment, *types: str) -> list[Endpoint]:
    """Return the controller's and the operator's endpoints that want any of these types."""
    endpoints = tx.webhooks.endpoints_of(OPERATOR, agent.controller or OPERATOR)
    return [each for each in endpoints if not each.is_disabled and each.events & {*types}]


def enqueue(
    runtime: Runtime, tx: Transaction, endpoint: Endpoint, agent: str, event: Event
) -> None:
    id = event.id_for(endpoint)
    message = Message(id, endpoint.id, agent, str(event.type), event.body, due_at=wall_clock())
    if tx.webhooks.waiting_like(message) < MAX_WAITING:
        tx.webhooks.put(message)
        count(runtime, tx, "queued")
    else:
        drop(runtime, tx, endpoint, 1)


def drop(runtime: Runtime, tx: Transaction, endpoint: Endpoint, messages: int) -> None:
    tx.webhooks.note_dropped(endpoint.id, messages)
    count(runtime, tx, "dropped", messages)


def count(runtime: Runtime, tx: Transaction, result: WebhookResult, messages: int = 1) -> None:
    tx.once_durable.append(partial(runtime.metrics.note_webhooks, result, messages))
