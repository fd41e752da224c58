"""Reading a request's whole body before the app sees it, within limits."""

import asyncio

from starlette.requests import Request
from starlette.types import Message, Receive


class TooLarge(Exception):
    """The body has more bytes than its limit."""


async def read_body(request: Request, limit: int, seconds: float) -> bytes:
    """Raises `TooLarge`, `TimeoutError` or Starlette's `ClientDisconnect`."""
    body = bytearray()
    async with asyncio.timeout(seconds):
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise TooLarge
    return bytes(body)


def replaying(body: bytes, receive: Receive) -> Receive:
    """Give the app a body that has been read already."""
    unread = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        # Only once: a response that listens for a disconnect would spin on an endless body.
        return unread.pop() if unread else await receive()

    return replay
