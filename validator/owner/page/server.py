"""The page put together, and served on loopback."""

import asyncio
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from validator.owner.page import actions, errors, views
from validator.owner.page.guard import Guard
from validator.owner.page.proposals import Proposals
from validator.owner.page.rendering import Notices, render
from validator.owner.session import Owner
from validator.web.server import _MAX_CONNECTIONS, _MAX_HEADER_BYTES, _Protocol, _Server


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
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    port, secret, app = listener.getsockname()[1], secrets.token_urlsafe(24), _app(owner)
    config = uvicorn.Config(
        Guard(app, port, secret),
        http=_Protocol,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        limit_concurrency=_MAX_CONNECTIONS,
        h11_max_incomplete_event_size=_MAX_HEADER_BYTES,
        timeout_graceful_shutdown=1,
    )
    server = _Server(config)
    serving = asyncio.create_task(server.serve([listener]))
    try:
        yield f"http://127.0.0.1:{port}/{secret}/"
    finally:
        server.should_exit = True
        await serving
        await app.state.proposals.close()


def _app(owner: Owner) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.owner, app.state.proposals, app.state.notices = owner, Proposals(), Notices()
    static = StaticFiles(directory=Path(__file__).parent / "static")
    app.mount("/static", static)
    app.mount("/console", StaticFiles(packages=[("validator.web.console", "static")]))
    app.include_router(views.router)
    app.include_router(actions.router)
    for kind in *errors.EXPECTED, HTTPException, RequestValidationError:
        app.add_exception_handler(kind, _error_page)
    return app


async def _error_page(request: Request, error: Exception) -> Response:
    fault = errors.explain(error)
    return render(request, "error", fault.status, fault=fault, is_read=request.method == "GET")
