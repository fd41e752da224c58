"""Where webhooks may go, and the operator's own endpoints."""

import base64
from contextlib import suppress

from pydantic import Field, SecretStr, field_validator

from resolvers.settings import Endpoint, HostSettings, Section
from validator.api.webhooks import EventType

SECRET_PREFIX = "whsec_"


class WebhookEndpoint(Endpoint):
    """The operator's, which hears of every agent."""

    secret: SecretStr
    """The secret that signs each message: `whsec_` and then 24 to 64 random bytes in base64.

    It is best set in the environment.
    """
    events: frozenset[EventType] = Field(frozenset(EventType), min_length=1)
    """The types of event to send."""

    @field_validator("secret")
    @classmethod
    def _standard_form(cls, secret: SecretStr) -> SecretStr:
        before, _, key = secret.get_secret_value().partition(SECRET_PREFIX)
        with suppress(ValueError):
            if not before and 24 <= len(base64.b64decode(key, validate=True)) <= 64:
                return secret
        raise ValueError(
            f"a secret is {SECRET_PREFIX} and then 24 to 64 random bytes in base64, such as"
            " `openssl rand -base64 32` prints"
        )


class WebhookSettings(Section):
    hosts: tuple[HostSettings, ...] = ()
    """The only hosts that an owner's endpoint may name."""
    allow_loopback: bool = False
    """Also let an owner's endpoint be on `127.0.0.1`, `[::1]` or `localhost`, even with `http://`.

    Every owner can then post to any port of the validator's machine, so use this only for a
    sandbox.
    """
    endpoints: tuple[WebhookEndpoint, ...] = ()
    """The operator's own endpoints, which receive the events of every agent."""
    endpoints_per_owner: int = Field(5, ge=0, le=100)
    """How many endpoints one owner may register."""
    timeout_seconds: float = Field(15, gt=0, le=25)
    """How long one attempt to deliver a message may take."""

    @field_validator("endpoints")
    @classmethod
    def _distinct(cls, listed: tuple[WebhookEndpoint, ...]) -> tuple[WebhookEndpoint, ...]:
        if len({each.url for each in listed}) < len(listed):
            raise ValueError("a URL is listed twice")
        return listed
