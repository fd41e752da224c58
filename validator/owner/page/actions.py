"""The forms and the buttons. Only a POST changes anything."""

import asyncio
from typing import Literal
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from validator.owner import approvals, status
from validator.owner.page import defaults, errors, forms, words
from validator.owner.page.proposals import Outcome, Proposals
from validator.owner.page.rendering import TheOwner, link, redirect, render
from validator.owner.page.views import IN_TIME
from validator.owner.session import Owner

FormName = Literal["add", "change", "fund", "remove"]

_CONFIRM_SECONDS = 10
"""After this the browser gets a page that waits for the outcome."""

router = APIRouter(dependencies=[IN_TIME])


async def _form_of(request: Request) -> dict[str, str]:
    pairs = parse_qsl((await request.body()).decode(errors="replace"))
    return {name: value.strip() for name, value in pairs if value.strip()}


def _proposals(request: Request) -> Proposals:
    proposals: Proposals = request.app.state.proposals
    return proposals


def _back(request: Request, owner: Owner, form: dict[str, str], outcome: Outcome) -> Response:
    """Redirect to the page that had the button, which is an agent's page or else the overview."""
    is_known = any(each.name == form.get("page") for each in owner.home.agents())
    return redirect(request, link("agent", name=form["page"]) if is_known else link(), outcome)


@router.post("/pause")
async def pause(request: Request, owner: TheOwner) -> Response:
    form = await _form_of(request)
    name = owner.home.agent(form.get("name", "")).name
    await status.set_paused(owner, name, True)
    return _back(request, owner, form, Outcome(f"Paused {name}."))


@router.post("/resume")
async def resume(request: Request, owner: TheOwner) -> Response:
    form = await _form_of(request)
    name = owner.home.agent(form.get("name", "")).name
    outcome = Outcome(f"Resumed {name}.")
    if (state := (await status.set_paused(owner, name, False)).status) != "active":
        text = f"Your pause has ended, but {name} cannot pay. {words.STATES[state].sentence}"
        outcome = Outcome(text, is_done=False)
    return _back(request, owner, form, outcome)


@router.post("/decide")
async def decide(request: Request, owner: TheOwner) -> Response:
    form = await _form_of(request)
    try:
        if form.get("answer") == "approve":
            await approvals.approve(owner, form.get("id", ""))
            outcome = Outcome("Approved. The agent can make that one payment within the hour.")
        else:
            await approvals.decline(owner, form.get("id", ""))
            outcome = Outcome("Declined. The agent cannot make that payment.")
    except errors.EXPECTED as error:
        outcome = Outcome(errors.explain(error).text, is_done=False)
    return _back(request, owner, form, outcome)


@router.get("/confirm")
async def review(request: Request, id: str) -> Response:
    proposal = _proposals(request).get(id)
    if not proposal.task or not proposal.task.done():
        return render(request, "confirm", proposal=proposal, id=id)
    outcome = proposal.task.result()
    if outcome.is_done:
        return redirect(request, proposal.then, outcome)
    return render(request, "confirm", 409, proposal=proposal, id=id, notice=outcome)


@router.post("/confirm")
async def confirm(request: Request, id: str) -> Response:
    await asyncio.wait([_proposals(request).start(id)], timeout=_CONFIRM_SECONDS)
    return RedirectResponse(link("confirm", id=id), 303)


@router.post("/install")
async def propose_install(request: Request, owner: TheOwner) -> Response:
    form = await _form_of(request)
    try:
        id = _proposals(request).add(await forms.install(owner, form))
    except errors.EXPECTED as error:
        outcome = Outcome(errors.explain(error).text, is_done=False)
        return redirect(request, link("connect", name=form.get("name")), outcome)
    return RedirectResponse(link("confirm", id=id), 303)


@router.get("/{page}")
async def show_form(
    request: Request, owner: TheOwner, page: FormName, name: str = "", draft: str = ""
) -> Response:
    form = _proposals(request).form_of(draft) or await defaults.of_form(owner, page, name)
    return _form_page(request, owner, page, form)


@router.post("/{page}")
async def propose(request: Request, owner: TheOwner, page: FormName) -> Response:
    form = await _form_of(request)
    make = {"add": forms.add, "change": forms.change, "fund": forms.fund, "remove": forms.remove}
    try:
        proposal = await make[page](owner, form)
    except errors.EXPECTED as error:
        return _form_page(request, owner, page, form, errors.explain(error))
    proposal.form = form
    return RedirectResponse(link("confirm", id=_proposals(request).add(proposal)), 303)


def _form_page(
    request: Request,
    owner: Owner,
    page: FormName,
    form: dict[str, str],
    fault: errors.Fault | None = None,
) -> Response:
    """Show a form without asking the validator, so that an outage loses nothing typed."""
    agents = {each.name for each in owner.home.agents()}
    known = sorted(set(owner.home.names().identities) - agents)
    return render(
        request, page, fault.status if fault else 200, form=form, fault=fault, known=known
    )
