"""The operator's commands for a store that may be lost, or has been."""

from pathlib import Path
from typing import Annotated

import typer

from validator.cli.common import Config, blocking, opened, say

commands = typer.Typer()


@commands.command()
@blocking
async def export(config: Config) -> None:
    """Print a backup of the enrolments and revocations.

    These records exist only in the store, and cannot be rebuilt from the ledger.
    """
    from validator.operations.backups import export_records, require_current

    async with opened(config) as runtime:
        await runtime.store.run(require_current)
        print(await runtime.store.run(export_records))


@commands.command("import")
@blocking
async def import_(
    file: Annotated[Path, typer.Argument(help="A file that `export` has printed.")],
    config: Config,
    update: Annotated[
        bool,
        typer.Option(
            "--update",
            help="If an enrolment in the store differs from the one in the file, use the file's"
            " terms.",
        ),
    ] = False,
) -> None:
    """Restore enrolments and revocations from a backup that `export` printed.

    If any record cannot be imported, nothing is imported.
    """
    from validator.operations.backups import import_records, read_export, require_instruments

    records = read_export(file)
    async with opened(config) as runtime:
        require_instruments(records, runtime.settings.decimals)
        held = await runtime.store.run(lambda tx: import_records(tx, records, update=update))
    say(f"Imported {len(records.enrolments)} enrolments and {len(records.revocations)} revocations")
    if held:
        say("Repeat any that came after this export, and then run `canton-mandate confirm`.")


@commands.command()
@blocking
async def confirm(config: Config) -> None:
    """Confirm that a lost or restored store has all its enrolments and revocations again.

    After a store is lost or restored, the validator certifies nothing until you run this command.
    """
    from validator.certifier.holds import confirm_records
    from validator.operations.backups import require_used

    async with opened(config) as runtime:
        await runtime.store.run(require_used)
        if await runtime.store.run(confirm_records):
            drain = runtime.settings.certifier.drain_seconds
            say(f"Confirmed. Certifying resumes within {drain:g} s, once nothing can be in flight.")
        else:
            say("There is nothing to confirm: the certifier is not on hold.")
