"""Rendering a template as a response. Every value is escaped, and loses its control characters."""

import secrets
from typing import Annotated
from urllib.parse import urlencode

from cachetools import TTLCache
from fastapi import Depends, Request
from fastapi.responses import HTMLResponse, RedirectResponse

from validator.mandates.amounts import from_units, show_amount
from validator.owner.page import words
from validator.owner.page.chart import SPANS
from validator.owner.page.proposals import KEPT_SECONDS, Outcome
from validator.owner.session import Owner
from validator.web.templates import templates_in


class Notices(TTLCache[str, Outcome]):
    """What to say on the page that follows an action. An address carries only the key."""

    def __init__(self) -> None:
        super().__init__(256, KEPT_SECONDS)


async def _owner(request: Request) -> Owner:
    owner: Owner = request.app.state.owner
    return owner


TheOwner = Annotated[Owner, Depends(_owner)]


def link(page: str = "", **query: object) -> str:
    """Return a relative link, so that the secret in the address is never part of a page."""
    given = {name: value for name, value in query.items() if value}
    return f"./{page}" + (f"{'&' if '?' in page else '?'}{urlencode(given)}" if given else "")


_TEMPLATES = templates_in("validator.owner.page")
_TEMPLATES.globals.update(
    link=link, zip=zip, SPANS=SPANS, STATES=words.STATES, PAYMENT_STATES=words.PAYMENT_STATES
)
_TEMPLATES.filters.update(
    amount=show_amount,
    marked=words.marked,
    decimal=from_units,
    refusal=words.refusal,
    when=words.when,
    whole_sentences=words.whole_sentences,
)


def render(request: Request, page: str, code: int = 200, /, **values: object) -> HTMLResponse:
    state = request.app.state
    common = {
        "is_sandbox": bool(state.owner.home.settings().config),
        "notice": state.notices.get(request.query_params.get("notice", "")),
        "waiting": [],
    }
    return HTMLResponse(_TEMPLATES.get_template(f"{page}.html").render(common | values), code)


def redirect(request: Request, target: str, outcome: Outcome) -> RedirectResponse:
    """`target` is from `link`."""
    request.app.state.notices[key := secrets.token_hex(8)] = outcome
    return RedirectResponse(link(target.removeprefix("./"), notice=key), 303)
