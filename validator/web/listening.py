"""An HTTP server inside another program's event loop, with limits on what callers can hold."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from validator.web.guard import READ_SECONDS

_MAX_CONNECTIONS = 512
_MAX_HEADER_BYTES = 16 * 1024


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to the program that it runs in."""
        yield


class _Protocol(H11Protocol):
    """Uvicorn waits for ever for a request's headers, so idle strangers could fill every slot."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._expect_request()

    def on_response_complete(self) -> None:
        self._expect_request()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._deadline.cancel()
        super().connection_lost(exc)

    def _expect_request(self) -> None:
        def close_if_still(cycle: object) -> None:
            if self.cycle is cycle:
                self.transport.close()

        if hasattr(self, "_deadline"):
            self._deadline.cancel()
        self._deadline: asyncio.TimerHandle = self.loop.call_later(
            READ_SECONDS, close_if_still, self.cycle
        )


@asynccontextmanager
async def serving(
    app: ASGIApp, listener: socket.socket, **options: Any
) -> AsyncIterator[asyncio.Task[None]]:
    """Gives the server's task, which ends early only if it fails. `options` are uvicorn's."""
    # asyncio sets this only on sockets that it made, and without it each answer waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        app,
        http=_Protocol,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        limit_concurrency=_MAX_CONNECTIONS,
        h11_max_incomplete_event_size=_MAX_HEADER_BYTES,
        timeout_graceful_shutdown=2,
        **options,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield task
    finally:
        server.should_exit = True
        await task
