"""Commands that run the daemon."""

from typing import Annotated

import typer

from validator.cli.common import GivenConfig, blocking, opened, until_stopped

commands = typer.Typer()


@commands.command()
@blocking
async def run(
    config: GivenConfig,
    skip_missing_history: Annotated[
        bool,
        typer.Option(
            "--skip-missing-history",
            help="Start even though the ledger has been pruned, reset or replaced since the last"
            " run. Whatever was spent in the missing history is not counted against any"
            " limit.",
        ),
    ] = False,
    restored: Annotated[
        bool,
        typer.Option(
            "--restored",
            help="Declare that the store was restored from a snapshot. The validator then"
            " certifies nothing until you run `confirm`.",
        ),
    ] = False,
) -> None:
    """Run the validator, which certifies or rejects each payment, until you stop it."""
    from functools import partial

    from resolvers.concurrency import together
    from validator.certifier import Certifier
    from validator.certifier.replicas import note_settings
    from validator.cli.logs import start_logging
    from validator.runtime.runtime import ease_garbage_collection
    from validator.store.position import Hold

    async def serve() -> None:
        async with opened(config) as runtime:
            start_logging(
                runtime.settings.certifier.log_level, runtime.settings.certifier.log_format
            )
            await runtime.store.run(partial(note_settings, runtime.settings))
            if restored:
                await runtime.store.run(lambda tx: setattr(tx.position, "hold", Hold.UNCONFIRMED))
            parts = [Certifier(runtime, skip_missing_history=skip_missing_history).run()]
            if runtime.settings.api.enabled:
                from validator import web

                parts.append(web.serve(runtime))
            else:
                from validator.webhooks.sender import Sender

                parts.append(Sender(runtime).run())
            ease_garbage_collection()
            await together(*parts)

    await until_stopped(serve())
