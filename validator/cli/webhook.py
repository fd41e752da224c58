"""An owner's commands for the URLs to which the validator sends events."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli.common import (
    LOCAL_VALIDATOR,
    REFUSED,
    AsJson,
    OwnerKey,
    ValidatorUrl,
    blocking,
    client,
    fail,
    print_json,
    say,
    validated,
)

if TYPE_CHECKING:
    from pathlib import Path

    from validator.wallet import ValidatorClient

commands = typer.Typer(
    help="Have the validator send events about your agents to a URL.", no_args_is_help=True
)

Which = Annotated[
    str,
    typer.Argument(
        metavar="ID|URL", help="The id or the URL of the endpoint, as `webhook list` shows it."
    ),
]


def _connect(validator: str, key: Path | None) -> ValidatorClient:
    """With --key, a controller needs no owner's folder."""
    from validator.owner import Home

    return client(validator, key or Home.find().key_file)


async def _request_for(api: ValidatorClient, which: str) -> bytes:
    from validator.api.webhooks import EndpointId, EndpointList

    endpoints = (await api.call(EndpointList, "/v1/webhooks")).endpoints
    if not (found := [each for each in endpoints if which in (each.id, each.url)]):
        fail("you have no such endpoint. `canton-mandate webhook list` shows yours.", REFUSED)
    return EndpointId(id=found[0].id).model_dump_json().encode()


@commands.command()
@blocking
async def add(
    url: Annotated[
        str, typer.Argument(metavar="URL", help="The URL to which the validator posts events.")
    ],
    event: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TYPE",
            help="An event to send: approval.wanted, payment.refused, budget.nearly_used or"
            " mandate.ending. Repeat the option for each event. By default, all of them are"
            " sent.",
        ),
    ] = None,
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    as_json: AsJson = False,
) -> None:
    """Send events about your agents to a URL.

    The command prints the secret with which the receiver verifies each message. The secret is shown
    only once.
    """
    from validator.api.webhooks import AddedEndpoint, EventType, NewEndpoint

    if unknown := set(event or ()) - set(EventType):
        fail(f"--event: there is no event {min(unknown)}. Use one of {', '.join(EventType)}.")
    if not url.isascii() or " " in url:
        fail("the URL has a space or a character outside ASCII. Write it with % escapes.")
    new = validated(NewEndpoint, url=url, events=event or list(EventType))
    async with _connect(validator, key) as api:
        added = await api.call(AddedEndpoint, "/v1/webhooks", new.model_dump_json().encode())
    if as_json:
        return print_json(added.model_dump(mode="json"))
    say(f"Added {added.id}. Try it with `canton-mandate webhook test {added.id}`.", err=True)
    say("Give this secret to the receiver now, because it is not shown again:", err=True)
    return say(added.secret, named=False)


@commands.command("list")
@blocking
async def list_endpoints(
    key: OwnerKey = None, validator: ValidatorUrl = LOCAL_VALIDATOR, as_json: AsJson = False
) -> None:
    """List your endpoints and their latest deliveries."""
    from validator.api.webhooks import EndpointList

    async with _connect(validator, key) as api:
        endpoints = (await api.call(EndpointList, "/v1/webhooks")).endpoints
    if as_json:
        print_json([each.model_dump(mode="json") for each in endpoints])
        return
    if not endpoints:
        say("You have no endpoints yet. Add one with `canton-mandate webhook add URL`.")
    for each in endpoints:
        say(f"{each.id}  {each.url}", named=False, bold=True)
        say(f"  Events: {', '.join(each.events)}")
        if last := each.last_attempt:
            when, how = last.at[:19].replace("T", " "), "delivered" if last.delivered else "failed"
            say(f"  Last attempt: {how} at {when} UTC ({last.outcome})")
        else:
            say("  Last attempt: none yet")
        if each.waiting or each.dropped:
            say(f"  Messages: {each.waiting} waiting, {each.dropped} dropped")
        if each.disabled:
            say("  It is disabled, since it answered 410. A `webhook test` that passes enables it.")


@commands.command()
@blocking
async def remove(
    which: Which, key: OwnerKey = None, validator: ValidatorUrl = LOCAL_VALIDATOR
) -> None:
    """Stop sending events to an endpoint.

    Any messages that still wait for the endpoint are discarded.
    """
    from validator.api.webhooks import EndpointList

    async with _connect(validator, key) as api:
        await api.call(EndpointList, "/v1/webhooks/remove", await _request_for(api, which))
    say(f"Removed {which}.", named=False)


@commands.command()
@blocking
async def test(
    which: Which, key: OwnerKey = None, validator: ValidatorUrl = LOCAL_VALIDATOR
) -> None:
    """Send a signed test message, and show the result."""
    from validator.api.webhooks import EndpointInfo

    async with _connect(validator, key) as api:
        tested = await api.call(EndpointInfo, "/v1/webhooks/test", await _request_for(api, which))
    outcome = tested.last_attempt.outcome if tested.last_attempt else "no attempt was made"
    if not tested.last_attempt or not tested.last_attempt.delivered:
        fail(f"it was not delivered: {outcome}. Check the receiver, and test again.", REFUSED)
    say(f"Delivered: {outcome}.")
