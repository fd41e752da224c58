"""The command that runs everything that is needed for trying things out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from validator import home_folder
from validator.cli.common import blocking, reported, say, until_stopped, warn

if TYPE_CHECKING:
    from validator.runtime import Settings
    from validator.sandbox.up import Sandbox

commands = typer.Typer()

_LOG = "validator.log"
_MAX_LOG_BYTES = 10 * 1024 * 1024


@commands.command()
def up() -> None:
    """Start a sandbox with a simulated ledger, a validator, a funded owner and a paid API.

    The sandbox runs until you stop it, and its money is not real. Everything is kept in the folder
    .canton-mandate, or in the folder that CANTON_MANDATE_HOME names, and the other commands find it
    there. To start afresh, stop this command and delete that folder.
    """
    # The lock comes before every slow import, so that a command launched after this one waits.
    with reported(), home_folder.running(folder := home_folder.create()) as mark_ready:
        _run(folder, mark_ready)


@blocking
async def _run(folder: Path, mark_ready: Callable[[], None]) -> None:
    async def serve() -> None:
        import asyncio

        from validator.owner import Home
        from validator.sandbox.up import open_sandbox

        start_log = partial(_start_log, folder / _LOG)
        async with open_sandbox(Home(folder), start_log=start_log) as sandbox:
            _welcome(sandbox)
            mark_ready()
            # Shielded, so that on Ctrl-C the validator stops after the shop and the page.
            await asyncio.shield(sandbox.daemon)

    await until_stopped(serve())
    say("The sandbox has stopped. `canton-mandate up` starts it again, with everything kept.")


def _start_log(path: Path, settings: Settings) -> None:
    import logging
    from logging.handlers import RotatingFileHandler

    from validator.cli.logs import start_logging

    start_logging(settings.certifier.log_level, settings.certifier.log_format)
    file = RotatingFileHandler(path, maxBytes=_MAX_LOG_BYTES, backupCount=1, encoding="utf-8")
    file.setFormatter(logging.root.handlers[0].formatter)
    logging.root.handlers = [file]


def _welcome(sandbox: Sandbox) -> None:
    home, api = sandbox.owner.home, sandbox.owner.validator
    token = sandbox.runtime.settings.api.operator_token
    for notice in sandbox.notices:
        warn(notice)
    say("The sandbox is running. Its ledger is simulated, and its money is not real.", bold=True)
    say()
    for label, value in (
        ("Owner's page", sandbox.page_url),
        ("Operator's console", f"{api}/console/"),
        ("  its token", token.get_secret_value() if token else "none is set, so it is closed"),
        ("Shop", sandbox.shop_url),
        ("Validator's API", api),
        ("Log", home.path / _LOG),
    ):
        say(f"  {label:<20}{value}")
    say()
    if home.agents():
        say("Leave this running. In another terminal, in this folder, see your agents:")
        say("  canton-mandate agent list", bold=True)
    else:
        say("Leave this running. In another terminal, in this folder, give an agent a budget:")
        say(
            "  canton-mandate agent add researcher --per-payment 5 --daily 20 --for 7d --fund 50",
            bold=True,
        )
    say("Ctrl-C stops the sandbox, and everything is kept for the next start.")
