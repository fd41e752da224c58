"""Routers that are built once, and shared by every app that serves them."""

from typing import Any

from fastapi import APIRouter, FastAPI

from validator.api import Problem


def api_router(tag: str, **options: Any) -> APIRouter:
    """A router of the JSON API, where every failure is answered with a `Problem`."""
    problems: dict[int | str, Any] = {"4XX": {"model": Problem}, 503: {"model": Problem}}
    return APIRouter(tags=[tag], responses=problems, **options)


def add_routes(app: FastAPI, *routers: APIRouter) -> None:
    """Serve the routers' own routes. `include_router` would build each of them a second time."""
    for router in routers:
        app.router.routes += router.routes
