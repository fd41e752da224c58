"""The limits that every request meets before any route sees it."""

import time

from cachetools import LRUCache
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from validator.mandates import Malformed
from validator.mandates.documents import decode_text, parse_json, refuse_repeats
from validator.request_bodies import TooLarge, read_body, replaying

MAX_BODY_BYTES = 256 * 1024
MAX_BODY_DEPTH = 32
MAX_BODY_VALUES = 2000
READ_SECONDS = 10

# Each has a rate of its own, so that an agent's flood cannot keep its controller from revoking it.
_LANES = "/v1/revocations", "/v1/operator/", "/x402/", "/console", "/livez", "/readyz", "/"


def problem(status: int, text: object, **headers: str) -> JSONResponse:
    shown = str(text).encode(errors="backslashreplace").decode()
    return JSONResponse(
        {"error": shown}, status, {k.replace("_", "-"): v for k, v in headers.items()}
    )


class Guard:
    def __init__(self, app: ASGIApp, requests_per_second: float) -> None:
        self._app = app
        self._rate = requests_per_second
        self._buckets: LRUCache[tuple[str, str], tuple[float, float]] = LRUCache(65_536)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            body = await self._admit(request)
        except ClientDisconnect:
            return
        if isinstance(body, bytes):
            await self._app(scope, replaying(body, receive), send)
        else:
            await body(scope, receive, send)

    async def _admit(self, request: Request) -> bytes | JSONResponse:
        if not self._take_token(request):
            return problem(429, "too many requests", retry_after="1")
        try:
            body = await read_body(request, MAX_BODY_BYTES, READ_SECONDS)
            if body and not request.scope["path"].startswith("/console/"):  # That has forms.
                refuse_repeats(
                    parse_json(
                        decode_text(body), max_depth=MAX_BODY_DEPTH, max_values=MAX_BODY_VALUES
                    )
                )
        except TooLarge:
            return problem(413, f"a request has at most {MAX_BODY_BYTES} bytes", connection="close")
        except TimeoutError:
            return problem(408, f"a request must arrive in {READ_SECONDS} s", connection="close")
        except Malformed as error:
            return problem(400, error)
        return body

    def _take_token(self, request: Request) -> bool:
        lane = next((each for each in _LANES if request.scope["path"].startswith(each)), "/")
        key, now = (request.client.host if request.client else "", lane), time.monotonic()
        burst = max(1, 2 * self._rate)
        tokens, then = self._buckets.get(key, (burst, now))
        tokens = min(burst, tokens + (now - then) * self._rate)
        self._buckets[key] = tokens - (tokens >= 1), now
        return tokens >= 1
