"""The command that serves a language model's tools."""

import os
from pathlib import Path
from typing import Annotated

import typer

from validator.cli.common import (
    LOCAL_VALIDATOR,
    InstrumentName,
    KeyPath,
    LedgerAddress,
    ValidatorUrl,
    blocking,
    client,
    connection,
    fail,
    option,
    say,
    validated,
    warn,
)

commands = typer.Typer()

_TOKEN = "CANTON_MANDATE_MCP_TOKEN"


def _default_state_dir() -> Path | None:
    """A server in a container with nowhere to write still runs, and says what it cannot do."""
    try:
        home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        (folder := Path(home, "canton-mandate")).mkdir(0o700, parents=True, exist_ok=True)
        folder.touch()
    except (OSError, RuntimeError) as error:
        warn(
            f"a call without an idempotency key cannot be resumed after a restart: {error}."
            " Give --state-dir a folder that can be written."
        )
        return None
    return folder


@commands.command()
@blocking
async def mcp(
    key: KeyPath,
    grant: Annotated[Path, typer.Option(metavar="FILE", help="All that the model may spend.")],
    mandate: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A delegation or an intent. Repeatable."),
    ] = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="A host that it may fetch from. Repeatable."),
    ] = None,
    ca_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", exists=True, help="Trusted for them, not the public roots."),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help=f"Serve HTTP on loopback, with the token in {_TOKEN}."),
    ] = None,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    state_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="Where calls and payments are remembered. Default: ~/.local/state/canton-mandate.",
        ),
    ] = None,
    allow_unsigned: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="As --allow, for one that does not sign its challenges."),
    ] = None,
) -> None:
    """Let a language model pay, within one grant: an MCP server, by default over stdio."""
    import socket
    from urllib.parse import urlsplit

    import mcp  # noqa: F401  First, so that the extra which an error names has all the rest.

    from resolvers.settings import Trust
    from validator.cli.mandate_files import read_grant, read_mandate
    from validator.mcp import Tools, serve_http, serve_stdio
    from validator.mcp.fetching import origin_of

    origins, token = (
        [option("--allow", origin_of, each) for each in allow or ()],
        os.getenv(_TOKEN, ""),
    )
    unsigned = [option("--allow-unsigned", origin_of, each) for each in allow_unsigned or ()]
    if any(urlsplit(each).path.strip("/") for each in [*(allow or ()), *(allow_unsigned or ())]):
        fail("--allow: a whole host is allowed or none of it, so leave the path out")
    if port and len(token) < 32:
        fail(f"--port needs a bearer token of at least 32 characters in {_TOKEN}")
    if ca_file:
        validated(Trust, ca_file=ca_file)
    async with client(validator, key) as api, connection(ledger) as participant:
        under, authority = read_mandate(api.signer.did, mandate or []), read_grant(grant)
        wallet = await api.wallet(participant, instrument)
        if (await api.agent()).enrolment.controller and not under.delegation:
            fail("--mandate: an agent with a controller needs its delegation as well as a grant")
        folder = state_dir or _default_state_dir()
        async with Tools(
            api, wallet, under, authority, origins, ca_file, folder, unsigned
        ) as tools:
            if port:
                listener = socket.create_server(("127.0.0.1", port))
                say(f"Serving MCP at http://127.0.0.1:{port}/mcp", err=True)
                await serve_http(tools, listener, token)
            else:
                await serve_stdio(tools)
