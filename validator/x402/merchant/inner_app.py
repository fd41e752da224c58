"""What the middleware can see of the app behind it, if that is Starlette's or FastAPI's."""

import copy
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import fastapi.routing
from starlette.applications import Starlette
from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Host, Mount, Router, compile_path
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from validator.x402.merchant.route_patterns import METHODS, Route

_MAX_LAYERS = 100
_PARAMETER = re.compile(r"\{[^}]*\}")


class Endpoint(NamedTuple):
    path: str
    pattern: re.Pattern[str]
    methods: frozenset[str] | None
    """`None` stands for all of them."""
    handler: object


class InnerApp:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._endpoints: list[Endpoint] | None = None

    @property
    def is_built_late(self) -> bool:
        """Whether we were added with `add_middleware`. A server hides an error of ours then."""
        for layer in _layers(self._app):
            if isinstance(layer, Starlette | Router):
                return isinstance(layer, Router)
        return False

    @property
    def root_path(self) -> str:
        """FastAPI's own setting, which it applies after us if we wrap it."""
        return next(
            filter(None, (getattr(each, "root_path", "") for each in _layers(self._app))), ""
        )

    @property
    def endpoints(self) -> list[Endpoint]:
        if self._endpoints is None:
            self._endpoints = list(_endpoints(self._app, ""))
        return self._endpoints

    def handler_of(self, method: str, path: str) -> object:
        found = (each for each in self.endpoints if each.pattern.match(path))
        return next((e.handler for e in found if e.methods is None or method in e.methods), None)

    def serves_index(self, path: str) -> bool:
        """Whether a folder at this path would be answered with its `index.html`."""
        apps = *_layers(self._app), *_layers(self.handler_of("GET", path))
        return any(isinstance(each, StaticFiles) and each.html for each in apps)

    def lacks(self, route: Route) -> bool:
        """Whether the app shows its routes, and none of them is this one."""
        return bool(self.endpoints) and not any(
            (each.methods is None or route.method in (None, *each.methods))
            and (
                each.pattern.match(route.example)
                or route.pattern.fullmatch(_PARAMETER.sub("1", each.path).rstrip("/"))
            )
            for each in self.endpoints
        )

    def with_its_cors(self, app: ASGIApp) -> ASGIApp:
        """`app` behind the CORS rules that the inner app has, which our own answers would miss."""
        for layer in _layers(self._app):
            if isinstance(layer, CORSMiddleware):
                (layer := copy.copy(layer)).app = app
                return layer
        return app


def _layers(app: Any) -> Iterator[Any]:
    for _ in range(_MAX_LAYERS):
        if app is None:
            return
        yield app
        if isinstance(app, Starlette):
            for each in app.user_middleware:  # Its own stack may not have been built yet.
                if each.cls is CORSMiddleware:  # type: ignore[comparison-overlap]
                    yield CORSMiddleware(app, *each.args, **each.kwargs)  # type: ignore[arg-type]
        app = app.router if isinstance(app, Starlette) else getattr(app, "app", None)


def _endpoints(app: Any, prefix: str) -> Iterator[Endpoint]:
    router = next((each for each in _layers(app) if isinstance(each, Router)), None)
    if not router:
        if prefix:  # A mounted app that shows no routes may have any.
            yield Endpoint(path := f"{prefix}/{{rest:path}}", compile_path(path)[0], None, app)
        return
    # Newer versions of FastAPI keep included routers whole, and flatten them with this.
    for route in getattr(fastapi.routing, "iter_route_contexts", iter)(router.routes):
        path = prefix + (getattr(route, "path", None) or "")
        if isinstance(getattr(route, "original_route", route), Mount | Host):
            yield from _endpoints(getattr(route, "app", None), path)
        elif handler := getattr(route, "endpoint", None):
            methods = getattr(route, "methods", None)
            # A class of Starlette's has a method for each verb, and is told apart by those.
            is_class = isinstance(handler, type)
            for method in METHODS if is_class else ():
                if own := getattr(handler, method.lower(), None):
                    yield Endpoint(path, compile_path(path)[0], frozenset([method]), own)
            if not is_class:
                yield Endpoint(path, compile_path(path)[0], methods and frozenset(methods), handler)
