"""An owner's commands for the payments that wait for approval."""

from __future__ import annotations

import json
import textwrap
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli import discovery
from validator.cli.common import (
    LOCAL_VALIDATOR,
    REFUSED,
    AsJson,
    OwnerKey,
    ValidatorUrl,
    blocking,
    fail,
    option,
    print_json,
    say,
)
from validator.cli.owners import as_owner
from validator.text import printable

if TYPE_CHECKING:
    from validator.api.approvals import ApprovalInfo
    from validator.names import Names
    from validator.owner.session import Owner

commands = typer.Typer()

Id = Annotated[
    str,
    typer.Argument(
        metavar="ID",
        help="The id of the request, as `approvals` lists it. Its first 4 characters or more"
        " are enough.",
    ),
]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")]

_REASON_COLUMNS = 72


@commands.callback(invoke_without_command=True)
@blocking
async def list_waiting(
    context: typer.Context,
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    as_json: AsJson = False,
) -> None:
    """List and answer the payments that wait for your approval."""
    if command := context.invoked_subcommand:
        sources = map(context.get_parameter_source, context.params)
        if any(source and source.name == "COMMANDLINE" for source in sources):
            fail(f"an option before `{command}` would have no effect. Put it after `{command}`.")
        return None
    from validator.owner import approvals, listed_approvals

    async with as_owner(discovery.validator_url(context, validator), key, None) as owner:
        requests, names = await approvals.waiting(owner), owner.home.names()
        listed_approvals.remember(owner.home, requests)
    if as_json:
        return print_json([_as_json(each, names) for each in requests])
    if not requests:
        return say("No payment waits for your approval.")
    for request in requests:
        _show(request, names, err=False)
        say()
    return say("Answer with `canton-mandate approvals approve ID` or `approvals decline ID`.")


@commands.command()
@blocking
async def approve(
    id: Id,
    lasting: Annotated[
        str,
        typer.Option(
            "--for",
            metavar="DURATION",
            help="How long the agent has to make the payment, from 1m to 24h.",
        ),
    ] = "1h",
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    yes: Yes = False,
) -> None:
    """Let the agent make a waiting payment once.

    The agent's other limits still apply.
    """
    from validator.mandates.times import parse_duration
    from validator.owner import approvals

    duration = option("--for", parse_duration, lasting)
    async with as_owner(validator, key, None) as owner:
        request = await _confirmed(owner, id, "Approve this payment?", yes)
        answered = await approvals.approve(owner, request.id, duration)
    if answered.state == "used":
        return say(f"You had approved {answered.short_id}, and the agent has made that payment.")
    return say(f"Approved {answered.short_id}. The agent can pay once, until {_end(answered)}.")


@commands.command()
@blocking
async def decline(
    id: Id, key: OwnerKey = None, validator: ValidatorUrl = LOCAL_VALIDATOR, yes: Yes = False
) -> None:
    """Refuse a waiting payment.

    The agent cannot ask for the same payment again for an hour.
    """
    from validator.owner import approvals

    async with as_owner(validator, key, None) as owner:
        request = await _confirmed(owner, id, "Decline this payment?", yes)
        answered = await approvals.decline(owner, request.id)
    say(f"Declined {answered.short_id}. The agent cannot ask for it before {_end(answered)}.")


async def _confirmed(owner: Owner, prefix: str, question: str, yes: bool) -> ApprovalInfo:
    from validator.owner import listed_approvals

    request = await listed_approvals.find(owner, prefix)
    _show(request, owner.home.names(), err=True)
    if not yes and not typer.confirm(question, err=True):
        fail("nothing was answered. `canton-mandate approvals` lists what still waits.", REFUSED)
    return request


def _show(request: ApprovalInfo, names: Names, *, err: bool) -> None:
    from validator.cli.words import Money

    amount = Money(request.instrument.id, request.decimals).show(request.amount)
    name, agent = _payee_name(request, names), names.of(request.agent) or request.agent
    payee = f"{name} ({request.receiver})" if name else request.receiver
    say(f"{request.short_id}  {agent} asks to pay {amount}", named=False, err=err, bold=True)
    lines = [f"to {payee}."]
    lines += ["It counts toward the budget of the agent's intent."] * bool(request.intent)
    lines += [f"The request is open until {_end(request)}."] * (request.state == "pending")
    if reason := request.reason:
        lines.append("The agent's own words, which nobody has checked:")
        lines += [f"> {part}" for part in _quoted(reason)]
    else:
        lines.append("The agent gave no reason.")
    for line in lines:
        say(f"  {line}", named=False, err=err)


def _quoted(words: str) -> list[str]:
    """Quote the agent's words in short lines.

    A long line could wrap in a terminal and look like our own output.
    """
    text = printable(json.dumps(words, ensure_ascii=False))
    # A character outside ASCII may take two columns.
    return textwrap.wrap(text, _REASON_COLUMNS if text.isascii() else _REASON_COLUMNS // 2)


def _payee_name(request: ApprovalInfo, names: Names) -> str | None:
    return names.of(request.receiver) or names.of(request.receiver_did)


def _as_json(request: ApprovalInfo, names: Names) -> dict[str, object]:
    return request.model_dump(mode="json", exclude={"intent"}) | {
        "instrument": str(request.instrument),
        "agent_name": names.of(request.agent),
        "receiver_name": _payee_name(request, names),
    }


def _end(request: ApprovalInfo) -> str:
    return f"{request.expires_at[:10]} {request.expires_at[11:16]} UTC"
