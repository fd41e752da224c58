"""An owner's commands for giving an agent a budget, changing it and ending it."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli import discovery
from validator.cli.common import (
    LOCAL_VALIDATOR,
    REFUSED,
    UNDECIDED,
    AsJson,
    InstrumentName,
    LedgerAddress,
    OwnerKey,
    ValidatorUrl,
    blocking,
    fail,
    option,
    print_json,
    say,
    warn,
)
from validator.cli.mandates import Yes
from validator.cli.owners import as_owner

if TYPE_CHECKING:
    from validator.owner import Home
    from validator.owner.budgets import Plan

commands = typer.Typer(
    help="Give your agents budgets, and change or end those budgets.", no_args_is_help=True
)

Name = Annotated[
    str,
    typer.Argument(
        metavar="NAME", help="The agent's name.", autocompletion=discovery.complete_name
    ),
]
_PER_PAYMENT = typer.Option(
    metavar="AMOUNT", help="The most that the agent may spend in one payment, such as 19.99."
)
_DAILY = typer.Option(metavar="AMOUNT", help="The most that the agent may spend in any 24 hours.")
_LASTING = typer.Option(
    "--for", metavar="DURATION", help="How long the budget lasts from now, such as 12h or 7d."
)
ApproveOver = Annotated[
    str | None,
    typer.Option(
        metavar="AMOUNT",
        help="Require your approval for each payment above this amount. With `none`, no"
        " payment needs approval.",
    ),
]
Payees = Annotated[
    list[str] | None,
    typer.Option(
        "--payee",
        metavar="NAME|DID|PARTY",
        help="Someone whom the agent may pay. Repeat the option for each payee.",
    ),
]
Allow = Annotated[
    list[str] | None,
    typer.Option(
        metavar="URL",
        help="A host from which the agent's MCP server may fetch paid resources. Repeat the"
        " option for each host.",
    ),
]
AllowUnsigned = Annotated[
    list[str] | None,
    typer.Option(
        metavar="URL",
        help="Allow a host as --allow does, even though the host does not sign its prices.",
    ),
]
_INSTALL = typer.Option(
    metavar="CLIENT|FILE",
    help="Add the agent's MCP server to a client's settings. Give claude-code,"
    " claude-desktop, cursor, gemini, or the path of a JSON file.",
)


def _agree(plan: Plan, yes: bool) -> None:
    for sentence in plan.sentences:
        say(sentence, err=True, named=False)
    if not yes and not typer.confirm("Sign this?", err=True):
        fail("nothing was signed. Run the command again with the terms that you want.", REFUSED)


def _home_for_adding(context: typer.Context, validator: str) -> tuple[Home, str]:
    """The owner's folder and its validator. A folder is made only for a validator that is named."""
    from validator import home_folder
    from validator.owner import Home

    if discovery.is_default(context, "validator"):
        return (home := discovery.home(running=True) or Home.find()), (
            home.settings().validator or validator
        )
    home = discovery.home() or Home(home_folder.create())
    known = home.settings().validator
    if known not in (None, validator) and (home.agents() or home.settings().config):
        fail(f"{home.path} is for the validator at {known}. Use another folder for this one.")
    return home, validator


@commands.command()
@blocking
async def add(
    context: typer.Context,
    name: Name,
    per_payment: Annotated[str, _PER_PAYMENT],
    daily: Annotated[str, _DAILY],
    lasting: Annotated[str, _LASTING],
    fund: Annotated[
        str | None,
        typer.Option(metavar="AMOUNT", help="Send the agent this much of your own funds."),
    ] = None,
    approve_over: ApproveOver = None,
    payee: Payees = None,
    allow: Allow = None,
    allow_unsigned: AllowUnsigned = None,
    install: Annotated[str | None, _INSTALL] = None,
    signing: Annotated[
        str | None,
        typer.Option(
            metavar="HOW",
            help="Choose who signs the agent's transfers, as with `enroll --signing`. With"
            " `custodial`, the validator has custody of the funds, and the agent can pay"
            " with x402's `exact` scheme.",
        ),
    ] = None,
    instrument: InstrumentName = None,
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    yes: Yes = False,
) -> None:
    """Create an agent and give it a budget.

    The command prints the settings that let an MCP client pay as the agent. In the sandbox, --payee
    and --allow are `shop` unless you give them. If the command is interrupted, run it again.
    """
    from validator.names import parse_name
    from validator.owner import budgets, mcp_settings
    from validator.owner.terms import Changes
    from validator.signing.topology import Signing
    from validator.wallet import Key, save_key

    parse_name(name)
    if signing not in (None, *Signing):
        fail(f"--signing: {signing} is not a way of signing. Use one of {', '.join(Signing)}.")
    client_file = option("--install", mcp_settings.file_of, install) if install else None
    home, validator = _home_for_adding(context, validator)
    if not key and not home.key_file.exists():
        save_key(Key.generate(), home.key_file)
        say(f"Made your key, {home.key_file}. Keep a copy of it in a safe place.", err=True)
    if client_file:
        # This checks the client's file before anything is signed.
        mcp_settings.with_server(client_file, home.folder_for(name))
    changes = Changes(
        per_payment=per_payment,
        daily=daily,
        lasting=lasting,
        approve_over=approve_over,
        payees=payee,
        allow=allow,
        allow_unsigned=allow_unsigned,
    )
    async with as_owner(validator, key, ledger, home) as owner:
        await budgets.require_listed(owner)
        if not home.agents() and not home.settings().config:
            own = str(key.absolute()) if key else home.settings().key
            home.update(validator=validator, ledger=ledger, key=own)
        plan = await budgets.plan_new(
            owner,
            name,
            changes,
            fund=fund,
            instrument=instrument,
            signing=Signing(signing) if signing else None,
        )
        _agree(plan, yes or plan.exists)
        advice = await budgets.add(owner, plan)
    if advice:
        warn(advice)
    if client_file:
        mcp_settings.install(client_file, plan.agent)
        say(f"Added it to {client_file}. Restart that client to use it.", err=True)
    done = f"{name} was already added, so nothing has changed" if plan.exists else f"Added {name}"
    say(f"{done}. These settings let an MCP client pay as {name}:", err=True)
    print(json.dumps(mcp_settings.server_settings(plan.agent), indent=2))


@commands.command("set")
@blocking
async def set_terms(
    name: Name,
    per_payment: Annotated[str | None, _PER_PAYMENT] = None,
    daily: Annotated[str | None, _DAILY] = None,
    lasting: Annotated[str | None, _LASTING] = None,
    approve_over: ApproveOver = None,
    payee: Payees = None,
    allow: Allow = None,
    allow_unsigned: AllowUnsigned = None,
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    yes: Yes = False,
) -> None:
    """Change an agent's limits, or renew them with --for.

    Any limit that you leave out stays as it is. A list that you give replaces the earlier list, and
    `--allow none` empties the list of hosts.
    """
    from validator.owner import budgets
    from validator.owner.terms import Changes

    changes = Changes(
        per_payment=per_payment,
        daily=daily,
        lasting=lasting,
        approve_over=approve_over,
        payees=payee or None,
        allow=allow or None,
        allow_unsigned=allow_unsigned or None,
    )
    async with as_owner(validator, key, None) as owner:
        _agree(plan := await budgets.plan_change(owner, name, changes), yes)
        await budgets.change(owner, plan)
    say(f"The new limits of {plan.agent.name} are in force.")


@commands.command("list")
@blocking
async def list_agents(
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    as_json: AsJson = False,
) -> None:
    """Show each of your agents, with what it may still spend."""
    from validator.cli import agent_reports
    from validator.owner.status import status_of

    async with as_owner(validator, key, ledger) as owner:
        listed = [await status_of(owner, each) for each in owner.home.agents()]
    if as_json:
        print_json([agent_reports.as_json(each) for each in listed])
    else:
        agent_reports.show_list(listed)


@commands.command()
@blocking
async def show(
    name: Name,
    mcp: Annotated[
        bool,
        typer.Option(
            "--mcp", help="Print only the settings that let an MCP client pay as this agent."
        ),
    ] = False,
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    as_json: AsJson = False,
) -> None:
    """Show an agent's limits, spending and latest payments."""
    from validator.cli import agent_reports
    from validator.owner import Home, mcp_settings, status

    agent = Home.find().agent(name)
    if mcp:
        return print_json(mcp_settings.server_settings(agent))
    async with as_owner(validator, key, ledger) as owner:
        found = await status.status_of(owner, agent)
        latest = (await status.payments(owner, agent, count=20)).payments if found.terms else []
    if as_json:
        payments = [each.model_dump(mode="json") for each in latest]
        return print_json(agent_reports.as_json(found) | {"payments": payments})
    return agent_reports.show_one(found, latest, owner.home.names())


@commands.command()
@blocking
async def fund(
    name: Name,
    amount: Annotated[
        str, typer.Argument(metavar="AMOUNT", help="The amount to send, such as 19.99.")
    ],
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
) -> None:
    """Send an agent some of your funds. If the command is interrupted, run it again."""
    from validator.owner import funds
    from validator.wallet import OutcomeUnknown

    async with as_owner(validator, key, ledger) as owner:
        try:
            say(f"Sent {await funds.fund(owner, name, amount)} to {name}.")
        except OutcomeUnknown as error:
            fail(error, UNDECIDED)


@commands.command()
@blocking
async def pause(
    name: Name, key: OwnerKey = None, validator: ValidatorUrl = LOCAL_VALIDATOR
) -> None:
    """Stop an agent from paying, until you resume it."""
    from validator.owner.status import set_paused

    async with as_owner(validator, key, None) as owner:
        await set_paused(owner, name, True)
    say(f"Paused {name}. It cannot pay until you run `canton-mandate agent resume {name}`.")


@commands.command()
@blocking
async def resume(
    name: Name, key: OwnerKey = None, validator: ValidatorUrl = LOCAL_VALIDATOR
) -> None:
    """Let an agent that you have paused pay again.

    This does not end a suspension by the operator.
    """
    from validator.owner.status import EXPLANATIONS, set_paused

    async with as_owner(validator, key, None) as owner:
        report = await set_paused(owner, name, False)
    if report.status != "active":
        fail(f"your pause has ended, but {name} cannot pay. {EXPLANATIONS[report.status]}", REFUSED)
    say(f"Resumed {name}.")


@commands.command()
@blocking
async def remove(
    name: Name,
    to: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|PARTY",
            callback=discovery.party,
            help="Who receives the agent's remaining funds. By default, they go to your own"
            " enrolled party.",
        ),
    ] = None,
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")] = False,
) -> None:
    """Revoke an agent permanently, and take back its funds.

    The exit status is 0 if the agent was removed, 1 if the request was refused, 2 after an error,
    and 3 if the funds have not arrived yet.
    """
    from validator.mandates.dids import parse_party
    from validator.owner import removal
    from validator.wallet import OutcomeUnknown

    async with as_owner(validator, key, ledger) as owner:
        name = owner.home.agent(name).name
        if to:
            to = await owner.api.party_of(to) if to.startswith("did:") else to
            option("--to", parse_party, to)
        question = f"Revoke {name} for good, and send its funds to {to or 'you'}?"
        if not yes and not typer.confirm(question, err=True):
            fail("nothing was changed. `agent pause` stops an agent for a while.", REFUSED)
        try:
            say(f"Removed {name}. {await removal.remove(owner, name, to)}")
        except OutcomeUnknown as error:
            fail(error, UNDECIDED)
