"""What a command takes from the owner's folder when no flag or variable says otherwise."""

from __future__ import annotations

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from validator import home_folder

if TYPE_CHECKING:
    from validator.names import Names
    from validator.owner import Home

_OWNERS_COMMANDS = "agent", "approvals", "page"


def _reported() -> AbstractContextManager[None]:
    # This is imported late, because that module's options import this module.
    from validator.cli.common import reported

    return reported()


def home(*, running: bool = False, needed: bool = False) -> Home | None:
    """Waits while `up` is starting. With `running`, a sandbox that is stopped is an error.

    A command that would fail without the folder says `needed`, and then also waits a moment for
    an `up` that has been launched and has not made the folder yet.
    """
    with _reported():
        if not (path := home_folder.find_soon() if needed else home_folder.find()):
            return None
        home_folder.wait_while_starting(path)
        from validator.owner import Home

        if (found := Home(path)).settings().config and running:
            home_folder.require_running(path)
        return found


def names() -> Names:
    from validator.names import Names

    return found.names() if (found := home()) else Names()


def is_default(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return not source or source.name == "DEFAULT"


def validator_option(context: typer.Context, url: str) -> str:
    """A group looks later, since its options are read before it knows of a subcommand."""
    return url if hasattr(context.command, "commands") else validator_url(context, url)


def validator_url(context: typer.Context, url: str) -> str:
    is_elsewhere = "/" in (context.params.get("agent") or "")  # That folder has its own validator.
    if context.resilient_parsing or is_elsewhere or not is_default(context, "validator"):
        return url
    found = home(running=True, needed=context.find_root().invoked_subcommand in _OWNERS_COMMANDS)
    return (found.settings().validator if found else None) or url


def ledger_address() -> str | None:
    return found.settings().ledger if (found := home()) else None


def own_key(context: typer.Context, given: Path | None) -> Path | None:
    if given or context.resilient_parsing:
        return given
    if not (found := home(needed=True)) or not found.key_file.exists():
        context.fail("Missing option '--key'. Make a key with `canton-mandate key new FILE`.")
    return found.key_file


def config_file(context: typer.Context, given: Path | None) -> Path | None:
    if given or context.resilient_parsing:
        return given
    if not (found := home(needed=True)) or not (config := found.settings().config):
        context.fail("Missing option '--config'. Write one with `canton-mandate init`.")
    return found.path / config


def did_or_party(context: typer.Context, given: Any) -> Any:
    """An option's callback, which puts a name's DID in its place, or else its party."""
    return _looked_up(context, given, as_party=False)


def party(context: typer.Context, given: Any) -> Any:
    """An option's callback, which replaces a name with its party."""
    return _looked_up(context, given, as_party=True)


def _looked_up(context: typer.Context, given: Any, *, as_party: bool) -> Any:
    # Only a name lacks a colon. Returning early spares every other value the slow imports.
    if context.resilient_parsing or not given or ":" in given:
        return given
    from validator.names import is_name

    with _reported():
        # Only an unknown name is worth waiting for a sandbox that may be starting.
        if not is_name(given) or not home(needed=given not in names().identities):
            return given
        identity = names().get(given)
    return (identity.party if as_party else None) or identity.identifier


def complete_name(incomplete: str) -> list[str]:
    return [each for each in names().identities if each.startswith(incomplete)]


def with_names(line: str) -> str:
    """Add the user's names to a line, unless scripts read the line or it is a command to copy."""
    words = line.split()
    if all(":" in each for each in words) or words[0] == "canton-mandate":
        return line
    if "did:" not in line and "::" not in line:
        return line
    try:
        path = home_folder.find()
        if not path:
            return line
        from validator.owner import Home

        return Home(path).names().annotate(line)
    except (OSError, ValueError):  # The line being printed may be the report of this same error.
        return line
