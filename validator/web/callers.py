"""Who is asking: a DID that signed the request, or the operator with its token."""

import hmac
import re
import time
from typing import Annotated

from cachetools import TTLCache
from fastapi import Depends, HTTPException, Request
from fastapi.security import APIKeyHeader, HTTPAuthorizationCredentials, HTTPBearer
from httpx import URL

from validator.mandates import Signature
from validator.mandates.statements import request_digest
from validator.operations.permissions import is_known
from validator.runtime import Runtime
from validator.runtime.errors import Refusal

MAX_CLOCK_SKEW_SECONDS = 300

_HEADER = re.compile(r"(?i:DID) +(did:[!-~]+) ([0-9]{1,12}) ([0-9a-f]{16,64}) ([0-9a-f]{128})")
_did_scheme = APIKeyHeader(
    name="Authorization",
    scheme_name="DID",
    description="`DID <did> <created> <nonce> <signature>`. See docs/reference/http-api.md.",
    auto_error=False,
)
_bearer_scheme = HTTPBearer(scheme_name="Operator", auto_error=False)


def _refuse(text: str, scheme: str) -> HTTPException:
    return HTTPException(401, text, {"WWW-Authenticate": scheme})


class Callers:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._seen: TTLCache[str, bool] = TTLCache(200_000, 2 * MAX_CLOCK_SKEW_SECONDS)
        settings = runtime.settings.api
        port = settings.address.rpartition(":")[2]
        self._hosts = {
            settings.address.lower(),
            *(f"{h}:{port}" for h in ("localhost", "127.0.0.1", "[::1]")),
        }
        if settings.public_url:
            self._hosts.add(URL(settings.public_url).netloc.decode())

    async def did(self, request: Request, header: str, *, covers_body: bool = True) -> str:
        if not (match := _HEADER.fullmatch(header)):
            raise _refuse("send Authorization: DID <did> <created> <nonce> <signature>", "DID")
        did, created, nonce, value = match.groups()
        if abs(time.time() - int(created)) > MAX_CLOCK_SKEW_SECONDS:
            raise _refuse("the request is old, or your clock or the validator's is wrong", "DID")
        # Otherwise another validator could pass on a request that was signed for it.
        if (host := request.headers.get("host", "")).lower() not in self._hosts:
            raise _refuse(
                "the request is for another host: the operator sets api.public_url", "DID"
            )
        query = request.scope["query_string"]
        digest = request_digest(
            did=did,
            created=int(created),
            nonce=nonce,
            method=request.method,
            host=host,
            target=(request.scope["raw_path"] + (query and b"?" + query)).decode("latin-1"),
            body=await request.body() if covers_body else b"",
        )
        if not await self._is_signed(Signature(did, bytes.fromhex(value)), digest):
            raise _refuse(
                "the request is not signed by a DID that this registry knows: an enrolled one, its"
                " controller, or a trusted issuer",
                "DID",
            )
        if value in self._seen:
            raise _refuse("the request has been made before", "DID")
        self._seen[value] = True
        return did

    def check_operator(self, given: str) -> None:
        if not (token := self._runtime.settings.api.operator_token):
            raise _refuse(
                "the operator's routes are closed: api.operator_token is not set", "Bearer"
            )
        if not hmac.compare_digest(given.encode(), token.get_secret_value().encode()):
            raise _refuse("send the operator's token as Authorization: Bearer", "Bearer")

    async def _is_signed(self, signature: Signature, digest: bytes) -> bool:
        runtime = self._runtime
        known = await runtime.store.read(
            lambda tx: is_known(tx, signature.signer, runtime.settings)
        )
        try:
            return known and await runtime.verifies(signature, digest)
        except Refusal:
            return False


async def _runtime(request: Request) -> Runtime:
    runtime: Runtime = request.app.state.runtime
    return runtime


async def _caller(request: Request, header: Annotated[str | None, Depends(_did_scheme)]) -> str:
    callers: Callers = request.app.state.callers
    return await callers.did(request, header or "")


async def _merchant(request: Request, header: Annotated[str | None, Depends(_did_scheme)]) -> str:
    """The x402 SDKs make their headers without seeing the body, so it is signed as empty."""
    callers: Callers = request.app.state.callers
    return await callers.did(request, header or "", covers_body=False)


async def operator_only(
    request: Request,
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer_scheme)],
) -> None:
    request.app.state.callers.check_operator(bearer.credentials if bearer else "")


Validator = Annotated[Runtime, Depends(_runtime)]
Caller = Annotated[str, Depends(_caller)]
Merchant = Annotated[str, Depends(_merchant)]
