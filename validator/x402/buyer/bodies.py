"""Reading a merchant's response within limits."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, suppress

import httpx

MAX_REFUSAL_BYTES = 1024 * 1024
ENCODINGS = "gzip, deflate"
"""Those that `decompress` can undo."""

_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


async def read_raw(response: httpx.Response) -> bytes:
    """As it was sent, and cut at the limit, where its digest fails."""
    if response.is_stream_consumed:
        return response.content
    body = bytearray()
    async with aclosing(response):
        async for chunk in response.aiter_raw():
            body += chunk
            if len(body) > MAX_REFUSAL_BYTES:
                break
    return bytes(body[:MAX_REFUSAL_BYTES])


def decompress(headers: httpx.Headers, body: bytes, limit: int = MAX_REFUSAL_BYTES) -> bytes:
    """At most `limit` bytes of it. A body that cannot be decompressed is given as it is."""
    if headers.get("content-encoding", "").strip().lower() in ("gzip", "x-gzip", "deflate"):
        with suppress(zlib.error):
            return zlib.decompressobj(_GZIP_OR_ZLIB).decompress(body, limit)
    return body


class WatchedStream(httpx.AsyncByteStream):
    """Says if the connection breaks, or the reader is cancelled, before the body's end."""

    def __init__(self, stream: httpx.AsyncByteStream, on_loss: Callable[[], None]) -> None:
        self._stream, self._on_loss = stream, on_loss

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            async for chunk in self._stream:
                yield chunk
        except (httpx.TransportError, asyncio.CancelledError):
            self._on_loss()
            raise

    async def aclose(self) -> None:
        await self._stream.aclose()
