"""Which holdings pay which payments, and when to merge or split them first. It does no I/O.

A payment consumes its inputs, and its change comes back one round of finality later. So one
holding serves one payment a round, and a burst of payments needs several holdings.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_INPUTS = 100
"""Canton Coin accepts no more, and Daml's limits on a transaction's size are not far above it."""
_MAX_MERGES_AT_ONCE = 20
_SMALL_HOLDINGS_SWEPT = 20

_BySize = list[tuple[int, str]]


class SelfTransfer(NamedTuple):
    """A transfer to the wallet's own account. It leaves `amount`, and any change, as holdings."""

    inputs: list[str]
    amount: int


@dataclass
class Plan:
    inputs: dict[int, list[str]] = field(default_factory=dict)
    """For each payment that can go now, by its place in the queue."""
    self_transfers: list[SelfTransfer] = field(default_factory=list)


def plan(
    free: Mapping[str, int],
    wanted: Sequence[int],
    *,
    expected: int,
    unit: int,
    may_split: bool,
    may_merge: bool,
    upcoming: Sequence[int] = (),
    in_order: bool = False,
    rounds_per_split: int = 2,
    max_inputs: Mapping[int, int] | None = None,
) -> Plan:
    """Share out the `free` holdings among the `wanted` amounts, first come first served.

    `expected` counts the holdings that are on their way back, and `unit` is the smallest amount.
    The `upcoming` amounts are not wanted yet, but count in deciding whether to split.
    With `in_order`, no payment overtakes one that is waiting for change. At a gate a split takes
    two rounds, since it waits for a verdict. `max_inputs` has lower limits for some places.
    """
    most = [(max_inputs or {}).get(place, MAX_INPUTS) for place in range(len(wanted))]
    by_size, result = sorted((amount, id) for id, amount in free.items()), Plan()
    if may_split:
        result.self_transfers += _splits(
            by_size, [*wanted, *upcoming], expected, unit, rounds_per_split
        )
    for place, amount in enumerate(wanted):
        if inputs := _take(by_size, amount, most[place]):
            result.inputs[place] = inputs
        elif may_merge and sum(size for size, _ in by_size) >= amount:
            result.self_transfers += _merges(by_size, amount, unit)
        elif in_order:
            break
    if result.inputs and len(by_size) > MAX_INPUTS:
        place, inputs = next(iter(result.inputs.items()))
        _sweep(by_size, inputs, most[place])
    return result


def _splits(
    by_size: _BySize, wanted: Sequence[int], expected: int, unit: int, rounds: int
) -> list[SelfTransfer]:
    """Halve the largest holdings, as long as that takes fewer rounds than it saves."""
    typical, splits = sum(wanted) // len(wanted), []
    count = expected + len(by_size) - bisect_left(by_size, (typical, ""))
    while by_size and len(wanted) > (rounds + 1) * count:
        size, id = by_size[-1]
        if (half := size // 2 // unit * unit) < 2 * typical:
            break
        by_size.pop()
        splits.append(SelfTransfer([id], half))
        count += 1
    return splits


def _take(by_size: _BySize, amount: int, most: int) -> list[str] | None:
    """The smallest holding that is enough, or else the largest ones, if few enough cover it."""
    if (place := bisect_left(by_size, (amount, ""))) < len(by_size):
        return [by_size.pop(place)[1]]
    for count, (size, _) in enumerate(reversed(by_size[-most:]), 1):
        if (amount := amount - size) <= 0:
            return [by_size.pop()[1] for _ in range(count)]
    return None


def _merges(by_size: _BySize, amount: int, unit: int) -> list[SelfTransfer]:
    """Merge the largest holdings, as many as one transaction takes at a time."""
    merges: list[SelfTransfer] = []
    while amount > 0 and len(by_size) > 1 and len(merges) < _MAX_MERGES_AT_ONCE:
        group = [by_size.pop() for _ in range(min(MAX_INPUTS, len(by_size)))]
        total = sum(size for size, _ in group)
        merges.append(SelfTransfer([id for _, id in group], total // unit * unit))
        amount -= total
    return merges


def _sweep(by_size: _BySize, inputs: list[str], most: int) -> None:
    """Add some of the smallest holdings to a payment, which merges them into its change."""
    room = min(_SMALL_HOLDINGS_SWEPT, most - len(inputs))
    inputs += [id for _, id in by_size[:room]]
