"""What a request may cost. The app may read it in several ways, and none of them may be cheaper."""

import re
from collections.abc import Collection, Sequence
from urllib.parse import unquote

from starlette.types import Scope

from validator.x402.merchant.inner_app import InnerApp
from validator.x402.merchant.prices import Price, PriceList
from validator.x402.merchant.route_patterns import METHODS, normal_forms
from validator.x402.message_signatures.signatures import Fields

_METHOD_OVERRIDES = "x-http-method-override", "x-http-method", "x-method-override"
_INDEX = "/index.html"


def has_parent_segment(path: str) -> bool:
    """A file server follows `..` out of its folder and back in, by a name that we cannot know."""
    return ".." in re.split(r"[/\\]", path)


def prices_of(scope: Scope, prices: PriceList, app: InnerApp) -> list[Price]:
    """A price for each reading of its path and method. With none, it is free."""
    roots = scope.get("root_path", ""), app.root_path
    paths = _below_prefixes(scope["path"], roots)
    readings = {paths, _below_prefixes(_with_escaped_slashes(scope), roots)}
    readings.update(zip(*map(normal_forms, paths), strict=True))
    if app.serves_index(routed := paths[-1]):
        tidy = [normal_forms(each)[0] for each in paths]
        readings.add(
            tuple(p.removesuffix(_INDEX) if p.endswith(_INDEX) else p + _INDEX for p in tidy)
        )
    overrides = filter(None, map(Fields.decode(scope["headers"]).get, _METHOD_OVERRIDES))
    asked = scope.get("method", "GET"), *(each.upper() for each in overrides)
    found = []
    for reading in sorted(readings):
        if named := {route.method for route, _ in prices.on(reading)}:
            for method in _methods_to_charge(asked, named, app, routed):
                found += [prices.of(method, *reading), prices.strictly_of(method, *reading)]
    return [each for each in found if each]


def _methods_to_charge(
    asked: Sequence[str], named: set[str | None], app: InnerApp, path: str
) -> list[str]:
    methods = {"GET" if each == "HEAD" else each for each in asked}
    if not methods <= set(METHODS):  # No route could name it, so it is charged as any of them.
        return list(METHODS)
    # One handler may serve several methods, of which only one was named.
    handlers = list(filter(None, (app.handler_of(each, path) for each in methods - named)))
    return sorted(
        methods | {each for each in named if each and app.handler_of(each, path) in handlers}
    )


def _below_prefixes(path: str, roots: Collection[str]) -> tuple[str, ...]:
    """The whole path, and what is left after each part of the prefixes of proxies and mounts."""
    closed = f"{path}/"
    longest = max((len(each) for each in roots if closed.startswith(f"{each}/")), default=0)
    return path, *(path[end:] for end in range(1, longest + 1) if closed[end] == "/")


def _with_escaped_slashes(scope: Scope) -> str:
    """Some routers split the path before they decode it, so `%2F` stays within its segment."""
    raw = (scope.get("raw_path") or b"").partition(b"?")[0].decode("latin-1")
    escaped, count = re.subn("%2[Ff]", "%252F", raw)
    return unquote(escaped) if count else str(scope["path"])
