"""Commands that run the daemon."""

from typing import Annotated

import typer

from validator.cli import common
from validator.cli.common import Config, connected, reported, say, settings_from, until_stopped

commands = typer.Typer()


@commands.command()
def run(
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

    async def serve() -> None:
        import logging

        from validator.certifier import Certifier

        settings = settings_from(config)
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
        logging.getLogger("validator").setLevel(settings.certifier.log_level.upper())
        async with connected(settings) as (ledger, store, resolver):
            await Certifier(
                settings,
                ledger=ledger,
                store=store,
                resolver=resolver,
                skip_missing_history=skip_missing_history,
            ).run()

    common.run(until_stopped(serve()))


@commands.command()
def confirm(config: Config) -> None:
    """After a store was lost or restored: vouch for its enrolments and revocations."""
    from validator.store import Store
    from validator.store.position import Hold

    settings = settings_from(config)
    with reported(), Store(settings.store.url) as store, store.transaction() as tx:
        if held := tx.position.hold:
            tx.position.hold = Hold.DRAINING
    if held:
        drain = settings.certifier.drain_seconds
        say(f"Confirmed. Certifying resumes within {drain:g} s, once nothing can be in flight.")
    else:
        say("There is nothing to confirm: the certifier is not on hold.")
