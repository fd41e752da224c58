"""Verdicts over time, and by reason, ready to be drawn."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from validator.store import Transaction
from validator.store.verdicts import MINUTE


class Span(NamedTuple):
    label: str
    bars: int
    minutes_each: int


SPANS = {
    "1h": Span("Last hour", 60, 1),
    "24h": Span("Last 24 hours", 48, 30),
    "7d": Span("Last 7 days", 56, 180),
    "30d": Span("Last 30 days", 60, 720),
}


@dataclass
class Bar:
    start: int
    certified: int = 0
    rejected: int = 0


@dataclass
class Chart:
    bars: list[Bar]
    reasons: list[tuple[str, int]]
    """The most frequent first."""

    @property
    def certified(self) -> int:
        return sum(each.certified for each in self.bars)

    @property
    def rejected(self) -> int:
        return sum(each.rejected for each in self.bars)

    @property
    def top(self) -> int:
        """A round, even number that no bar passes."""
        tallest = max(each.certified + each.rejected for each in self.bars)
        steps = (step * 10**power for power in range(20) for step in (2, 4, 6, 8, 10))
        return int(next(step for step in steps if step >= tallest))


def chart(tx: Transaction, span: Span, now: int) -> Chart:
    each = span.minutes_each
    first = (now // MINUTE // each - span.bars + 1) * each
    bars = [Bar((first + number * each) * MINUTE) for number in range(span.bars)]
    reasons: Counter[str] = Counter()
    for number, reason, count in tx.history.tallies(first, each):
        bar = bars[min(number, span.bars - 1)]
        if reason:
            bar.rejected += count
            reasons[reason] += count
        else:
            bar.certified += count
    return Chart(bars, reasons.most_common())
