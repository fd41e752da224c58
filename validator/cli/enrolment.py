"""Commands that take on agents."""

from typing import Annotated

import typer

from validator.cli.common import Config, connected, run, say, settings_from, warn

commands = typer.Typer()


@commands.command()
def enroll(
    did: str,
    config: Config,
    controller: Annotated[str | None, typer.Option(metavar="DID")] = None,
) -> None:
    """Bind a DID to its party and its controller."""
    from validator.certifier.enrol import Registrar

    settings = settings_from(config)

    async def work() -> None:
        async with connected(settings) as (ledger, store, resolver):
            registrar = Registrar(settings, ledger=ledger, store=store, resolver=resolver)
            enrolment = await registrar.enroll(did, controller=controller)
        say(enrolment.party)
        if not enrolment.governed:
            warn("the party is ungoverned: it can send without any mandate")

    run(work())
