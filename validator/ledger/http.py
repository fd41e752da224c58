"""HTTP to a service that the operator or the user named, with a limit on every answer."""

import asyncio
from contextlib import aclosing
from pathlib import Path

import httpx

from resolvers.network import tls_context
from resolvers.settings import parse_service_url
from validator.mandates import Malformed


def origin_of(url: str, *, whole_host: bool = False) -> str:
    """Raises `Malformed` unless it is HTTPS, or HTTP on loopback. A `whole_host` has no path."""
    try:
        parsed = httpx.URL(parse_service_url(url))
    except (ValueError, httpx.InvalidURL) as error:
        raise Malformed(str(error)) from None
    if whole_host and parsed.path.strip("/"):
        raise Malformed("a whole host is allowed or none of it, so leave the path out")
    return f"{parsed.scheme}://{parsed.netloc.decode()}"


def http_client(
    url: str, ca_file: Path | None, *, seconds: float, retries: int = 0
) -> httpx.AsyncClient:
    """Make a client that ignores proxies in the environment. `retries` apply only to connecting."""
    verify = tls_context(ca_file) if url.startswith("https") else False
    transport = httpx.AsyncHTTPTransport(verify=verify, retries=retries)
    return httpx.AsyncClient(base_url=url, transport=transport, timeout=seconds)


async def read_answer(
    http: httpx.AsyncClient, request: httpx.Request, limit: int
) -> tuple[int, bytes]:
    """Return the status and the body within the client's timeout.

    A body over `limit` raises `ValueError`.
    """
    request.headers["Accept-Encoding"] = "identity"
    async with (
        asyncio.timeout(http.timeout.read),
        aclosing(await http.send(request, stream=True)) as answer,
    ):
        body = bytearray()
        async for chunk in answer.aiter_raw():
            body += chunk
            if len(body) > limit:
                raise ValueError(f"its answer has more than {limit} bytes")
        return answer.status_code, bytes(body)
