"""Connections that go only where the operator allows.

The guards sit below HTTP, on the address that is dialled and the certificate that is shown, so
no URL, redirect or change of DNS answer can get round them.
"""

import asyncio
import hashlib
import ipaddress
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import httpcore
import httpx

from resolvers.concurrency import SingleFlight
from resolvers.errors import Unavailable, Unresolvable
from resolvers.settings import HostSettings

LookUp = Callable[[str], Awaitable[list[str]]]
"""From a host's name to its addresses. Raises `OSError`."""

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_GLOBAL_UNICAST = ipaddress.ip_network("2000::/3")
# A look-up cannot be cancelled, so ones that hang must not fill the event loop's few threads.
_LOOK_UP_THREADS = ThreadPoolExecutor(64, thread_name_prefix="dns")


async def system_look_up(host: str, threads: ThreadPoolExecutor = _LOOK_UP_THREADS) -> list[str]:
    found = await asyncio.get_running_loop().run_in_executor(
        threads, socket.getaddrinfo, host, None, 0, socket.SOCK_STREAM
    )
    return [str(address[0]) for *_, address in found]


def is_public(text: str) -> bool:
    address = ipaddress.ip_address(text)
    if isinstance(address, ipaddress.IPv6Address):
        # These forms reach an IPv4 address, which decides.
        inner = address.ipv4_mapped or address.sixtofour
        if inner or address in _NAT64:
            return is_public(str(inner or ipaddress.IPv4Address(address.packed[-4:])))
        return address in _GLOBAL_UNICAST and address.is_global
    return address.is_global and not address.is_multicast and address.packed[:3] != b"\xc0\0\0"


class GuardedBackend(httpcore.AsyncNetworkBackend):
    def __init__(self, host: Callable[[str], HostSettings], look_up: LookUp) -> None:
        self._host = host
        self._look_up = look_up
        self._look_ups: SingleFlight[list[str]] = SingleFlight()
        self._backend = httpcore.AnyIOBackend()

    async def allowed_addresses(self, host: str) -> list[str]:
        settings = self._host(host)
        addresses = await self._look_ups.run(host, lambda: self._look_up(host))
        allowed = [each for each in addresses if settings.allow_private or is_public(each)]
        if not allowed:
            raise Unresolvable(f"{host} has a private address, which is not allowed for it")
        return allowed

    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[httpcore.SOCKET_OPTION] | None = None,
    ) -> httpcore.AsyncNetworkStream:
        settings, allowed = self._host(host), await self.allowed_addresses(host)
        for address in allowed[:-1]:
            try:
                return _Stream(await self._backend.connect_tcp(address, port, timeout), settings)
            except (httpcore.ConnectError, httpcore.ConnectTimeout):
                continue
        return _Stream(await self._backend.connect_tcp(allowed[-1], port), settings)


@cache
def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    if ca_file:
        return ssl.create_default_context(cafile=ca_file)
    return httpx.create_ssl_context(trust_env=False)


class _Stream(httpcore.AsyncNetworkStream):
    """Starts TLS with the host's own roots, and checks its pins before any request is sent."""

    def __init__(self, stream: httpcore.AsyncNetworkStream, host: HostSettings) -> None:
        self._stream = stream
        self._host = host

    async def start_tls(
        self,
        ssl_context: ssl.SSLContext,
        server_hostname: str | None = None,
        timeout: float | None = None,
    ) -> httpcore.AsyncNetworkStream:
        try:
            stream = await self._stream.start_tls(tls_context(self._host.ca_file), server_hostname)
        except asyncio.CancelledError:
            await self.aclose()  # httpcore closes it only after an ordinary error.
            raise
        certificate = stream.get_extra_info("ssl_object").getpeercert(True)
        if self._host.pins and hashlib.sha256(certificate).hexdigest() not in self._host.pins:
            await stream.aclose()
            # Whoever answered is not the host, so this says nothing about what the host has.
            raise Unavailable(f"the certificate of {server_hostname} is not a pinned one")
        return stream

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        return await self._stream.read(max_bytes, timeout)

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:
        await self._stream.write(buffer, timeout)

    async def aclose(self) -> None:
        await self._stream.aclose()

    def get_extra_info(self, info: str) -> Any:
        return self._stream.get_extra_info(info)
