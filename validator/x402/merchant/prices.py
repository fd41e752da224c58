"""Which requests cost what. The SDK's own patterns let `/items/{id}` and `/a/` match nothing."""

import re
from collections.abc import Mapping

from validator.mandates import Malformed
from validator.mandates.amounts import to_units
from validator.mandates.forms import quote

_ROUTE = re.compile(r"(?:(GET|POST|PUT|PATCH|DELETE|OPTIONS) )?(/[^\s?#]*)")
_ANY_TEXT = re.compile(r"\*|\{\w+:path\}")
_ONE_SEGMENT = re.compile(r"\{\w+(?::\w+)?\}|(?<=/):\w+|\[\w+\]")


def split_price(price: object) -> tuple[str, str | None]:
    """`"0.50"`, or `"0.50 USDX"` where the registry has several instruments."""
    amount, _, name = price.partition(" ") if isinstance(price, str) else ("", "", "")
    if not amount or not to_units(amount, 18):
        raise Malformed(f'a price is text such as "0.50" or "0.50 USDX", above zero: {price!r}')
    return amount, name or None


class PriceList:
    def __init__(self, prices: Mapping[str, str]) -> None:
        for price in prices.values():
            split_price(price)
        self._routes = [(*_parse_route(route), price) for route, price in prices.items()]

    def of(self, method: str, path: str) -> str | None:
        """`path` is the decoded one that the app routes by, so that no spelling of it is free."""
        method = "GET" if method == "HEAD" else method
        # Starlette takes a path with a final line break for the one without.
        spellings = path, f"{path}/", path.removesuffix("\n").rstrip("/")
        for verb, pattern, price in self._routes:
            if verb in (None, method) and any(map(pattern.fullmatch, spellings)):
                return price
        return None


def _parse_route(route: str) -> tuple[str | None, re.Pattern[str]]:
    if match := _ROUTE.fullmatch(route):
        stretches = [_ONE_SEGMENT.split(each) for each in _ANY_TEXT.split(match[2].rstrip("/"))]
        if not re.search("[{}]", "".join(map("".join, stretches))):
            pattern = ".*".join("[^/]+".join(map(re.escape, each)) for each in stretches)
            return match[1], re.compile(pattern, re.DOTALL)
    raise Malformed(f'{quote(route)} is not a route such as "GET /items/{{id}}" or "/reports/*"')
