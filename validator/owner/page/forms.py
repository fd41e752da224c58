"""Turning a form into a proposal for the owner to confirm. Nothing is signed until then."""

import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace

from validator.files import naming
from validator.mandates import Malformed
from validator.mandates.dids import parse_party
from validator.names import parse_name
from validator.owner import AgentFolder, budgets, funds, mcp_settings, removal
from validator.owner.page import errors
from validator.owner.page.defaults import as_form, has_own_party
from validator.owner.page.proposals import Proposal
from validator.owner.page.rendering import link
from validator.owner.session import Owner, terms_of
from validator.owner.status import status_of
from validator.owner.terms import NONE, Changes
from validator.signing.topology import Signing
from validator.wallet import WalletError

Form = Mapping[str, str]


def _changes(form: Form) -> Changes:
    def listed(field: str) -> list[str]:
        return re.findall(r"[^\s,]+", form.get(field, ""))

    return Changes(
        per_payment=form.get("per_payment", ""),
        daily=form.get("daily", ""),
        lasting=form.get("lasting") or None,
        approve_over=form.get("approve_over") or NONE,
        payees=listed("payees"),
        allow=listed("allow"),
        allow_unsigned=listed("allow_unsigned"),
    )


def _while_it_is(
    agent: AgentFolder, act: Callable[[], Awaitable[str]]
) -> Callable[[], Awaitable[str]]:
    """Act only if the name still belongs to the same agent when the proposal is confirmed."""
    did = agent.record().did

    async def checked() -> str:
        if not agent.exists or agent.record().did != did:
            raise WalletError(f"{agent.name} has been removed since, so nothing was done.")
        return await act()

    return checked


async def add(owner: Owner, form: Form) -> Proposal:
    with naming("NAME"):
        name = parse_name(form.get("name", ""))
    if (signing := form.get("signing") or None) not in (None, *Signing):
        raise Malformed("that is not a way of signing. Choose one from the list.")
    await budgets.require_listed(owner)
    plan = await budgets.plan_new(
        owner,
        name,
        _changes(form),
        fund=form.get("fund"),
        instrument=form.get("instrument") or None,
        signing=Signing(signing) if signing else None,
    )

    def require_new() -> None:
        if plan.agent.exists and plan.agent.record().stage in ("ready", "removing"):
            raise Malformed(f"NAME: you have an agent named {name} already. Choose another name.")

    async def carry_out() -> str:
        require_new()
        advice = await budgets.add(owner, plan)
        return f"Added {name}. {errors.in_page_words(advice) if advice else ''}"

    require_new()
    return Proposal(
        title=f"Give {name} this budget?",
        sentences=plan.sentences,
        button="Sign and add",
        carry_out=carry_out,
        back=link("add"),
        then=link("connect", name=name),
    )


async def change(owner: Owner, form: Form) -> Proposal:
    agent, changes = owner.home.agent(form.get("name", "")), _changes(form)
    current = _changes(as_form(owner, terms_of(agent, await owner.api.registry())))
    if changes.payees == current.payees:  # A name that was left alone is not looked up again.
        changes = replace(changes, payees=None)
    plan = await budgets.plan_change(owner, agent.name, changes)

    async def carry_out() -> str:
        await budgets.change(owner, plan)
        return f"The new limits of {agent.name} are in force."

    return Proposal(
        title=f"Give {agent.name} these limits?",
        sentences=plan.sentences,
        button="Sign the new limits",
        carry_out=_while_it_is(agent, carry_out),
        back=link("change", name=agent.name),
        then=link("agent", name=agent.name),
    )


async def fund(owner: Owner, form: Form) -> Proposal:
    agent = owner.home.agent(form.get("name", ""))
    terms = terms_of(agent, await owner.api.registry())
    units, begun = terms.units("AMOUNT", form.get("amount", "")), agent.record().funding
    sentences = [f"You send {agent.name} {terms.show(units)} now.", "Its limits stay as they are."]
    if begun and begun.amount == units:
        sentences.append("This finishes an earlier transfer of that amount, and makes no other.")

    async def carry_out() -> str:
        return f"Sent {await funds.fund(owner, agent.name, terms.decimal(units))} to {agent.name}."

    return Proposal(
        title=f"Send funds to {agent.name}?",
        sentences=sentences,
        button=f"Send {terms.show(units)}",
        carry_out=_while_it_is(agent, carry_out),
        back=link("fund", name=agent.name),
        then=link("agent", name=agent.name),
    )


async def remove(owner: Owner, form: Form) -> Proposal:
    agent, names, to = owner.home.agent(form.get("name", "")), owner.home.names(), None
    if given := form.get("to"):
        with naming("--to"):
            to = names.resolve(given)
            to = await owner.api.party_of(to) if to.startswith("did:") else parse_party(to)
    if to or await has_own_party(owner):
        destination = f"Its funds go to {names.beside(to) if to else 'you'}."
    elif agent.record().closing or (await status_of(owner, agent)).balance:
        raise Malformed("--to: it has funds, so say where they go")
    else:
        destination = "It has no funds."

    async def carry_out() -> str:
        return f"Removed {agent.name}. {await removal.remove(owner, agent.name, to)}"

    return Proposal(
        title=f"Remove {agent.name} for good?",
        sentences=[f"{agent.name} can never pay again.", destination, "You cannot undo this."],
        button="Remove for good",
        carry_out=_while_it_is(agent, carry_out),
        back=link("remove" if to else "agent", name=agent.name),
        then=link(),
        is_final=True,
    )


async def install(owner: Owner, form: Form) -> Proposal:
    agent = owner.home.agent(form.get("name", ""))
    if not (path := mcp_settings.client_files().get(form.get("client", ""))):
        raise Malformed("that app is not known. Choose one from the list.")
    mcp_settings.with_server(path, agent)

    async def carry_out() -> str:
        mcp_settings.install(path, agent)
        return f"Added {agent.name} to {path}. Restart that app to use it."

    return Proposal(
        title=f"Let {form['client']} pay as {agent.name}?",
        sentences=[f"The settings are added to {path}.", "The rest of that file is kept."],
        button="Add the settings",
        carry_out=_while_it_is(agent, carry_out),
        back=link("connect", name=agent.name),
        then=link("agent", name=agent.name),
    )
