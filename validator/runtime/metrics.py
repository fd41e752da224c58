"""Counters, timings and stream state of this process, for Prometheus and health checks."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import product
from typing import Literal, get_args

from cachetools import LRUCache
from prometheus_client import CollectorRegistry, Counter, Histogram

from resolvers import Unavailable
from validator.ledger import LedgerError
from validator.ledger.clock import SynchronizerClock
from validator.mandates.times import SECOND
from validator.rules import Reason
from validator.store import StoreUnavailable

PREFIX = "canton_mandate"

WebhookResult = Literal["queued", "delivered", "failed", "dropped"]

_BUCKETS = 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300
_SOURCES = {
    Unavailable: "resolver",
    LedgerError: "ledger",
    StoreUnavailable: "store",
    Exception: "bug",
}
_SUBMISSION_KINDS = {"submit": "verdicts", "transact": "ping", "execute": "signed"}
"""The kind of submission for each client method.

The daemon reads a transaction back only to learn the time.
"""
_RESULTS = "failed", "committed"
_FRESH_SECONDS = 10
_SILENT_SECONDS = 2


class Metrics:
    def __init__(self, clock: SynchronizerClock) -> None:
        self.registry = CollectorRegistry()
        self.causes: LRUCache[str, str] = LRUCache(10_000)
        """Why the last attempt at each instruction failed."""
        self.has_followed = False
        self.interruption: str | None = None
        """Why the stream is not being followed."""
        self.party_stream_error: str | None = None
        """Why the external parties' stream is not being followed."""
        self._clock = clock
        self._interrupted_at: float | None = time.monotonic()
        self._asked_at: float | None = None
        self._latest_delay = 0.0, -float(_FRESH_SECONDS)
        self._verdicts = Counter(
            f"{PREFIX}_verdicts", "Verdicts stored.", ["decision", "reason"], registry=self.registry
        )
        self._errors = Counter(
            f"{PREFIX}_errors",
            "Failed attempts, by what failed.",
            ["source"],
            registry=self.registry,
        )
        self._submissions, self._submission_bytes = (
            Counter(f"{PREFIX}_{name}", text, ["kind", "result"], registry=self.registry)
            for name, text in (
                ("submissions", "Transactions sent to the participant."),
                ("submission_bytes", "The size of those requests."),
            )
        )
        self._traffic = Counter(
            f"{PREFIX}_traffic_bytes",
            "What the synchronizer charged for our committed steps.",
            registry=self.registry,
        )
        self._webhooks = Counter(
            f"{PREFIX}_webhooks",
            "Webhook messages, and attempts to send them, by what became of them.",
            ["result"],
            registry=self.registry,
        )
        self._seconds = {
            step: Histogram(
                f"{PREFIX}_{step}_seconds", text, buckets=_BUCKETS, registry=self.registry
            )
            for step, text in (
                ("verdict", "From an instruction's record time to its first verdict."),
                ("gather", "Fetching one instruction's documents and bundle."),
                ("prepare", "Preparing and checking an external party's transaction."),
                ("submit", "From sending a transaction to the ledger's answer."),
            )
        }
        # Each series starts at zero, because Prometheus's `rate` misses a first sample.
        self._verdict_counts = {reason: self._verdicts_with(reason) for reason in (None, *Reason)}
        for source in _SOURCES.values():
            self._errors.labels(source)
        for result in get_args(WebhookResult):
            self._webhooks.labels(result)
        for labels in product(_SUBMISSION_KINDS.values(), _RESULTS):
            self._submissions.labels(*labels)
            self._submission_bytes.labels(*labels)

    @property
    def is_following(self) -> bool:
        return self._lost_at is None

    @property
    def _lost_at(self) -> float | None:
        is_silent = self._asked_at and time.monotonic() - self._asked_at > _SILENT_SECONDS
        return self._interrupted_at or (self._asked_at if is_silent else None)

    @property
    def lag(self) -> float:
        """The seconds for which the stream has been lost, or else by which its updates are late."""
        if lost_at := self._lost_at:
            return time.monotonic() - lost_at
        delay, seen_at = self._latest_delay
        return delay if time.monotonic() - seen_at < _FRESH_SECONDS else 0

    def note_following(self) -> None:
        self.has_followed, self.interruption, self._interrupted_at = True, None, None

    def note_interruption(self, error: Exception | None) -> None:
        self._interrupted_at = self._interrupted_at or time.monotonic()
        if error:
            self.interruption = str(error)
            self.note_error(error)

    @contextmanager
    def asking_the_ledger(self) -> Iterator[None]:
        """Time a call, since a silent stream may mean a hung ledger or only that nobody pays."""
        self._asked_at = time.monotonic()
        try:
            yield
        except LedgerError:
            self._interrupted_at = self._lost_at
            raise
        finally:
            self._asked_at = None

    def note_update(self, record_time: int) -> None:
        self._latest_delay = self._age(record_time), time.monotonic()

    def note_verdict(self, reason: Reason | None, first_since: int | None) -> None:
        self._verdict_counts[reason].inc()
        if first_since:
            self._seconds["verdict"].observe(self._age(first_since))

    def note_error(self, error: Exception) -> None:
        source = next(name for kind, name in _SOURCES.items() if isinstance(error, kind))
        self._errors.labels(source).inc()

    def note_submission(self, method: str, size: int, is_committed: bool) -> None:
        labels = _SUBMISSION_KINDS[method], _RESULTS[is_committed]
        self._submissions.labels(*labels).inc()
        self._submission_bytes.labels(*labels).inc(size)

    def note_traffic(self, charged: int) -> None:
        self._traffic.inc(charged)

    def note_webhooks(self, result: WebhookResult, count: int = 1) -> None:
        self._webhooks.labels(result).inc(count)

    def timing(self, step: str) -> AbstractContextManager[object]:
        return self._seconds[step].time()

    def _age(self, record_time: int) -> float:
        return max(0, (self._clock.guess() or record_time) - record_time) / SECOND

    def _verdicts_with(self, reason: Reason | None) -> Counter:
        return self._verdicts.labels("reject" if reason else "certify", reason or "")
