"""HTTPS requests to URLs that a stranger chose, within limits of place, size and time."""

import asyncio
import zlib
from typing import NamedTuple

import httpcore
import httpx

from resolvers.errors import Oversized, Unavailable, Unresolvable
from resolvers.flights import Slots
from resolvers.network import GuardedBackend, LookUp, tls_context
from resolvers.settings import HostSettings, ResolverSettings

MAX_REDIRECTS = 3

_REDIRECTS = {301, 302, 303, 307, 308}
_GONE = {404, 410}
_NEXT_ADDRESS_SECONDS = 2
_TRANSPORT_ERRORS = (OSError, UnicodeError, httpcore.NetworkError, httpcore.ProtocolError)


class Response(NamedTuple):
    status: int
    location: str | None
    body: bytes


class Fetcher:
    def __init__(self, settings: ResolverSettings, look_up: LookUp) -> None:
        self._settings = settings
        self._host_slots = Slots(settings.fetches_per_host)
        self._sender_slots = Slots(settings.fetches_per_sender)
        self._pool = httpcore.AsyncConnectionPool(
            ssl_context=tls_context(None),
            network_backend=GuardedBackend(self._host, look_up),
            max_connections=None,  # A shared limit would let one slow host block the others.
            max_keepalive_connections=32,
            keepalive_expiry=5,
        )

    async def close(self) -> None:
        await self._pool.aclose()

    async def get(self, url: str, *, limit: int, sender: str) -> bytes:
        """The body at `url`, of at most `limit` bytes once decompressed."""
        target = self._parse(url)
        try:
            async with asyncio.timeout(self._settings.timeout_seconds):
                for _ in range(MAX_REDIRECTS + 1):
                    response = await self._request(target, limit, sender)
                    if response.status not in _REDIRECTS or not response.location:
                        break
                    target = self._parse(response.location, base=target)
                else:
                    raise Unresolvable(f"more than {MAX_REDIRECTS} redirects")
        except TimeoutError:
            seconds = self._settings.timeout_seconds
            raise Unavailable(f"{target.host} did not answer within {seconds:g} s") from None
        if response.status == 200:
            return response.body
        failure = Unresolvable if response.status in _GONE else Unavailable
        raise failure(f"{target.host} answered {response.status}")

    def _host(self, name: str) -> HostSettings:
        if host := self._settings.host(name):
            return host
        raise Unresolvable(f"{name} is not among the allowed hosts")

    def _parse(self, text: str, base: httpx.URL | None = None) -> httpx.URL:
        try:
            url = base.join(text) if base else httpx.URL(text)
            port_is_valid = url.port is None or 0 < url.port < 65536
            if url.scheme != "https" or not url.host or url.userinfo or not port_is_valid:
                raise Unresolvable("only https:// URLs with a host and no user name are fetched")
        except (httpx.InvalidURL, ValueError):
            raise Unresolvable("the URL is malformed") from None
        self._host(url.raw_host.decode())
        return url

    async def _request(self, url: httpx.URL, limit: int, sender: str) -> Response:
        target = httpcore.URL(
            scheme=url.raw_scheme, host=url.raw_host, port=url.port, target=url.raw_path
        )
        headers = [(b"Host", url.netloc), (b"User-Agent", b"canton-mandate")]
        headers += [(b"Accept-Encoding", b"gzip")]
        extensions = {"timeout": {"connect": _NEXT_ADDRESS_SECONDS}}
        try:
            # The host's slot first: waiting for a slow host then uses none of the sender's.
            async with (
                self._host_slots[url.netloc.decode()],
                self._sender_slots[sender],
                self._pool.stream("GET", target, headers=headers, extensions=extensions) as answer,
            ):
                received = httpx.Headers(answer.headers)
                body = await _read(answer, received, limit) if answer.status == 200 else b""
                return Response(answer.status, received.get("location"), body)
        except _TRANSPORT_ERRORS as error:
            cause = ascii(str(error) or type(error).__name__)[:200]
            raise Unavailable(f"cannot reach {url.host}: {cause}") from None


async def _read(response: httpcore.Response, headers: httpx.Headers, limit: int) -> bytes:
    body = bytearray()
    async for chunk in response.aiter_stream():
        body += chunk
        if len(body) > limit:
            raise Oversized(f"the answer has more than {limit} bytes")
    if headers.get("content-encoding", "identity").lower() == "identity":
        return bytes(body)
    try:
        plain = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(body, limit + 1)
    except zlib.error:
        raise Unresolvable("the answer is compressed, but not with gzip") from None
    if len(plain) > limit:
        raise Oversized(f"the answer has more than {limit} bytes once decompressed")
    return plain
