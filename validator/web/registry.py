"""The token standard's registry API, through which any wallet can use the reference token."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Body

from validator.certifier import Runtime
from validator.certifier.errors import Unknown
from validator.ledger import ReferenceToken
from validator.ledger.daml_json import from_json
from validator.ledger.registry import CONTEXT_ROUTES, FACTORY_ROUTES, Registry
from validator.ledger.values import Choice
from validator.mandates import Instrument

Json = dict[str, Any]


def router_for(runtime: Runtime) -> APIRouter:
    ours = [each for each in runtime.settings.instruments if each.reference_token]
    return registry_router([ReferenceToken(runtime.ledger, e.instrument, e.decimals) for e in ours])


def registry_router(tokens: Sequence[Registry]) -> APIRouter:
    """As the standard says, it needs no authentication."""
    router = APIRouter(tags=["registry"])

    def token_of(instrument: Instrument | None = None) -> Registry:
        if token := next((each for each in tokens if instrument in (None, each.instrument)), None):
            return token
        raise Unknown("this validator is not that instrument's registry: see `reference_token`")

    def factory_route(choice: Choice) -> Callable[..., Awaitable[Json]]:
        async def factory(choiceArguments: Annotated[Json, Body(embed=True)]) -> Json:
            arguments = from_json(choice.argument, choiceArguments)
            token = token_of(Instrument(**arguments["transfer"]["instrumentId"]))
            return (await token.factory(choice, arguments)).to_json()

        return factory

    def context_route(choice: Choice) -> Callable[..., Awaitable[Json]]:
        async def choice_context(id: str) -> Json:
            return (await token_of().context(choice, id)).to_json()

        return choice_context

    for choice, path in FACTORY_ROUTES.items():
        router.post(path)(factory_route(choice))
    for choice, path in CONTEXT_ROUTES.items():
        router.post(path)(context_route(choice))
    return router
