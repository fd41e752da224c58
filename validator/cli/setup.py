"""Commands for setting a validator up."""

import json
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from validator.cli import discovery
from validator.cli.common import REFUSED, Config, GivenConfig, blocking, fail, say, validated

commands = typer.Typer()


@commands.command()
@blocking
async def init(
    admin: Annotated[
        str,
        typer.Option(
            metavar="PARTY",
            callback=discovery.party,
            help="The party that administers the instrument (the token that agents pay with).",
        ),
    ],
    instrument: Annotated[
        str, typer.Option(metavar="ID", help="The id of the instrument, as its admin names it.")
    ],
    chain: Annotated[
        str,
        typer.Option(
            metavar="ID",
            help="The name by which mandates refer to this network, such as canton:devnet.",
        ),
    ],
    decimals: Annotated[
        int, typer.Option(help="The number of decimal places that the instrument has.")
    ] = 10,
    ledger: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="The address of your participant's Ledger API.")
    ] = "127.0.0.1:6865",
    reference_token: Annotated[
        bool,
        typer.Option(
            "--reference-token",
            help="Declare that the instrument uses the reference token, the Daml token that"
            " comes with this project.",
        ),
    ] = False,
    config: GivenConfig = Path("validator.toml"),
) -> None:
    """Write a settings file for a validator, with comments that explain it.

    An existing file is never replaced.
    """
    import tomllib

    from validator.runtime import Settings

    values = {"address": ledger, "chain": chain, "admin": admin, "instrument": instrument}
    written = {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
    template = Template(Path(__file__).with_name("template.toml").read_text())
    text = template.substitute(
        written, decimals=decimals, reference_token=json.dumps(reference_token)
    )
    validated(Settings, **tomllib.loads(text))
    if config.exists():
        fail(f"{config} exists", REFUSED)
    config.write_text(text, encoding="utf-8")
    say(f"Wrote {config}. Check it with: canton-mandate doctor --config {config}")


@commands.command()
@blocking
async def doctor(config: Config) -> None:
    """Check everything that the validator needs, and say how to fix what fails."""
    from validator.operations.doctor import examine
    from validator.runtime import load_settings

    settings, failed = load_settings(config), False
    async for finding in examine(settings):
        mark, colour = ("FAIL", "red") if finding.fix else ("ok", None)
        mark, colour = ("note", "yellow") if finding.is_doubtful else (mark, colour)
        say(f"{mark:<6}{finding.subject:<14}{finding.detail}", fg=colour)
        if finding.fix:
            failed = True
            say(f"{'':<20}{finding.fix}", bold=True)
    if settings.mode == "shadow" or settings.registry.profile == "cip":
        say("note  in shadow mode or the cip profile, an agent can pass its limits", fg="yellow")
    raise typer.Exit(REFUSED if failed else 0)
