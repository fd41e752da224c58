"""The routes put together, and what each kind of failure looks like over HTTP."""

import logging
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import RedirectResponse, Response

from resolvers import Unavailable
from validator.api import GRANT_TOKENS, REJECT_REASON
from validator.ledger import LedgerError, ReferenceToken
from validator.ledger.registry import Registry
from validator.mandates import Malformed
from validator.runtime import Runtime
from validator.runtime.errors import (
    Forbidden,
    GrantRefused,
    NotReady,
    QuotaExceeded,
    Refusal,
    Unknown,
)
from validator.store import StoreUnavailable
from validator.web import (
    agents,
    approvals,
    monitoring,
    operator,
    owners,
    payments,
    registry,
    webhooks,
)
from validator.web.callers import Callers
from validator.web.console import console_app
from validator.web.guard import Guard, problem
from validator.web.routers import add_routes

log = logging.getLogger(__name__)

_STATUSES = {Malformed: 400, Forbidden: 403, Unknown: 404, QuotaExceeded: 409, Refusal: 422}
_OUTAGES = {Unavailable: "a resolver", LedgerError: "the ledger", StoreUnavailable: "the store"}


def create_app(runtime: Runtime) -> FastAPI:
    settings = runtime.settings
    ours = [each for each in settings.instruments if each.reference_token]
    tokens = [ReferenceToken(runtime.ledger, each.instrument, each.decimals) for each in ours]
    app = registry_app(tokens, settings.api.requests_per_second)
    app.state.runtime, app.state.callers = runtime, Callers(runtime)
    app.state.health_cache = monitoring.HealthCache(runtime)
    for module in agents, owners, approvals, webhooks, payments, operator, monitoring:
        add_routes(app, module.router)
    app.mount("/console", console_app(app))
    app.add_route("/", lambda _: RedirectResponse("/console/"), include_in_schema=False)
    if settings.x402:
        # These need an extra.
        from validator.web import facilitator
        from validator.x402.facilitator.service import Facilitator

        app.state.facilitator = Facilitator(runtime, settings.x402)
        add_routes(app, facilitator.router)
    return app


def registry_app(tokens: Sequence[Registry], requests_per_second: float = 100) -> FastAPI:
    """Make an app that serves only the token standard's registry API, for one admin's tokens."""
    app = FastAPI(
        title="canton-mandate",
        version=version("canton-mandate"),
        docs_url=None,  # These pages would load scripts from other hosts.
        redoc_url=None,
    )
    app.state.tokens = tokens
    add_routes(app, registry.router)
    for kind in *_STATUSES, *_OUTAGES, NotReady, HTTPException, RequestValidationError:
        app.add_exception_handler(kind, _answer)
    app.add_middleware(Guard, requests_per_second=requests_per_second)
    app.add_middleware(registry.RegistryCors)  # Outermost, so that a page can read refusals too.
    return app


async def _answer(request: Request, error: Any) -> Response:
    if isinstance(error, HTTPException):
        return problem(error.status_code, error.detail, **error.headers or {})
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        place = ".".join(str(part)[:80] for part in fault["loc"])
        return problem(400, f"{place}: {fault['msg'].removeprefix('Value error, ')}")
    if isinstance(error, GrantRefused) and error.reason in GRANT_TOKENS:
        token, status = GRANT_TOKENS[error.reason]
        return problem(status, error, **{REJECT_REASON: token})
    if isinstance(error, NotReady):
        return problem(503, f"{error}: try again", retry_after="1")
    for outage, what in _OUTAGES.items():
        if isinstance(error, outage):
            # The cause names the operator's own hosts and files, so it goes to the log alone.
            log.warning("a request failed: %s", error)
            return problem(503, f"{what} did not answer the validator: try again", retry_after="5")
    return problem(next(code for kind, code in _STATUSES.items() if isinstance(error, kind)), error)
