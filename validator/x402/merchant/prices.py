"""Which requests cost what. The SDK's own patterns let `/items/{id}` and `/a/` match nothing."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

from pydantic import ValidationError
from x402.schemas import AssetAmount

from validator.mandates import Malformed
from validator.mandates.amounts import to_units
from validator.x402.merchant.route_patterns import METHODS, Route, parse_route, spellings

Price = str | Decimal | AssetAmount | Mapping[str, Any]


def read_price(price: object, dollar: str | None = None) -> tuple[str, str | None] | AssetAmount:
    """A decimal amount with its instrument's name if it has one, or else a number of units.

    The SDK reads a bare number as dollars, and its user may mean units, so that is refused.
    """
    if isinstance(price, Mapping):
        with suppress(ValidationError):
            price = AssetAmount.model_validate(price)
    if isinstance(price, AssetAmount):
        if not (price.amount.isascii() and price.amount.isdecimal() and int(price.amount)):
            raise Malformed(f"a price's `amount` is a number of units above zero: {price.amount!r}")
        return price.model_copy(update={"amount": str(int(price.amount))})
    text = f"{price:f}" if isinstance(price, Decimal) else price if isinstance(price, str) else ""
    amount, _, name = text.strip().partition(" ")
    if amount.startswith("$"):
        if not dollar or name not in ("", dollar):
            raise Malformed(
                f"the price {price!r} is in dollars. Name the token that is worth one dollar as"
                ' `dollar`, or write an amount of your token, such as "0.50".'
            )
        amount, name = amount[1:], dollar
    with suppress(Malformed):
        if to_units(amount, 18):
            return amount, name or None
    raise Malformed(f'a price is text such as "0.50" or "0.50 USDX", above zero: {price!r}')


class PriceList:
    def __init__(self, prices: Mapping[str, Price], dollar: str | None = None) -> None:
        if not isinstance(prices, Mapping) or not all(type(each) is str for each in prices):
            raise Malformed('prices maps routes to prices, as in {"GET /goods": "0.50"}')
        for price in prices.values():
            read_price(price, dollar)
        self.routes: list[tuple[Route, Price]] = [(parse_route(r), p) for r, p in prices.items()]

    def of(self, method: str, *paths: str) -> Price | None:
        """`paths` are decoded. A method that no route could name is charged as any of them."""
        method = "GET" if method == "HEAD" else method
        matching = self.on(paths)
        is_usual = method in METHODS
        return next((p for r, p in matching if not is_usual or r.method in (None, method)), None)

    def strictly_of(self, method: str, *paths: str) -> Price | None:
        """As `of`, but past the routes that match only if letter case and types are ignored."""
        exact = [path for each in paths for path in spellings(each)[:3]]
        of_method = ((r, p) for r, p in self.routes if r.method in (None, method))
        return next((p for r, p in of_method if any(map(r.strict_pattern.fullmatch, exact))), None)

    def on(self, paths: Iterable[str]) -> list[tuple[Route, Price]]:
        """The routes that match some spelling, by whatever method. Exact spellings come first."""
        candidates = [spellings(each) for each in paths]
        exact = {path for each in candidates for path in each[:3]}
        others = {path for each in candidates for path in each[3:]} - exact
        return [
            (route, price)
            for group in (exact, others)
            for route, price in self.routes
            if any(map(route.pattern.fullmatch, group))
        ]
