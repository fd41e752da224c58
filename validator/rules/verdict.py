"""What judging gives: a verdict that explains itself, or a request for more evidence."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from typing import Literal, NamedTuple

from validator.mandates import Delegation, Intent
from validator.rules.reasons import Reason

AMOUNT_NAMES = frozenset({"amount", "limit", "spent", "cart"})
"""The names of the compared values that are amounts in units."""


class Check(NamedTuple):
    """One rule as it was applied."""

    reason: Reason
    clause: str
    """The source of the rule.

    It is a clause of CIP-PR-202, `grant` with a clause of the delegation draft, or `strict` for a
    rule of our own.
    """
    passed: bool
    compared: Mapping[str, object]

    def to_json(self) -> dict[str, object]:
        return {
            "rule": self.reason.value,
            "clause": self.clause,
            "passed": self.passed,
            "compared": {name: _plain(value) for name, value in self.compared.items()},
        }

    def describe(self, *, brief: bool = False) -> str:
        """The values compared, for a person. If `brief`, long identifiers lose their middles."""
        shown = (
            (name, _plain(value))
            for name, value in self.compared.items()
            if value is not None and _plain(value) != []
        )
        text = ", ".join(
            f"{name} [{', '.join(value)}]" if isinstance(value, list) else f"{name} {value}"
            for name, value in shown
        )
        return re.sub(r"([\w-]{10})[\w-]{21,}([\w-]{4})", r"\1..\2", text) if brief else text


def _plain(value: object) -> object:
    """Numbers become text, since amounts exceed what JSON readers hold exactly."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, set | frozenset):
        value = sorted(value)
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else str(value)


class Total(NamedTuple):
    """A running total: of one principal, intent, issuer's key or grant."""

    kind: str
    name: str

    @property
    def id(self) -> str:
        """An opaque id, which is safe to write on the ledger."""
        return _id_of(self)


@lru_cache(maxsize=4096)
def _id_of(total: Total) -> str:
    return sha256(f"canton-mandate/total/v1/{total.kind}/{total.name}".encode()).hexdigest()


class Limit(NamedTuple):
    """A ceiling on one running total."""

    reason: Reason
    clause: str
    total: Total
    ceiling: int
    period: int | None
    """For how long a settled amount counts, in microseconds. `None` is for ever."""


class Reservation(NamedTuple):
    """What a certification takes: an amount from each of some totals, and the cart's nonce."""

    amount: int
    totals: tuple[str, ...]
    """The ids of those totals."""
    nonce: bytes | None = None


Entry = tuple[Reason, str, bool, Mapping[str, object]]
"""A `Check` as a plain tuple, which is much quicker to make. Most are never looked at."""


class Verdict(NamedTuple):
    entries: tuple[Entry, ...]
    reservation: Reservation | None = None
    limits: tuple[Limit, ...] = ()
    valid_until: int | None = None
    """The earliest end among the windows that were checked."""
    mandates: tuple[Delegation | Intent, ...] = ()
    """The mandates under which the payment is certified."""

    @property
    def checks(self) -> tuple[Check, ...]:
        """The checks in the order in which they were applied. Only the last can have failed."""
        return tuple(map(Check._make, self.entries))

    @property
    def reason(self) -> Reason | None:
        reason, _, passed, _ = self.entries[-1]
        return None if passed else reason

    @property
    def decision(self) -> Literal["certify", "reject"]:
        return "reject" if self.reason else "certify"

    def to_json(self) -> dict[str, object]:
        return {
            "decision": self.decision,
            "reason": self.reason,
            "detail": self.checks[-1].describe() if self.reason else None,
            "checks": [check.to_json() for check in self.checks],
        }


@dataclass(frozen=True, slots=True)
class Wanted:
    """A request for the evidence that the next rule needs before there can be a verdict."""

    dids: frozenset[str] = frozenset()
    bundle: bool = False


class Refused(Exception):
    """Ends the checking at the first rule that fails."""


class Checklist:
    """The checks made so far."""

    def __init__(self, entries: tuple[Entry, ...] = ()) -> None:
        self.entries = list(entries)

    def require(self, reason: Reason, clause: str, passed: bool, /, **compared: object) -> None:
        if not passed:
            raise self.refuse(reason, clause, **compared)
        self.entries.append((reason, clause, True, compared))

    def refuse(self, reason: Reason, clause: str, /, **compared: object) -> Refused:
        self.entries.append((reason, clause, False, compared))
        return Refused()

    def verdict(self) -> Verdict:
        return Verdict(tuple(self.entries))
