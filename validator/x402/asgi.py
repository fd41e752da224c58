"""Whole requests and responses, from and to ASGI's streams."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from urllib.parse import quote

from httpx import URL
from starlette.requests import Request as Incoming
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from validator import request_bodies
from validator.x402.message_signatures.signatures import Fields, Request
from validator.x402.refusals import TOO_LARGE, Refusal

READ_SECONDS = 30


@dataclass
class Answer:
    status: int
    headers: Fields
    body: bytearray | bytes = field(default_factory=bytearray)

    def add(self, headers: Mapping[str, str]) -> None:
        """In place of any with the same names."""
        new = {name.lower(): value for name, value in headers.items()}
        self.headers = Fields(
            [*(each for each in self.headers if each[0] not in new), *new.items()]
        )

    async def send(self, send: Send) -> None:
        raw = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in self.headers]
        await send({"type": "http.response.start", "status": self.status, "headers": raw})
        await send({"type": "http.response.body", "body": bytes(self.body)})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.send(send)


def request_in(scope: Scope, public_url: URL | None) -> Request:
    """As its sender saw it, without its body. Starlette's own URL has its path decoded."""
    headers = Fields.decode(scope["headers"])
    path = scope.get("raw_path") or quote(scope["path"]).encode()
    target = path.partition(b"?")[0] + (scope["query_string"] and b"?" + scope["query_string"])
    origin = f"{scope['scheme']}://{(headers.get('host') or 'localhost').lower()}"
    if public_url:
        origin = f"{public_url.scheme}://{public_url.netloc.decode()}"
        # With a `root_path`, the server has put the proxy's prefix back already.
        prefix, root = public_url.raw_path.rstrip(b"/"), quote(scope.get("root_path", "")).encode()
        if not (prefix and (root + b"/").startswith(prefix + b"/") and target.startswith(prefix)):
            target = prefix + target
    return Request(scope["method"], origin, target.decode("latin-1"), headers)


def route_path(scope: Scope) -> str:
    """What the app routes by: the decoded path, below wherever the app is mounted."""
    path, root = scope["path"], scope.get("root_path", "")
    return str(path[len(root) :] if f"{path}/".startswith(f"{root}/") else path)


async def read_body(scope: Scope, receive: Receive, limit: int) -> tuple[bytes, Receive]:
    """The body, and a `receive` that gives it once more."""
    try:
        body = await request_bodies.read_body(Incoming(scope, receive), limit, READ_SECONDS)
    except (request_bodies.TooLarge, TimeoutError):
        text = f"a signed request has at most {limit} bytes, and arrives in {READ_SECONDS} s"
        raise Refusal(TOO_LARGE, text) from None
    return body, request_bodies.replaying(body, receive)


class _Withheld(Exception):
    """Ends the app's call, so that what it does after its response is not done either."""


async def intercept(
    app: ASGIApp,
    scope: Scope,
    receive: Receive,
    release: Callable[[Answer], Awaitable[bool]],
    limit: int,
) -> None:
    """Run `app`, and give its whole response to `release`, which says whether it is paid for."""
    answer, deciding, is_paid = Answer(500, Fields()), asyncio.Lock(), False

    async def listen() -> Message:
        # Told of a lost connection, a streamed response would go on to its background tasks.
        if (message := await receive())["type"] == "http.disconnect":
            async with deciding:
                if not is_paid:
                    raise _Withheld
        return message

    async def keep(message: Message) -> None:
        nonlocal is_paid
        if message["type"] == "http.response.start":
            answer.status = message["status"]
            answer.headers = Fields.decode(message.get("headers", ()))
        elif message["type"] == "http.response.body":
            answer.body += message.get("body", b"")
            if len(answer.body) > limit:
                raise RuntimeError(f"a paid response has at most {limit} bytes: see max_body_bytes")
            if not message.get("more_body"):
                async with deciding:
                    if not (is_paid := await release(answer)):
                        raise _Withheld

    try:
        # Without the server's extensions, by which a file could be sent past us.
        await app({**scope, "extensions": {}}, listen, keep)
    except* _Withheld:
        pass
