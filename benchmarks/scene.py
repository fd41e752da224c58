"""Agents with mandates, the payments that they make, and the form of a result."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from resolvers import did_key, ipfs
from validator.certifier.gather import Gathered
from validator.mandates import Instrument, Timestamp, party_hint
from validator.rules import Enrolment, Transfer
from validator.runtime import Settings
from validator.wallet import Key, Mandate, make_cart, make_delegation, make_intent, sign

CHAIN = "canton:bench"
NAMESPACE = "1220" + "ab" * 32
NOW = datetime.now(UTC)
LATER = NOW + timedelta(days=1)


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    unit: str
    target: str
    is_met: bool | None
    """`None` if it has no target."""
    measured: dict[str, float] = field(default_factory=dict)
    """What it was worked out from."""


def at_least(
    target: float, what: str, value: float, unit: str, measured: dict[str, float] | None = None
) -> Figure:
    return Figure(what, value, unit, f"at least {target}", value >= target, measured or {})


def at_most(
    target: float, what: str, value: float, unit: str, measured: dict[str, float] | None = None
) -> Figure:
    return Figure(what, value, unit, f"at most {target}", value <= target, measured or {})


def party_of(key: Key, namespace: str = NAMESPACE) -> str:
    return f"{party_hint(key.did)}::{namespace}"


def settings_for(admin: str, store: str, **tables: Any) -> Settings:
    return Settings(
        registry={"chain": CHAIN},
        instruments=[{"admin": admin, "id": "USDX", "decimals": 0}],
        store={"url": store},
        **tables,
    )


class Agent:
    """It has a delegation and an intent from its owner, and signs a cart for each payment."""

    def __init__(self, admin: str, shop: Key, namespace: str = NAMESPACE) -> None:
        self.key, self.owner, self.shop = Key.generate(), Key.generate(), shop
        self.party, self.receiver = party_of(self.key, namespace), party_of(shop, namespace)
        self.instrument, did = Instrument(admin, "USDX"), self.key.did
        self.enrolment = Enrolment(
            did=did, party=self.party, controller=self.owner.did, instrument=self.instrument
        )
        delegation = make_delegation(
            controller=self.owner.did,
            agent=did,
            chain=CHAIN,
            max_per_transaction=100,
            max_daily_spend=10**12,
        )
        intent = make_intent(
            agent=did,
            description="Market data",
            max_amount=10**12,
            instrument=self.instrument,
            valid_from=NOW - timedelta(hours=1),
            valid_until=LATER,
        )
        self.delegation, self.intent = sign(self.owner, delegation), sign(self.owner, intent)
        self.documents = {each.did: did_key.resolve(each.did) for each in (self.key, self.owner)}

    def mandate(self) -> Mandate:
        cart = make_cart(
            intent=self.intent.body, payee=self.shop.did, total_amount=1, expires_at=LATER
        )
        return Mandate(self.key.did, self.delegation, self.intent, sign(self.key, cart))

    def payment(self) -> tuple[Transfer, bytes]:
        """A transfer with a new cart, and its bundle."""
        mandate = self.mandate()
        bundle = mandate.bundle() or b""
        transfer = Transfer(
            sender=self.party,
            receiver=self.receiver,
            amount="1.0000000000",
            instrument=self.instrument,
            execute_before=Timestamp.at(LATER).instant,
            meta=mandate.meta(ipfs.uri_of(bundle)),
        )
        return transfer, bundle

    def gathered(self, bundle: bytes) -> Gathered:
        return Gathered(self.documents, bundle)


def microseconds_each(rounds: int, size: int, **works: Callable[[int], object]) -> dict[str, float]:
    """The median round of each. They take turns, so that a busy moment is nobody's alone."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for first in range(0, rounds * size, size):
        for name, work in works.items():
            began = time.perf_counter()
            for number in range(first, first + size):
                work(number)
            times[name].append((time.perf_counter() - began) / size * 1e6)
    return {f"{name} µs": statistics.median(each) for name, each in times.items()}
