"""What every request must show before the page sees it.

The secret is the first part of the path. It is no cookie, since a browser sends a host's cookies to
all of its ports, and a merchant or the agent may be listening on one of them.
"""

import hmac

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from validator.request_bodies import TooLarge, read_body, replaying
from validator.web.guard import READ_SECONDS

MAX_FORM_BYTES = 64 * 1024

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self';"
    " img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none';"
    " frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_STRANGER = "Open the whole address that your terminal shows. It is new each time the page starts."


class Guard:
    def __init__(self, app: ASGIApp, port: int, secret: str) -> None:
        self._app, self._secret = app, secret.encode()
        self._hosts = {f"{host}:{port}".removesuffix(":80") for host in ("127.0.0.1", "localhost")}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        try:
            body = await self._admit(Request(scope, receive))
        except ClientDisconnect:
            return
        if isinstance(body, bytes):
            await self._app(scope, replaying(body, receive), send_with_headers)
        else:
            await body(scope, receive, send_with_headers)

    async def _admit(self, request: Request) -> bytes | Response:
        given, slash, path = request.scope["path"].removeprefix("/").partition("/")
        # Changed in place, so that no route, traceback or access log can repeat the secret.
        request.scope.update(path=f"/{path}", raw_path=f"/{path}".encode())
        is_owner = hmac.compare_digest(given.encode(), self._secret)
        if not is_owner or request.headers.get("host") not in self._hosts:
            return _refusal(403, _STRANGER)
        if not slash:  # The page's links are relative, so the path must end with a slash.
            return Response(status_code=303, headers={"Location": f"/{given}/"})
        if request.method != "GET" and not _is_from_the_page(request):
            return _refusal(403, "That form was sent from another site, so nothing was done.")
        try:
            return await read_body(request, MAX_FORM_BYTES, READ_SECONDS)
        except TooLarge:
            return _refusal(413, f"A form has at most {MAX_FORM_BYTES} bytes.")
        except TimeoutError:
            return _refusal(408, f"A form must arrive within {READ_SECONDS} seconds.")


def _is_from_the_page(request: Request) -> bool:
    """Whether the request came from this page.

    Under `no-referrer` a form's origin is `null`, so the browser's `Sec-Fetch-Site` header is
    checked first.
    """
    if site := request.headers.get("sec-fetch-site"):
        return site == "same-origin"
    return request.headers.get("origin") in (None, f"http://{request.headers['host']}")


def _refusal(status: int, text: str) -> Response:
    return PlainTextResponse(text, status, {"Connection": "close"})
