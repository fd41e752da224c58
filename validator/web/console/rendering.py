"""From a template to a response. Every value is escaped, and loses its control characters."""

from urllib.parse import urlencode

from fastapi import Request
from fastapi.responses import HTMLResponse

from validator.audit.explanations import compared, show_units
from validator.mandates import Timestamp
from validator.mandates.amounts import show_amount
from validator.rules import Reason
from validator.rules.remedies import REMEDIES
from validator.web.console.labels import Labels
from validator.web.templates import templates_in

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self';"
    " img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none';"
    " frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def link(page: str = "", **query: object) -> str:
    given = {name: value for name, value in query.items() if value}
    return f"/console/{page}" + (f"?{urlencode(given)}" if given else "")


def _when(instant: int) -> str:
    return Timestamp.at(instant).text[:19].replace("T", " ")


def _short(name: str, head: int = 16) -> str:
    """A DID or a party, by the parts that tell it from others."""
    name = name.partition("::")[0] if not name.startswith("did:") else name
    return name if len(name) <= 32 else f"{name[:head]}…{name[-6:]}"


def _duration(seconds: float) -> str:
    for unit, size in ("d", 86_400), ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.{0 if seconds >= 10 else 1}f} s"


_TEMPLATES = templates_in("validator.web.console")
_TEMPLATES.globals.update(link=link, REASONS=list(Reason), REMEDIES=REMEDIES)
_TEMPLATES.filters.update(
    when=_when,
    short=_short,
    duration=_duration,
    amount=show_amount,
    units=show_units,
    compared=compared,
    count="{:,}".format,
)


def labels_of(request: Request) -> Labels:
    labels: Labels = request.app.state.labels.current()
    return labels


def render(request: Request, page: str, status: int = 200, **values: object) -> HTMLResponse:
    values |= {
        "page": page,
        "names": labels_of(request),
        "names_fault": request.app.state.labels.fault,
        "session": getattr(request.state, "session", None),
        "chain": request.app.state.runtime.settings.registry.chain,
    }
    return HTMLResponse(_TEMPLATES.get_template(f"{page}.html").render(values), status, _HEADERS)
