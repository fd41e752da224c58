"""The page put together, and served on loopback."""

import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from validator.owner.page import actions, errors, views
from validator.owner.page.guard import Guard
from validator.owner.page.proposals import Proposals
from validator.owner.page.rendering import Notices, render
from validator.owner.session import Owner
from validator.web.listening import serving
from validator.web.routers import add_routes


@asynccontextmanager
async def serve_page(owner: Owner, port: int = 0) -> AsyncIterator[str]:
    """Gives the address to open. Whoever knows it can act as the owner, so show it to nobody else.

    Port 0 takes a free one. Raises `OSError` if the port cannot be used.
    """
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise OSError(
            error.errno, f"the page cannot listen on port {port}: {cause}. Choose another port."
        ) from None
    port, secret, app = listener.getsockname()[1], secrets.token_urlsafe(24), _app(owner)
    try:
        async with serving(Guard(app, port, secret), listener, proxy_headers=False):
            yield f"http://127.0.0.1:{port}/{secret}/"
    finally:
        await app.state.proposals.close()


def _app(owner: Owner) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.owner, app.state.proposals, app.state.notices = owner, Proposals(), Notices()
    static = StaticFiles(directory=Path(__file__).parent / "static")
    app.mount("/static", static)
    app.mount("/console", StaticFiles(packages=[("validator.web.console", "static")]))
    add_routes(app, views.router, actions.router)
    for kind in *errors.EXPECTED, HTTPException, RequestValidationError:
        app.add_exception_handler(kind, _error_page)
    return app


async def _error_page(request: Request, error: Exception) -> Response:
    fault = errors.explain(error)
    return render(request, "error", fault.status, fault=fault, is_read=request.method == "GET")
