"""Signing a message as Standard Webhooks asks, and posting it through the resolvers' guards."""

import base64
import hmac
import re
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from hashlib import sha256
from typing import NamedTuple, Self

import httpx

from resolvers import ResolverSettings, Unavailable, Unresolvable
from resolvers.fetcher import Fetcher
from resolvers.network import system_look_up
from resolvers.settings import Endpoint as TrustedUrl
from resolvers.settings import is_loopback
from validator.runtime.webhook_settings import SECRET_PREFIX, WebhookEndpoint, WebhookSettings
from validator.store.webhooks import OPERATOR, Endpoint

# Webhooks have their own threads, so that an endpoint whose name server hangs cannot delay a
# verdict.
_look_up = partial(system_look_up, threads=ThreadPoolExecutor(32, thread_name_prefix="webhook-dns"))


class Outcome(NamedTuple):
    text: str
    status: int = 0
    retry_after_seconds: int = 0

    @property
    def is_delivered(self) -> bool:
        return 200 <= self.status < 300

    @property
    def is_gone(self) -> bool:
        return self.status == 410


def new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def signed_headers(secret: str, id: str, timestamp: int, body: bytes) -> dict[str, str]:
    key = base64.b64decode(secret.removeprefix(SECRET_PREFIX))
    signature = hmac.digest(key, f"{id}.{timestamp}.".encode() + body, "sha256")
    return {
        "webhook-id": id,
        "webhook-timestamp": str(timestamp),
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }


def operator_endpoints(settings: WebhookSettings) -> dict[str, WebhookEndpoint]:
    """Return the operator's endpoints, by the id that each has in the store and in the log."""
    return {f"operator_{sha256(e.url.encode()).hexdigest()[:12]}": e for e in settings.endpoints}


class Connection:
    """A connection to one endpoint.

    It shares no limit with another endpoint, even on the same host.
    """

    def __init__(self, settings: WebhookSettings, endpoint: Endpoint) -> None:
        limits = ResolverSettings(hosts=settings.hosts, timeout_seconds=settings.timeout_seconds)
        if endpoint.owner == OPERATOR:
            own = operator_endpoints(settings)[endpoint.id]
            self._url, self._secret = own.url, own.secret.get_secret_value()
            trusted: TrustedUrl | None = own
        else:
            self._url, self._secret = endpoint.url, endpoint.secret
            trusted = _on_loopback(endpoint.url, limits) if settings.allow_loopback else None
        self._fetcher = Fetcher(limits, _look_up, trusted)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._fetcher.close()

    async def check(self) -> None:
        """Raises `Unresolvable` if the URL is not allowed, and `Unavailable` if we cannot tell."""
        await self._fetcher.check(self._url)

    async def send(self, id: str, body: str) -> Outcome:
        headers = signed_headers(self._secret, id, int(time.time()), body.encode())
        try:
            status, answer = await self._fetcher.notify(self._url, body.encode(), headers)
        except (Unavailable, Unresolvable) as error:
            return Outcome(str(error))
        wait = re.fullmatch("[0-9]{1,9}", answer.get("retry-after", ""))
        note = ", and redirects are not followed" if 300 <= status < 400 else ""
        return Outcome(f"it answered {status}{note}", status, int(wait[0]) if wait else 0)


def _on_loopback(text: str, limits: ResolverSettings) -> TrustedUrl | None:
    """None also for a host that the operator's list admits, so that its roots and pins apply."""
    with suppress(httpx.InvalidURL, ValueError):
        # The URL is parsed as the fetcher parses it, since another parser could disagree.
        url = httpx.URL(text)
        listed = limits.host(url.host) if url.scheme == "https" else None
        if is_loopback(url.host) and not url.userinfo and not (listed and listed.allow_private):
            return TrustedUrl(url=text)
    return None
