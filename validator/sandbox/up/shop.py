"""The sample paid API. All that it sells is made up."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from fastapi import FastAPI
from fastapi.responses import JSONResponse
from starlette.routing import Router
from starlette.types import ASGIApp

from validator.wallet import Signer

NEEDS_EXTRA = (
    "The shop's paid API needs the x402 extra. Run `pip install 'canton-mandate[mcp]'`, which"
    " includes it, and then start `canton-mandate up` again."
)


class Offer(NamedTuple):
    price: str
    description: str
    goods: dict[str, object]


OFFERS = {
    "/weather": Offer(
        "0.50", "Tomorrow's weather", {"city": "Zurich", "sky": "clear", "high_celsius": 21}
    ),
    "/prices": Offer(
        "2.00", "Today's grain prices", {"wheat": "231.40", "barley": "187.25", "oats": "164.80"}
    ),
    "/report": Offer(
        "4.00",
        "This week's report on the grain market",
        {"summary": "Wheat rose by 3% after a dry month. Barley and oats did not move."},
    ),
    "/archive": Offer(
        "8.00",
        "Wheat prices for the last five years",
        {"wheat": ["198.10", "305.75", "242.00", "219.30", "231.40"]},
    ),
}


def open_shop(validator: str, key: Signer, deliveries: Path) -> FastAPI:
    """`deliveries` lets a buyer collect after a restart what it paid for before."""
    from validator.x402 import PaymentMiddleware

    app = FastAPI(openapi_url=None)
    app.add_middleware(
        PaymentMiddleware,
        validator=validator,
        key=key,
        prices={f"GET {path}": offer.price for path, offer in OFFERS.items()},
        shared_store=deliveries,
    )
    routes = [
        {"route": f"GET {path}", "price": f"{offer.price} USDX", "description": offer.description}
        for path, offer in OFFERS.items()
    ]
    note = "This is a sample. Its data is made up, and its money is not real."
    app.get("/")(_answer({"name": "shop", "note": note, "routes": routes}))
    for path, offer in OFFERS.items():
        app.get(path)(_answer(offer.goods))
    return app


def closed_shop() -> ASGIApp:
    """It answers every request with what to install."""
    return Router(default=JSONResponse({"error": NEEDS_EXTRA}, 503))


def _answer(body: dict[str, object]) -> Callable[[], JSONResponse]:
    return lambda: JSONResponse(body)
