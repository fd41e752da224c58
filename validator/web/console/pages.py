"""The pages that only show things."""

import asyncio
from datetime import date
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import RedirectResponse

from validator.audit import explanations
from validator.audit.explanations import Entry, Explanation
from validator.mandates import Instrument, Malformed
from validator.mandates.times import DAY
from validator.names import is_name
from validator.operations import reports
from validator.rules import Reason, Verdict
from validator.runtime import Settings
from validator.runtime.errors import Unknown
from validator.runtime.health import Health
from validator.store import Transaction
from validator.store.database import FOR_EVER
from validator.store.history import Selection
from validator.web.callers import Validator
from validator.web.console import search
from validator.web.console.chart import SPANS, chart
from validator.web.console.rendering import labels_of, link, render

router = APIRouter()

_PAGE = 50
_FEW = 8

Words = Annotated[str, Query(max_length=2048, pattern=r"^[^\x00]*$")]
Before = Annotated[str, Query(pattern="^([0-9]{1,18}(-[0-9a-f]{64})?)?$")]
Day = Literal[""] | date


async def _health(request: Request) -> Health:
    health: Health = await request.app.state.health_cache.health()
    return health


def _latest(tx: Transaction, selection: Selection, count: int) -> list[Entry]:
    return search.read_page(tx, selection, "", "", count)[0]


def _currency(instrument: Instrument | None, settings: Settings) -> tuple[str, int]:
    """A symbol, and its decimals."""
    if not instrument and len(settings.instruments) == 1:
        instrument = settings.instruments[0].instrument
    if instrument in settings.decimals and instrument:
        return instrument.id, settings.decimals[instrument]
    return "units", 0


@router.get("/")
async def overview(
    request: Request, runtime: Validator, span: Literal["1h", "24h", "7d", "30d"] = "1h"
) -> Response:
    def read(tx: Transaction) -> dict[str, Any]:
        longest = tx.instructions.longest_waiting(_FEW)
        known = tx.instructions.among([id for id, _ in longest])
        return {
            "chart": chart(tx, SPANS[span], health.now),
            "entries": _latest(tx, Selection(), _FEW),
            "waiting": [(known[id], explanations.WAITS[wait]) for id, wait in longest],
        }

    health = await _health(request)
    stored = await runtime.store.read(read) if health.has_store else {}
    causes = runtime.metrics.causes
    return render(
        request, "overview", health=health, span=span, spans=SPANS, causes=causes, **stored
    )


@router.get("/verdicts")
async def verdicts(
    request: Request,
    runtime: Validator,
    q: Words = "",
    show: Literal["", "certified", "rejected"] | Reason = "",
    payee: Words = "",
    since: Day = "",
    until: Day = "",
    before: Before = "",
) -> Response:
    labels, q, payee = labels_of(request), q.strip(), payee.strip()
    payer = search.identifier_of(labels, q)
    if payer and not payer.startswith("did:") and "::" not in payer:
        if is_name(q.lower()):
            raise Unknown(f"nobody is named {q}. Search for a DID, a party or a whole id instead")
        return RedirectResponse(link("payment", id=q), 303)
    if since and until and until < since:
        raise Malformed("the last day is before the first. Go back and choose a later one")
    selection = Selection(
        sender=await search.party_of(runtime, payer) or None,
        rejected={"certified": False, "rejected": True}.get(show),
        reason=show if isinstance(show, Reason) else None,
        since=search.start_of(since) if since else 0,
        until=search.start_of(until) + DAY if until else FOR_EVER,
    )
    query = {"q": q, "payee": payee, "show": show, "since": since, "until": until}
    if labels.find(q) and not payee:
        ever = Selection(sender=selection.sender)
        if not await runtime.store.read(lambda tx: _latest(tx, ever, 1)):
            # A name that has never paid, such as a shop's, is meant as the payee.
            return RedirectResponse(link("verdicts", **query | {"q": "", "payee": q}), 303)
    party = payee and await search.payee_party(runtime, search.identifier_of(labels, payee))
    entries, older = await runtime.store.read(
        lambda tx: search.read_page(tx, selection, party, before, _PAGE)
    )
    return render(request, "verdicts", entries=entries, query=query, before=before, older=older)


def _judged_again(found: list[Explanation]) -> dict[str, Verdict | Malformed]:
    again: dict[str, Verdict | Malformed] = {}
    for entry in (entry for each in found for entry in each.entries):
        try:
            again[entry.hash] = explanations.judge_again(entry)
        except Malformed as error:
            again[entry.hash] = error
    return again


@router.get("/payment")
async def payment(request: Request, runtime: Validator, id: Words) -> Response:
    found = await runtime.store.run(lambda tx: explanations.explain(tx, id))
    if len(found) > 1:  # One update can carry a batch.
        entries = [entry for each in found for entry in each.entries]
        return render(request, "verdicts", entries=entries, query={"q": id}, before="", older=None)
    instruction = found[0].instruction
    return render(
        request,
        "payment",
        found=found[0],
        again=await asyncio.to_thread(_judged_again, found),
        currency=_currency(instruction.transfer.instrument, runtime.settings),
        cause=runtime.metrics.causes.get(instruction.id),
    )


@router.get("/case")
async def case(runtime: Validator, id: Words) -> Response:
    headers = {"Content-Disposition": "attachment; filename=case.json", "Cache-Control": "no-store"}
    return Response(await reports.case(runtime, id), headers=headers, media_type="application/json")


@router.get("/agents")
async def agents(
    request: Request, runtime: Validator, q: Words = "", after: Words = ""
) -> Response:
    containing = search.identifier_of(labels_of(request), q.strip())

    def read(tx: Transaction) -> list[Any]:
        page = tx.enrolments.page(after, containing, _PAGE)
        return [(each, reports.status_of(tx, each, runtime.settings)) for each in page]

    listed = await runtime.store.read(read)
    more = listed[-1][0].did if len(listed) == _PAGE else None
    return render(request, "agents", agents=listed, q=q, more=more)


@router.get("/agent")
async def agent(request: Request, runtime: Validator, did: Words) -> Response:
    def read(tx: Transaction) -> dict[str, Any]:
        enrolment = reports.enrolment_of(tx, did, None, settings)
        return {
            "agent": reports.agent_report(tx, enrolment, settings, now),
            "currency": _currency(enrolment.instrument, settings),
            "entries": _latest(tx, Selection(sender=enrolment.party), _FEW),
        }

    settings, now = runtime.settings, (await _health(request)).now
    return render(request, "agent", **await runtime.store.run(read))


@router.get("/changes")
async def changes(
    request: Request,
    runtime: Validator,
    before: Annotated[int, Query(ge=0, le=FOR_EVER)] = FOR_EVER,
) -> Response:
    listed = await runtime.store.read(lambda tx: tx.changes.latest(_PAGE, before))
    older = listed[-1].number if len(listed) == _PAGE else None
    return render(request, "changes", changes=listed, older=older)
