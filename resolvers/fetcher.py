"""HTTPS requests to URLs that a stranger chose, within limits of place, size and time."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import NamedTuple

import httpcore
import httpx

from resolvers.concurrency import KeyedSemaphore
from resolvers.errors import Oversized, Unavailable, Unresolvable
from resolvers.network import GuardedBackend, LookUp, tls_context
from resolvers.settings import Endpoint, HostSettings, ResolverSettings

MAX_REDIRECTS = 3

_REDIRECTS = {301, 302, 303, 307, 308}
_HEADERS = (b"User-Agent", b"canton-mandate"), (b"Accept", b"*/*"), (b"Accept-Encoding", b"gzip")
_ENDPOINT_SHARES = 4
_GONE = {404, 410}
_NEXT_ADDRESS_SECONDS = 2
_TRANSPORT_ERRORS = (OSError, UnicodeError, httpcore.NetworkError, httpcore.ProtocolError)


class Response(NamedTuple):
    host: str
    status: int
    location: str | None
    body: bytes


class Fetcher:
    """An HTTP client for the allowed hosts or, if given an `endpoint`, for that origin alone."""

    def __init__(
        self, settings: ResolverSettings, look_up: LookUp, endpoint: Endpoint | None = None
    ) -> None:
        self.base = httpx.URL(endpoint.url) if endpoint else None
        self._settings = settings
        self._endpoint = endpoint
        # All senders share an endpoint, so it allows more concurrent requests than any one sender
        # may make.
        self._slots = KeyedSemaphore(
            settings.fetches_per_host * (_ENDPOINT_SHARES if endpoint else 1)
        )
        self._backend = GuardedBackend(self._host, look_up)
        self._pool = httpcore.AsyncConnectionPool(
            ssl_context=tls_context(None),
            network_backend=self._backend,
            max_connections=None,  # A shared limit would let one slow host block the others.
            max_keepalive_connections=32,
            keepalive_expiry=5,
        )

    async def close(self) -> None:
        await self._pool.aclose()

    def below(self, path: str) -> str:
        """The URL of `path` under the endpoint, which keeps its query."""
        if self.base is None:
            raise RuntimeError("only an endpoint has paths below it")
        prefix, mark, query = self.base.raw_path.decode().partition("?")
        return f"{self.base.scheme}://{self.base.netloc.decode()}{prefix.rstrip('/')}{path}{mark}{query}"

    async def get(self, url: str, *, limit: int) -> bytes:
        """The body at `url`, of at most `limit` bytes once decompressed."""
        response = await self.request(url, limit=limit)
        if response.status == 200:
            return response.body
        failure = Unresolvable if response.status in _GONE else Unavailable
        raise failure(f"{response.host} answered {response.status}")

    async def request(self, url: str, *, limit: int, json: bytes | None = None) -> Response:
        """Send a GET, or with `json` a POST. An error status is returned, not raised."""
        target = self._parse(url)
        try:
            async with asyncio.timeout(self._settings.timeout_seconds):
                for _ in range(MAX_REDIRECTS + 1):
                    response = await self._exchange(target, limit, json)
                    if response.status not in _REDIRECTS or not response.location:
                        return response
                    target = self._parse(response.location, base=target)
        except TimeoutError:
            raise _too_slow(target, self._settings.timeout_seconds) from None
        raise self._refusal(f"more than {MAX_REDIRECTS} redirects")

    async def check(self, url: str) -> None:
        """Raise as a request would if the guards forbid `url` now. It connects to nothing."""
        target = self._parse(url)
        async with self._reaching(target):
            await self._backend.allowed_addresses(target.raw_host.decode())

    async def notify(
        self, url: str, json: bytes, headers: Mapping[str, str]
    ) -> tuple[int, httpx.Headers]:
        """A POST that follows no redirect, and reads only the answer's status and headers."""
        target = self._parse(url)
        async with self._reaching(target), self._stream(target, json, headers) as answer:
            return answer.status, httpx.Headers(answer.headers)

    @asynccontextmanager
    async def _reaching(self, url: httpx.URL) -> AsyncIterator[None]:
        seconds = self._settings.timeout_seconds
        try:
            async with asyncio.timeout(seconds):
                with _as_outage(url):
                    yield
        except TimeoutError:
            raise _too_slow(url, seconds) from None

    def _refusal(self, cause: str) -> Exception:
        """Make the error for a bad answer.

        A faulty endpoint counts as an outage, because it is not the sender's fault.
        """
        return Unavailable(cause) if self._endpoint else Unresolvable(cause)

    def _host(self, name: str) -> HostSettings:
        if endpoint := self._endpoint:
            return HostSettings.model_construct(
                name=name, allow_private=True, ca_file=endpoint.ca_file, pins=endpoint.pins
            )
        if host := self._settings.host(name):
            return host
        raise Unresolvable(f"{name} is not among the allowed hosts")

    def _parse(self, text: str, base: httpx.URL | None = None) -> httpx.URL:
        try:
            url = base.join(text) if base else httpx.URL(text)
            host = url.host
        except (httpx.InvalidURL, ValueError):
            raise self._refusal("the URL is malformed") from None
        if self.base is not None:
            if (url.scheme, url.netloc) != (self.base.scheme, self.base.netloc):
                raise Unavailable(f"{self.base.host} redirected to another origin")
            return url
        port_is_valid = url.port is None or 0 < url.port < 65536
        if url.scheme != "https" or not host or url.userinfo or not port_is_valid:
            raise Unresolvable("only https:// URLs with a host and no user name are fetched")
        self._host(url.raw_host.decode())
        return url

    async def _exchange(self, url: httpx.URL, limit: int, json: bytes | None) -> Response:
        with _as_outage(url):
            async with self._stream(url, json, {}) as answer:
                received, body = httpx.Headers(answer.headers), b""
                try:
                    body = await _read(answer, received, limit)
                except Unresolvable:
                    # An error page that is malformed is still reported only by its status.
                    if answer.status == 200:
                        raise
                return Response(url.host, answer.status, received.get("location"), body)

    @asynccontextmanager
    async def _stream(
        self, url: httpx.URL, json: bytes | None, more_headers: Mapping[str, str]
    ) -> AsyncIterator[httpcore.Response]:
        target = httpcore.URL(
            scheme=url.raw_scheme, host=url.raw_host, port=url.port, target=url.raw_path
        )
        headers = [(b"Host", url.netloc), *_HEADERS, *httpx.Headers(more_headers).raw]
        if json:
            headers.append((b"Content-Type", b"application/json"))
        async with (
            self._slots[url.netloc.decode()],
            self._pool.stream(
                "POST" if json else "GET",
                target,
                headers=headers,
                content=json,
                extensions={"timeout": {"connect": _NEXT_ADDRESS_SECONDS}},
            ) as answer,
        ):
            yield answer


@contextmanager
def _as_outage(url: httpx.URL) -> Iterator[None]:
    try:
        yield
    except _TRANSPORT_ERRORS as error:
        cause = ascii(str(error) or type(error).__name__)[:200]
        raise Unavailable(f"cannot reach {url.host}: {cause}") from None


def _too_slow(url: httpx.URL, seconds: float) -> Unavailable:
    return Unavailable(f"{url.host} did not answer within {seconds:g} s")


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
