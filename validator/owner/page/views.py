"""The pages that only read. None of them changes anything."""

import asyncio
import json
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from validator.api.owners import PaymentPage
from validator.owner import AgentFolder, approvals, budgets, mcp_settings, status
from validator.owner.page import errors
from validator.owner.page.chart import SPANS, Chart, SpanName, chart_of
from validator.owner.page.rendering import TheOwner, render
from validator.owner.page.words import Payees
from validator.owner.session import Owner
from validator.owner.status import Status

ANSWER_SECONDS = 20
PAYMENTS_PER_PAGE = 15
_PAYMENTS_IN_BRIEF = 3


async def _in_time() -> AsyncIterator[None]:
    async with asyncio.timeout(ANSWER_SECONDS):
        yield


IN_TIME = Depends(_in_time)

router = APIRouter(dependencies=[IN_TIME])


@dataclass(frozen=True)
class Report:
    name: str
    status: Status | None = None
    payments: PaymentPage | None = None
    chart: Chart | None = None
    fault: str = ""
    is_being_added: bool = False


async def _report(
    owner: Owner, agent: AgentFolder, span: SpanName, count: int, before: str = ""
) -> Report:
    """Report on one agent.

    A broken folder must not hide the other agents, or the buttons that stop this agent.
    """
    try:
        if not (found := await status.status_of(owner, agent)).terms:
            return Report(agent.name, found, is_being_added=True)
        payments = await status.payments(owner, agent, before=before, count=count)
        chart = await chart_of(owner, agent, SPANS[span])
        is_being_added = agent.record().stage in ("adding", "funded")
        return Report(agent.name, found, payments, chart, is_being_added=is_being_added)
    except errors.EXPECTED as error:
        return Report(agent.name, fault=errors.explain(error).text)


async def _approvals_and_names(owner: Owner) -> dict[str, Any]:
    payees = Payees(owner.home.names(), await owner.api.registry())
    if not owner.home.agents():
        await budgets.require_listed(owner)
    try:
        return {"payees": payees, "waiting": await approvals.waiting(owner), "unlisted": ""}
    except errors.EXPECTED as error:  # The owner must still be able to stop an agent.
        return {"payees": payees, "unlisted": errors.explain(error).text}


@router.get("/")
async def overview(request: Request, owner: TheOwner) -> Response:
    shared = await _approvals_and_names(owner)
    reports = [await _report(owner, e, "24h", _PAYMENTS_IN_BRIEF) for e in owner.home.agents()]
    return render(request, "overview", reports=reports, **shared)


@router.get("/agent")
async def one_agent(
    request: Request,
    owner: TheOwner,
    name: str,
    span: SpanName = "24h",
    before: Annotated[str, Query(pattern="^([0-9]{1,18}-[0-9a-f]{64})?$")] = "",
) -> Response:
    agent, shared = owner.home.agent(name), await _approvals_and_names(owner)
    report = await _report(owner, agent, span, PAYMENTS_PER_PAGE, before)
    return render(request, "agent", report=report, span=span, before=before, **shared)


@router.get("/waiting")
async def count_waiting(request: Request, owner: TheOwner) -> Response:
    """What a page with a form asks for, in order to keep its header current."""
    return render(request, "base", **await _approvals_and_names(owner))


@router.get("/connect")
async def connect(request: Request, owner: TheOwner, name: str) -> Response:
    agent = owner.home.agent(name)
    lines = json.dumps(mcp_settings.server_settings(agent), indent=2).splitlines()
    clients = mcp_settings.client_files()
    return render(request, "connect", name=agent.name, lines=lines, clients=clients)
