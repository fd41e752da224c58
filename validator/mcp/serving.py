"""The tools on the official SDK, over stdio and streamable HTTP."""

import asyncio
import hmac
import json
import os
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import anyio.to_thread
import uvicorn
from cachetools import LRUCache
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server
from mcp.shared.message import SessionMessage
from starlette.requests import ClientDisconnect
from starlette.responses import JSONResponse, Response
from starlette.types import Message, Receive, Scope, Send

from validator.mandates import Malformed
from validator.mandates.documents import parse_json, refuse_repeats
from validator.mcp.open_calls import Delivery
from validator.mcp.tools import Tools
from validator.x402 import asgi
from validator.x402.message_signatures.signatures import Fields
from validator.x402.refusals import Refusal

MAX_MESSAGE_BYTES = 4 * 1024 * 1024

_SESSION_ID = "mcp-session-id"
_DELIVERY = "canton_mandate.delivery"
_INSTRUCTIONS = (
    "Pay merchants and buy HTTP resources with real money, within limits that a person has fixed."
    " Amounts are strings of the currency's smallest unit. Start with remaining_budget."
)


def _compact(content: object) -> str:
    return json.dumps(content, ensure_ascii=False, separators=(",", ":"))


class _Deliveries:
    """The latest requests by their ids. A cancellation can cross the answer on its way."""

    def __init__(self) -> None:
        self._by_id: LRUCache[str, Delivery] = LRUCache(10_000)

    def note_incoming(self, message: bytes, session: str = "") -> Delivery:
        """Called before the SDK sees the message, so that a retry finds its call abandoned."""
        delivery = Delivery()
        match json.loads(message):
            case {"method": "notifications/cancelled", "params": {"requestId": id}}:
                self.of(id, session).abandon()
            case {"method": _, "id": id}:
                self._by_id[f"{session} {id}"] = delivery
        return delivery

    def of(self, id: object, session: str = "") -> Delivery:
        return self._by_id.get(f"{session} {id}") or Delivery()


class _Stdout:
    """Confirms each answer once it has been written."""

    def __init__(self, deliveries: _Deliveries) -> None:
        self._deliveries = deliveries
        self._file = anyio.wrap_file(os.fdopen(os.dup(1), "wb"))
        os.dup2(2, 1)  # Stray output would corrupt the protocol.

    async def write(self, line: str) -> None:
        await self._file.write(line.encode())
        await self._file.flush()
        if "result" in (message := json.loads(line)):
            self._deliveries.of(message["id"]).confirm()

    async def flush(self) -> None:
        """`write` has done it."""


def _server(tools: Tools, delivery_of: Callable[[Any], Delivery]) -> Server[Any]:
    async def list_tools(*_: object) -> types.ListToolsResult:
        listed = [
            types.Tool(
                name=name,
                description=(schema := tool.arguments.model_json_schema()).pop("description"),
                input_schema=schema,
                annotations=types.ToolAnnotations(destructive_hint=tool.spends),
            )
            for name, tool in tools.listed.items()
        ]
        return types.ListToolsResult(tools=listed)

    async def call_tool(context: Any, call: types.CallToolRequestParams) -> types.CallToolResult:
        # In a task of its own. gRPC replaces a cancellation with a new one, which the SDK's cancel
        # scope does not recognise, and which would then end the whole server.
        delivery = delivery_of(context)
        task = asyncio.create_task(tools.call(call.name, call.arguments or {}, delivery))
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError:
            task.cancel()
            delivery.abandon()
            raise
        content, is_error = task.result()
        text = types.TextContent(text=_compact(content))
        return types.CallToolResult(content=[text], structured_content=content, is_error=is_error)

    return Server(
        "canton-mandate",
        version=version("canton-mandate"),
        instructions=_INSTRUCTIONS,
        on_list_tools=list_tools,
        on_call_tool=call_tool,
    )


def _objection(message: bytes) -> types.JSONRPCError | None:
    """The SDK would keep the last of two equal keys, while a person may have approved the first."""
    id = None
    try:
        if len(message) > MAX_MESSAGE_BYTES:
            raise Malformed(f"a message has at most {MAX_MESSAGE_BYTES} bytes")
        members = parse_json(message.decode(), max_depth=32, max_values=20_000)
        id = members.get("id") if isinstance(members, dict) else None
        refuse_repeats(members)
    except ValueError as error:
        cause = types.ErrorData(code=types.INVALID_REQUEST, message=ascii(str(error))[1:-1])
        is_usable = type(id) is int or (isinstance(id, str) and id.isprintable())
        return types.JSONRPCError(jsonrpc="2.0", id=id if is_usable else None, error=cause)
    return None


async def serve_stdio(tools: Tools) -> None:
    """Serve the tools on standard input and output, until the client closes its end."""
    stdin = open(0, "rb", closefd=False)  # noqa: SIM115 - a thread may still be reading it at exit.

    def read_line() -> bytes:
        line = rest = stdin.readline(MAX_MESSAGE_BYTES + 1)
        while rest and not rest.endswith(b"\n"):
            rest = stdin.readline(MAX_MESSAGE_BYTES)
        return line

    async def screened() -> AsyncIterator[str]:
        while line := await anyio.to_thread.run_sync(read_line, abandon_on_cancel=True):
            if not line.strip():
                continue
            if objection := _objection(line):
                await outgoing.send(SessionMessage(objection))
            else:
                deliveries.note_incoming(line)
                yield line.decode()

    deliveries = _Deliveries()
    server = _server(tools, lambda context: deliveries.of(context.request_id))
    streams: Any = screened(), _Stdout(deliveries)
    async with stdio_server(*streams) as (incoming, outgoing):
        await server.run(incoming, outgoing, server.create_initialization_options())


async def serve_http(tools: Tools, listener: socket.socket, token: str) -> None:
    """Serve the tools over HTTP at `/mcp`.

    Callers must send the bearer `token`, since any local program can reach loopback.
    """
    server, deliveries = _server(tools, lambda each: each.request.scope[_DELIVERY]), _Deliveries()
    app = server.streamable_http_app(json_response=True, stateless_http=True)

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        given = Fields.decode(scope["headers"]).get("authorization") or ""
        scheme, _, secret = given.partition(" ")
        if scheme.lower() != "bearer" or not hmac.compare_digest(
            secret.strip().encode(), token.encode()
        ):
            return await Response(None, 401, {"WWW-Authenticate": "Bearer"})(scope, receive, send)
        try:
            body, replay = await asgi.read_body(scope, receive, MAX_MESSAGE_BYTES)
        except (Refusal, ClientDisconnect):
            return await Response(None, 413)(scope, receive, send)
        if body and (objection := _objection(body)):
            refusal = JSONResponse(objection.model_dump(exclude_unset=True), 400)
            return await refusal(scope, replay, send)
        # The server keeps no sessions. Their ids only tell one client's request ids from another's.
        session = Fields.decode(scope["headers"]).get(_SESSION_ID) or ""
        if body and _is_initialize(body):
            send = partial(_with_new_session, send)
        delivery = deliveries.note_incoming(body, session) if body else Delivery()
        scope[_DELIVERY] = delivery
        return await _answer_over_http(partial(app, scope, replay), receive, send, delivery)

    config = uvicorn.Config(guarded, ws="none", log_config=None, timeout_graceful_shutdown=5)
    await uvicorn.Server(config).serve([listener])


def _is_initialize(message: bytes) -> bool:
    members = json.loads(message)
    return isinstance(members, dict) and members.get("method") == "initialize"


async def _with_new_session(send: Send, message: Message) -> None:
    if message["type"] == "http.response.start":
        header = _SESSION_ID.encode(), secrets.token_hex(16).encode()
        message = {**message, "headers": [*message["headers"], header]}
    await send(message)


async def _answer_over_http(
    app: Callable[[Send], Awaitable[None]], receive: Receive, send: Send, delivery: Delivery
) -> None:
    """A client that times out closes its connection, and may send no cancellation."""
    is_answered = False

    async def confirming(message: Message) -> None:
        nonlocal is_answered
        is_last = message["type"] == "http.response.body" and not message.get("more_body")
        is_answered |= is_last
        await send(message)
        if is_last:
            delivery.confirm()

    async def until_disconnected() -> None:
        await receive()
        if not is_answered:
            delivery.abandon()

    watcher = asyncio.create_task(until_disconnected())
    try:
        await app(confirming)
    finally:
        watcher.cancel()
        if not is_answered:
            delivery.abandon()
