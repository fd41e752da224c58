"""Commands for the names that stand for DIDs and parties."""

from typing import Annotated

import typer

from validator.cli.common import REFUSED, blocking, fail, say

commands = typer.Typer(help="Give your own names to DIDs and parties.", no_args_is_help=True)

Name = Annotated[
    str, typer.Argument(metavar="NAME", help="The short name that stands for the DID or the party.")
]


@commands.command()
@blocking
async def add(
    name: Name,
    identifier: Annotated[
        str,
        typer.Argument(metavar="DID|PARTY", help="The DID or the party that the name stands for."),
    ],
) -> None:
    """Give a name to a DID or a party.

    You can then use the name in the commands that you run from this folder.
    """
    from validator import home_folder
    from validator.mandates.dids import parse_did, parse_party
    from validator.names import Identity, parse_name
    from validator.owner import Home

    parse_name(name)
    if identifier.startswith("did:"):
        identity = Identity(did=parse_did(identifier))
    else:
        identity = Identity(party=parse_party(identifier))
    home = Home(home_folder.find() or home_folder.create())
    async with home.locked():
        (names := home.names()).add(name, identity)
        names.write(home.names_file)
    say(f"Added the name {name}.")


@commands.command("list")
@blocking
async def list_names() -> None:
    """Show each name with what it stands for."""
    from validator.cli import discovery

    for name, identity in sorted((identities := discovery.names().identities).items()):
        say(f"{name:<20} {identity.identifier}", named=False)
    if not identities:
        say("You have no names yet. Add one with `canton-mandate name add`.")


@commands.command()
@blocking
async def remove(name: Name) -> None:
    """Remove a name.

    No budget changes, because budgets list parties and not names.
    """
    from validator.owner import Home

    async with (home := Home.find()).locked():
        (names := home.names()).get(name)
        if home.folder_for(name).exists:
            fail(f"{name} is an agent. Remove it with `canton-mandate agent remove`.", REFUSED)
        del names.identities[name]
        names.write(home.names_file)
    say(f"Removed the name {name}.")
