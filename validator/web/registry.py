"""The token standard's registry API, through which any wallet can use the reference token."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Annotated, Any

from fastapi import Body, Depends, Query, Request
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from validator.ledger.daml_json import from_json
from validator.ledger.registry import CONTEXT_ROUTES, FACTORY_ROUTES, INFO_ROUTE, Registry
from validator.ledger.standard import v1, v2
from validator.ledger.values import Choice
from validator.mandates.amounts import LEDGER_DECIMALS
from validator.runtime.errors import Unknown
from validator.web.routers import api_router

Json = dict[str, Any]

_METADATA_API = "splice-api-token-metadata-v1"
_APIS = {_METADATA_API: 1} | {name.package: 1 for name in (*v1.VIEWS, *v2.VIEWS)}

router = api_router("registry")
"""As the standard says, it needs no authentication."""


class RegistryCors:
    """Lets a wallet on any site call the registry API. No other route is opened to browsers."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._open = CORSMiddleware(app, ["*"], ["GET", "POST"], ["*"])

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_registry = scope.get("path", "").startswith("/registry/")
        await (self._open if is_registry else self._app)(scope, receive, send)


def _named_in(arguments: Json) -> str | None:
    """The id of the instrument that a factory's choice is for."""
    allocation = arguments.get("allocation", {})
    legs = arguments.get("transferLegs") or allocation.get("transferLegSides") or []
    leg: Json = arguments.get("transfer") or allocation.get("transferLeg") or next(iter(legs), {})
    named = leg.get("instrumentId")
    return named["id"] if isinstance(named, dict) else named


async def _tokens(request: Request) -> Sequence[Registry]:
    tokens: Sequence[Registry] = request.app.state.tokens
    return tokens


Tokens = Annotated[Sequence[Registry], Depends(_tokens)]


def _token_of(tokens: Sequence[Registry], id: str | None = None) -> Registry:
    if token := next((each for each in tokens if id in (None, each.instrument.id)), None):
        return token
    raise Unknown("this validator is not that instrument's registry: see `reference_token`")


def _describe(token: Registry) -> Json:
    id = token.instrument.id
    return {
        "id": id,
        "name": id,
        "symbol": id,
        "decimals": min(token.decimals, LEDGER_DECIMALS),
        "supportedApis": _APIS,
    }


@router.get(INFO_ROUTE)
async def registry_info(tokens: Tokens) -> Json:
    """Get the token's admin, and the APIs that its registry supports."""
    return {"adminId": _token_of(tokens).instrument.admin, "supportedApis": {_METADATA_API: 1}}


@router.get("/registry/metadata/v1/instruments")
async def list_instruments(
    tokens: Tokens, pageSize: Annotated[int, Query(ge=1)] = 25, pageToken: str = ""
) -> Json:
    """List the instruments of the reference token."""
    rest = sorted(
        (_describe(t) for t in tokens if t.instrument.id > pageToken),
        key=lambda each: each["id"],
    )
    more = {"nextPageToken": rest[pageSize - 1]["id"]} if len(rest) > pageSize else {}
    return {"instruments": rest[:pageSize]} | more


@router.get("/registry/metadata/v1/instruments/{id}")
async def read_instrument(tokens: Tokens, id: str) -> Json:
    """Get one instrument's name, symbol and decimals."""
    return _describe(_token_of(tokens, id))


def _factory_route(choice: Choice) -> Callable[..., Awaitable[Json]]:
    async def factory(tokens: Tokens, choiceArguments: Annotated[Json, Body(embed=True)]) -> Json:
        """Get the factory contract for this choice, with its context."""
        arguments = from_json(choice.argument, choiceArguments)
        return (await _token_of(tokens, _named_in(arguments)).factory(choice, arguments)).to_json()

    return factory


def _context_route(choice: Choice) -> Callable[..., Awaitable[Json]]:
    async def choice_context(tokens: Tokens, id: str) -> Json:
        """Get the context that this choice needs."""
        return (await _token_of(tokens).context(choice, id)).to_json()

    return choice_context


for _choice, _path in FACTORY_ROUTES.items():
    router.post(_path)(_factory_route(_choice))
for _choice, _path in CONTEXT_ROUTES.items():
    router.post(_path)(_context_route(_choice))
