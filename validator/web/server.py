"""Serving the API beside the daemon, in its event loop."""

import asyncio
import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from resolvers.concurrency import first
from resolvers.settings import is_loopback
from validator.runtime import Runtime
from validator.web.app import create_app
from validator.web.guard import READ_SECONDS
from validator.webhooks.sender import Sender

log = logging.getLogger(__name__)

_MAX_CONNECTIONS = 512
_MAX_HEADER_BYTES = 16 * 1024


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the daemon's."""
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


async def serve(runtime: Runtime) -> None:
    """Serve, and send webhooks, until cancelled. Raises `OSError` if the address is unusable."""
    settings = runtime.settings.api
    host, _, port = settings.address.rpartition(":")
    config = uvicorn.Config(
        create_app(runtime),
        http=_Protocol,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        limit_concurrency=_MAX_CONNECTIONS,
        h11_max_incomplete_event_size=_MAX_HEADER_BYTES,
        timeout_graceful_shutdown=2,
        ssl_certfile=settings.cert_file,
        ssl_keyfile=settings.key_file,
    )
    try:
        family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        listener = socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise OSError(f"api.address: cannot listen on {settings.address}: {cause}") from None
    # asyncio sets this only on sockets that it made, and without it each answer waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if not is_loopback(host) and not settings.cert_file:
        log.warning("the API listens beyond loopback without TLS: put a TLS proxy in front of it")
    log.info("serving the API on %s", settings.address)

    server = _Server(config)
    serving = asyncio.create_task(server.serve([listener]))
    try:
        await first(asyncio.shield(serving), Sender(runtime).run())
    finally:
        server.should_exit = True
        await serving
