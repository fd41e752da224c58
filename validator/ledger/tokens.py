"""The access token: a fixed one, one from a file, or one from OAuth 2.0's client credentials."""

import base64
import json
import logging
import math
import re
import time
from urllib.parse import quote_plus

import grpc
import httpx

from resolvers.concurrency import SingleFlight
from validator.files import naming, read_text
from validator.ledger.errors import LedgerError
from validator.ledger.http import http_client, read_answer
from validator.ledger.settings import LedgerSettings, OAuthSettings
from validator.mandates import Malformed
from validator.mandates.forms import quote

log = logging.getLogger(__name__)

Metadata = tuple[tuple[str, str], ...]

MAX_TOKEN_BYTES = 64 * 1024

_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")
_OAUTH_SECONDS = 10
_UNSTATED_LIFE_SECONDS = 60
_PAUSE_SECONDS = 1


class Tokens:
    """Supplies access tokens. No message from here contains a token or a secret."""

    def __init__(self, settings: LedgerSettings) -> None:
        self._settings = settings
        self._token = ""
        self._obtained_at = self._renew_at = self._expires_at = -math.inf
        self._renewals: SingleFlight[None] = SingleFlight()

    async def metadata(self) -> Metadata:
        if not self._settings.is_authenticated:
            return ()
        if time.monotonic() >= self._renew_at:
            await self._renewals.run("", self._renew)
        return self._metadata

    def discard(self, refused: Metadata) -> bool:
        """Returns whether another token may be had."""
        if refused != self._metadata:
            return bool(refused)
        # If a token was refused as soon as it was issued, asking again at once will not help.
        if self._settings.token or time.monotonic() - self._obtained_at < _PAUSE_SECONDS:
            return False
        self._renew_at = self._expires_at = -math.inf
        return True

    def close(self) -> None:
        self._renewals.cancel()

    @property
    def _metadata(self) -> Metadata:
        return (("authorization", f"Bearer {self._token}"),)

    async def _renew(self) -> None:
        asked_at = time.monotonic()
        try:
            token, life, renew_after = await self._obtain()
            if not _TOKEN.fullmatch(token := token.strip().removeprefix("Bearer ")):
                raise Malformed(
                    "it is empty, or has characters that an access token cannot contain"
                )
        except Malformed as error:
            failure = LedgerError(grpc.StatusCode.UNAVAILABLE, f"cannot get a token: {error}")
            if time.monotonic() >= self._expires_at:
                raise failure from None
            log.warning(
                "cannot renew the ledger's access token, so the present token is still used: %s",
                failure,
            )
            self._renew_at = min(time.monotonic() + _PAUSE_SECONDS, self._expires_at)
            return
        if token != self._token:
            self._token, self._obtained_at = token, asked_at
        self._renew_at, self._expires_at = asked_at + renew_after, asked_at + life

    async def _obtain(self) -> tuple[str, float, float]:
        """Return a token, its lifetime, and the time until its renewal, both in seconds."""
        if oauth := self._settings.oauth:
            token, life = await _from_oauth(oauth)
            return token, life, life / 2
        if path := self._settings.token_file:
            with naming(path):
                return read_text(path, limit=MAX_TOKEN_BYTES), math.inf, _PAUSE_SECONDS
        fixed = self._settings.token
        return fixed.get_secret_value() if fixed else "", math.inf, math.inf


async def _from_oauth(oauth: OAuthSettings) -> tuple[str, float]:
    form = {"grant_type": "client_credentials", "audience": oauth.audience, "scope": oauth.scope}
    headers, secret = {}, oauth.client_secret.get_secret_value()
    if oauth.client_auth == "basic":
        pair = f"{quote_plus(oauth.client_id)}:{quote_plus(secret)}"
        headers["Authorization"] = "Basic " + base64.b64encode(pair.encode()).decode()
    else:
        form |= {"client_id": oauth.client_id, "client_secret": secret}
    data = {name: value for name, value in form.items() if value}
    async with http_client(oauth.token_url, oauth.ca_file, seconds=_OAUTH_SECONDS) as http:
        request = http.build_request("POST", oauth.token_url, data=data, headers=headers)
        try:
            status, body = await read_answer(http, request, MAX_TOKEN_BYTES)
        except (httpx.HTTPError, TimeoutError, ValueError) as error:
            raise Malformed(f"{request.url.host}: {str(error) or 'no answer'}") from None
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        answer = None
    match status, answer:
        case 200, {"access_token": str(token)}:
            stated = re.fullmatch(r"[1-9][0-9]{0,9}(\.[0-9]+)?", str(answer.get("expires_in")))
            return token, float(stated[0]) if stated else _UNSTATED_LIFE_SECONDS
        case _, {"error": str(code)}:
            raise Malformed(f"{request.url.host} answered {status}, {quote(code, 40)}")
    raise Malformed(f"{request.url.host} answered {status}, with no access_token")
