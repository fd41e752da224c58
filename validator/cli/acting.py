"""Acting as an agent that `agent add` has made."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from validator import home_folder
from validator.cli import discovery
from validator.cli.common import fail

if TYPE_CHECKING:
    from validator.names import Names
    from validator.owner import AgentFolder, Home

ActingAgent = Annotated[
    str | None,
    typer.Option(
        metavar="NAME|FOLDER",
        autocompletion=discovery.complete_name,
        help="Act as this agent from `agent add`, with its key and its limits. Give the"
        " agent's name or the path of its folder.",
    ),
]


class Acting(NamedTuple):
    folder: AgentFolder
    home: Home | None
    """Absent if the agent's folder has been copied away from its owner's."""
    validator: str

    def ledger(self) -> str | None:
        is_given = "CANTON_MANDATE_LEDGER__ADDRESS" in os.environ
        return self.home.settings().ledger if self.home and not is_given else None

    def names(self) -> Names:
        from validator.names import Names

        return self.home.names() if self.home else Names()


def acting_as(context: typer.Context, agent: str, validator: str, *replaced: str) -> Acting:
    """`replaced` are the options whose place the agent's folder takes."""
    from validator.owner import AgentFolder, Home

    for name in replaced:
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
            fail(f"the agent has its own --{name}. Leave out either that or --agent.")
    home: Home | None
    if "/" not in agent:
        home_folder.find_soon()
        folder = (home := Home.find()).agent(agent)
    else:
        folder = AgentFolder(Path(agent).absolute())
        above = Home(folder.path.parent.parent)
        home = above if above.names_file.exists() else None
    record = folder.record()
    if discovery.is_default(context, "validator"):
        if home and home.settings().config:
            home_folder.require_running(home.path)
        validator = (home.settings().validator if home else None) or record.validator
    return Acting(folder, home, validator)
