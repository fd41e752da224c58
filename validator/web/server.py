"""Serving the API beside the daemon, in its event loop."""

import asyncio
import logging
import socket

from resolvers.concurrency import first
from resolvers.settings import is_loopback
from validator.runtime import Runtime
from validator.web.app import create_app
from validator.web.listening import serving
from validator.webhooks.sender import Sender

log = logging.getLogger(__name__)


async def serve(runtime: Runtime) -> None:
    """Serve, and send webhooks, until cancelled. Raises `OSError` if the address is unusable."""
    settings = runtime.settings.api
    host, _, port = settings.address.rpartition(":")
    app = create_app(runtime)
    try:
        family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        listener = socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise OSError(f"api.address: cannot listen on {settings.address}: {cause}") from None
    if not is_loopback(host) and not settings.cert_file:
        log.warning("the API listens beyond loopback without TLS: put a TLS proxy in front of it")
    log.info("serving the API on %s", settings.address)

    tls = {"ssl_certfile": settings.cert_file, "ssl_keyfile": settings.key_file}
    async with serving(app, listener, **tls) as server:
        await first(asyncio.shield(server), Sender(runtime).run())
