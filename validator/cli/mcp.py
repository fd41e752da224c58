"""The command that serves a language model's tools."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli.acting import Acting, ActingAgent, acting_as
from validator.cli.common import (
    LOCAL_VALIDATOR,
    InstrumentName,
    LedgerAddress,
    OwnerKey,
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

if TYPE_CHECKING:
    from validator.mcp.authority import Authority

commands = typer.Typer()

_TOKEN = "CANTON_MANDATE_MCP_TOKEN"


def _default_state_dir() -> Path | None:
    """Return the default folder, or warn and return `None` if it cannot be written."""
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


def _authority_of(acting: Acting, origins: list[str], unsigned: list[str]) -> Authority:
    from validator.mandates.grants import MERCHANT_URN
    from validator.mcp.authority import Authority

    record, grant = acting.folder.record(), acting.folder.grant()
    listed = set(grant.leaf.allowed_merchants)
    payees = {
        name: identity
        for name, identity in acting.names().identities.items()
        if listed & {identity.party, MERCHANT_URN + name}
    }
    hosts = [*record.allow, *origins], [*record.allow_unsigned, *unsigned]
    return Authority(acting.folder.mandate(), grant, *hosts, payees)


@commands.command()
@blocking
async def mcp(
    context: typer.Context,
    agent: ActingAgent = None,
    key: OwnerKey = None,
    grant: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The file of the grant that limits what the model may spend."
        ),
    ] = None,
    mandate: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="The file of a delegation or an intent to pay under. Repeat the option for each"
            " file.",
        ),
    ] = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL",
            help="A host from which the model may fetch paid resources. Repeat the option for"
            " each host.",
        ),
    ] = None,
    ca_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            exists=True,
            help="Trust the certificate authorities in this file for the allowed hosts, instead"
            " of the public ones.",
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=65535,
            help="Serve HTTP on this port of 127.0.0.1 instead of using stdio. Clients must send"
            f" the bearer token that you set in {_TOKEN}.",
        ),
    ] = None,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    state_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="The folder in which calls and payments are recorded, so that they can be"
            " resumed after a restart. The default is `state` in the folder of --agent, or"
            " else ~/.local/state/canton-mandate.",
        ),
    ] = None,
    allow_unsigned: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL",
            help="Allow a host as --allow does, even though the host does not sign its prices.",
        ),
    ] = None,
) -> None:
    """Run an MCP server that lets a language model pay within an agent's limits.

    The server uses stdio unless you give --port. Give either --agent, or --key with --grant and
    --mandate.
    """
    import socket

    import mcp  # noqa: F401  First, so that the extra which an error names has all the rest.

    from resolvers.settings import Trust
    from validator.cli.mandate_files import read_grant, read_mandate
    from validator.ledger.http import origin_of
    from validator.mcp import Tools, serve_http, serve_stdio
    from validator.mcp.authority import Authority

    host, token = partial(origin_of, whole_host=True), os.getenv(_TOKEN, "")
    origins = [option("--allow", host, each) for each in allow or ()]
    unsigned = [option("--allow-unsigned", host, each) for each in allow_unsigned or ()]
    if port and len(token) < 32:
        fail(f"--port needs a bearer token of at least 32 characters in {_TOKEN}")
    if ca_file:
        validated(Trust, ca_file=ca_file)
    acting = acting_as(context, agent, validator, "key", "grant", "mandate") if agent else None
    if acting:
        key, grant, validator = acting.folder.key_file, acting.folder.grant_file, acting.validator
        state_dir = state_dir or acting.folder.path / "state"
        ledger = ledger or acting.ledger()
    if not key or not grant:
        fail("the server needs an agent. Give --agent NAME, or else both --key and --grant.")
    async with client(validator, key) as api, connection(ledger) as participant:
        reload = partial(_authority_of, acting, origins, unsigned) if acting else None
        if reload:
            first = reload()
        else:
            under = read_mandate(api.signer.did, mandate or [])
            first = Authority(under, read_grant(grant), origins, unsigned)
        wallet = await api.wallet(participant, instrument)
        if (await api.agent()).enrolment.controller and not first.mandate.delegation:
            fail("--mandate: an agent with a controller needs its delegation as well as a grant")
        async with Tools(
            api,
            wallet,
            first.mandate,
            first.grant,
            first.origins,
            ca_file,
            state_dir or _default_state_dir(),
            first.unsigned_origins,
            reload=reload,
        ) as tools:
            if port:
                listener = socket.create_server(("127.0.0.1", port))
                say(f"Serving MCP at http://127.0.0.1:{port}/mcp", err=True)
                await serve_http(tools, listener, token)
            else:
                await serve_stdio(tools)
