"""The command that serves an owner's page."""

from typing import Annotated

import typer

from validator.cli.common import (
    LOCAL_VALIDATOR,
    LedgerAddress,
    OwnerKey,
    ValidatorUrl,
    blocking,
    say,
    until_stopped,
)
from validator.cli.owners import as_owner

commands = typer.Typer()


@commands.command()
@blocking
async def page(
    port: Annotated[
        int,
        typer.Option(
            metavar="NUMBER",
            min=0,
            max=65535,
            show_default=False,
            help="The port of 127.0.0.1 on which to serve the page. By default, a free port is"
            " chosen.",
        ),
    ] = 0,
    key: OwnerKey = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
) -> None:
    """Serve a web page on which you watch your agents, approve payments and set budgets.

    The command prints the page's address, and runs until you stop it. The address is different each
    time.
    """
    import asyncio

    from validator.owner.page import serve_page

    async def serve(url: str) -> None:
        say("Open this address. Whoever has it can act as you, so show it to no agent.", err=True)
        print(url, flush=True)
        await asyncio.Event().wait()

    async with as_owner(validator, key, ledger) as owner, serve_page(owner, port) as url:
        await until_stopped(serve(url))
