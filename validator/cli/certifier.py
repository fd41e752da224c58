"""Commands that run the daemon."""

from typing import Annotated

import typer

from validator.cli.common import Config, blocking, opened, say, until_stopped

commands = typer.Typer()


@commands.command()
@blocking
async def run(
    config: Config,
    skip_missing_history: Annotated[
        bool,
        typer.Option(
            "--skip-missing-history",
            help="Go on although the ledger is pruned, reset or another one."
            " What was spent in the gap is forgotten.",
        ),
    ] = False,
) -> None:
    """Certify or reject instructions, until stopped."""
    import logging

    from resolvers.flights import together
    from validator.certifier import Certifier

    async def serve() -> None:
        async with opened(config) as runtime:
            logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
            logging.getLogger("validator").setLevel(runtime.settings.certifier.log_level.upper())
            parts = [Certifier(runtime, skip_missing_history=skip_missing_history).run()]
            if runtime.settings.api.enabled:
                from validator import web

                parts.append(web.serve(runtime))
            await together(*parts)

    await until_stopped(serve())


@commands.command()
@blocking
async def confirm(config: Config) -> None:
    """After a store was lost or restored: vouch for its enrolments and revocations."""
    from validator.certifier.effects import confirm_records

    async with opened(config) as runtime:
        if await runtime.store.run(confirm_records):
            drain = runtime.settings.certifier.drain_seconds
            say(f"Confirmed. Certifying resumes within {drain:g} s, once nothing can be in flight.")
        else:
            say("There is nothing to confirm: the certifier is not on hold.")
