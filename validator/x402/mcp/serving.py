"""The tools on the official SDK, over stdio and streamable HTTP."""

import hmac
import json
import socket
from collections.abc import AsyncIterator
from importlib.metadata import version
from typing import Any, cast

import anyio.to_thread
import uvicorn
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server
from mcp.shared.message import SessionMessage
from starlette.requests import ClientDisconnect
from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send

from validator.mandates import Malformed
from validator.mandates.documents import parse_json, refuse_repeats
from validator.x402 import asgi
from validator.x402.mcp.tools import Tools
from validator.x402.refusals import Refusal
from validator.x402.signatures import Fields

MAX_MESSAGE_BYTES = 4 * 1024 * 1024

_INSTRUCTIONS = (
    "Pay merchants and buy HTTP resources with real money, within limits that a person has fixed."
    " Amounts are strings of the currency's smallest unit. Start with remaining_budget."
)


def _server(tools: Tools) -> Server[Any]:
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

    async def call_tool(_: object, call: types.CallToolRequestParams) -> types.CallToolResult:
        content, is_error = await tools.call(call.name, call.arguments or {})
        text = types.TextContent(text=json.dumps(content))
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
    """Until the client closes its end."""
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
                yield line.decode()

    server = _server(tools)
    async with stdio_server(cast(Any, screened())) as (incoming, outgoing):
        await server.run(incoming, outgoing, server.create_initialization_options())


async def serve_http(tools: Tools, listener: socket.socket, token: str) -> None:
    """At `/mcp`, for callers with the bearer `token`: any local program can reach loopback."""
    app = _server(tools).streamable_http_app(json_response=True, stateless_http=True)

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        answer: Any = app
        if scope["type"] == "http":
            given = Fields.decode(scope["headers"]).get("authorization") or ""
            if not hmac.compare_digest(given.encode(), f"Bearer {token}".encode()):
                return await Response(None, 401, {"WWW-Authenticate": "Bearer"})(
                    scope, receive, send
                )
            try:
                body, receive = await asgi.read_body(scope, receive, MAX_MESSAGE_BYTES)
            except (Refusal, ClientDisconnect):
                return await Response(None, 413)(scope, receive, send)
            if body and (objection := _objection(body)):
                answer = JSONResponse(objection.model_dump(exclude_unset=True), 400)
        await answer(scope, receive, send)
        return None

    config = uvicorn.Config(guarded, ws="none", log_config=None, timeout_graceful_shutdown=5)
    await uvicorn.Server(config).serve([listener])
