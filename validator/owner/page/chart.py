"""An agent's spending over time, ready to be drawn."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from validator.owner import AgentFolder, status
from validator.owner.session import Owner


class Span(NamedTuple):
    label: str
    period: Literal["hour", "day"]
    bars: int
    format: str


SpanName = Literal["24h", "7d", "30d"]

SPANS: dict[SpanName, Span] = {
    "24h": Span("24 hours", "hour", 24, "%H:%M"),
    "7d": Span("7 days", "day", 7, "%d %b"),
    "30d": Span("30 days", "day", 30, "%d %b"),
}


class Bar(NamedTuple):
    label: str
    units: int


@dataclass(frozen=True)
class Chart:
    span: Span
    bars: list[Bar]

    @property
    def total(self) -> int:
        return sum(each.units for each in self.bars)

    @property
    def top(self) -> int:
        """Return the top of the scale, a round and even number of units that no bar exceeds."""
        tallest = max(each.units for each in self.bars)
        size: int = 10 ** (len(str(tallest)) - 1)
        return next(step * size for step in (2, 4, 6, 8, 10) if step * size >= tallest)


async def chart_of(owner: Owner, agent: AgentFolder, span: Span) -> Chart:
    periods = (await status.spending(owner, agent, span.period, span.bars)).periods
    bars = (Bar(f"{datetime.fromisoformat(e.start):{span.format}}", e.settled) for e in periods)
    return Chart(span, list(bars))
