"""The console put together: logging in, the actions that need confirming, and its errors."""

import logging
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from validator.fields import Did, Subject
from validator.ledger import LedgerError
from validator.mandates import Malformed
from validator.operations import revoke
from validator.runtime.actors import at_console
from validator.runtime.errors import Refusal, Unknown
from validator.store import StoreUnavailable
from validator.web.callers import Validator
from validator.web.console import pages
from validator.web.console.labels import LabelSource
from validator.web.console.rendering import link, render
from validator.web.console.sessions import NotLoggedIn, Session, Sessions, form_of
from validator.web.routers import add_routes

log = logging.getLogger(__name__)

Action = Literal["suspend", "resume", "revoke"]

_STATUSES = {Unknown: 404, Refusal: 422, Malformed: 400, StoreUnavailable: 503, LedgerError: 503}


async def _session(request: Request) -> Session:
    session: Session = await request.app.state.sessions(request)
    return session


public, private = APIRouter(), APIRouter(dependencies=[Depends(_session)])
private.include_router(pages.router)


def console_app(api: FastAPI) -> FastAPI:
    """To be mounted at `/console`. It shares the state of `api`."""
    settings = api.state.runtime.settings.api
    app = FastAPI(openapi_url=None)
    app.state = api.state
    is_https = bool(settings.cert_file) or (settings.public_url or "").startswith("https")
    app.state.sessions = Sessions(is_https=is_https)
    app.state.labels = LabelSource(api.state.runtime.settings)
    app.mount("/static", StaticFiles(directory=Path(__file__).parent / "static"))
    add_routes(app, public, private)
    for kind in *_STATUSES, NotLoggedIn, HTTPException, RequestValidationError:
        app.add_exception_handler(kind, _error_page)
    return app


def _login_page(request: Request, status: int, target: str, error: str = "") -> Response:
    is_open = bool(request.app.state.runtime.settings.api.operator_token)
    return render(request, "login", status, is_open=is_open, target=target, error=error)


async def _error_page(request: Request, error: Any) -> Response:
    if isinstance(error, NotLoggedIn):
        return _login_page(request, 401, f"{request.url.path}?{request.url.query}".rstrip("?"))
    if isinstance(error, HTTPException):
        return render(request, "error", error.status_code, error=error.detail)
    if isinstance(error, RequestValidationError):
        return render(request, "error", 400, error="that address is not one of the console's")
    status = next(status for kind, status in _STATUSES.items() if isinstance(error, kind))
    return render(request, "error", status, error=error)


@public.post("/login")
async def log_in(request: Request) -> Response:
    form = await form_of(request)
    name, target = form.get("name", "").strip()[:64] or "operator", form.get("target", "")
    if not target.startswith(link()) or target.startswith(link("log")):
        target = link()
    try:
        request.app.state.callers.check_operator(form.get("token", "").strip())
    except HTTPException:
        log.warning("a login to the console failed")
        return _login_page(request, 401, target, "That is not the operator's token.")
    request.app.state.sessions.begin(name, response := RedirectResponse(target, 303))
    log.info("%s logged in to the console", name)
    return response


@public.get("/login")
async def return_to_login() -> Response:
    return RedirectResponse(link(), 303)


@private.post("/logout")
async def log_out(request: Request) -> Response:
    request.app.state.sessions.end(request, response := RedirectResponse(link(), 303))
    return response


@private.get("/confirm")
async def ask(
    request: Request, runtime: Validator, action: Action, subject: Subject, agent: Did
) -> Response:
    shadow = runtime.settings.mode == "shadow"
    return render(request, "confirm", action=action, subject=subject, agent=agent, shadow=shadow)


@private.post("/confirm")
async def act(
    runtime: Validator,
    session: Annotated[Session, Depends(_session)],
    action: Action,
    subject: Subject,
    agent: Did,
) -> Response:
    by = at_console(session.name)
    if action == "resume":
        await revoke.resume(runtime, [subject], by=by)
    else:
        await revoke.revoke(runtime, [subject], permanent=action == "revoke", by=by)
    return RedirectResponse(link("agent", did=agent), 303)
