"""Converting between decimal amounts and whole numbers of the smallest unit."""

import re

from validator.mandates.forms import MAX_U128, Malformed, quote

LEDGER_DECIMALS = 10

_DECIMAL = re.compile(r"([0-9]{1,64})(?:\.([0-9]{0,64}))?")


def to_units(amount: str, decimals: int) -> int:
    """Convert a decimal to smallest units: `"19.99"` at two decimals is 1999.

    Nothing is rounded.
    """
    match = _DECIMAL.fullmatch(amount)
    if not match:
        raise Malformed(f"{quote(amount)} is not an amount such as 19.99")
    fraction = (match[2] or "").rstrip("0")
    if len(fraction) > decimals:
        raise Malformed(f"{quote(amount)} has more than {decimals} decimals")
    units = int(match[1] + fraction.ljust(decimals, "0"))
    if units > MAX_U128:
        raise Malformed(f"{quote(amount)} is more than 2^128 - 1 units")
    return units


def from_units(units: int, decimals: int) -> str:
    """Convert smallest units to a decimal: 1999 at two decimals is `"19.99"`."""
    whole, fraction = divmod(units, 10**decimals)
    return f"{whole}.{fraction:0{decimals}}" if decimals else str(whole)


def show_amount(amount: str, symbol: str) -> str:
    """A decimal for people, without the zeros beyond its second place."""
    whole, _, fraction = amount.partition(".")
    fraction = fraction[:2] + fraction[2:].rstrip("0")
    return f"{whole}{'.' if fraction else ''}{fraction} {symbol}"
