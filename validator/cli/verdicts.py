"""The operator's view of stored verdicts."""

import json
from typing import Annotated

import typer

from validator.cli.common import Archives, AsJson, Config, blocking, opened, say

commands = typer.Typer()


@commands.command()
@blocking
async def refusals(
    config: Config,
    count: Annotated[
        int, typer.Option(min=1, max=10_000, help="How many of the latest rejections to list.")
    ] = 50,
    as_json: AsJson = False,
) -> None:
    """List the latest rejected payments.

    The list includes payments that failed a check but were let through in shadow mode.
    """
    from validator.mandates import Timestamp

    async with opened(config) as runtime:
        verdicts = await runtime.store.read(lambda tx: tx.verdicts.latest_refusals(count))
    for each in verdicts:
        time, fate = Timestamp.at(each.judged_at).text, "let through" if each.shadow else "rejected"
        if as_json:
            print(
                json.dumps(
                    {
                        "id": each.instruction,
                        "time": time,
                        "reason": each.reason,
                        "shadow": each.shadow,
                    }
                )
            )
        else:
            say(f"{time}  {fate:<12}{each.reason:<27}{each.instruction}")


@commands.command()
@blocking
async def case(
    id: Annotated[
        str, typer.Argument(help="The verdict's hash, or any id that `explain` accepts.")
    ],
    config: Config,
    archive: Archives = None,
) -> None:
    """Print a stored verdict with its evidence, as a file that `check` can judge again."""
    from validator.operations import reports

    async with opened(config) as runtime:
        print(await reports.case(runtime, id, archive or ()), end="")
