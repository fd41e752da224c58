"""Commands that take authority away."""

from pathlib import Path
from typing import Annotated

import typer

from validator.cli.common import (
    LOCAL_VALIDATOR,
    Config,
    OptionalConfig,
    ValidatorUrl,
    blocking,
    client,
    fail,
    opened,
    say,
    warn,
)

commands = typer.Typer()

Subjects = Annotated[
    list[str],
    typer.Argument(metavar="SUBJECT...", help="A DID, a root in hex, or a mandate's file."),
]


def _read(subjects: list[str]) -> list[str]:
    from validator.cli.mandate_files import read_bundle
    from validator.mandates.dids import parse_subject

    listed = []
    for subject in subjects:
        if not subject.startswith("did:") and Path(subject).is_file():
            listed += [body.root.hex() for body in read_bundle(Path(subject)).bodies()]
        else:
            listed.append(parse_subject(subject))
    return listed


async def _as_operator(config: Path, subjects: list[str], *, permanent: bool) -> None:
    from validator.certifier import revoke
    from validator.certifier.standing import is_unheard_of

    async with opened(config) as runtime:
        await revoke.revoke(runtime.store, subjects, permanent=permanent)
        unheard_of = await runtime.store.run(
            lambda tx: [each for each in subjects if is_unheard_of(tx, each, runtime.settings)]
        )
    for did in unheard_of:
        warn(f"{did} is not enrolled, nor a controller or a trusted issuer: is it spelt right?")


@commands.command()
@blocking
async def revoke(
    subjects: Subjects,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="As a controller: your key file.")
    ] = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    config: OptionalConfig = None,
) -> None:
    """Revoke agents or mandates for good: with --key as their controller, else as the operator."""
    listed = _read(subjects)
    if key:
        async with client(validator, key) as api:
            await api.revoke(listed)
    elif config:
        await _as_operator(config, listed, permanent=True)
    else:
        fail("give --key as a controller, or --config as the operator")
    for subject in listed:
        say(f"Revoked {subject}")


@commands.command()
@blocking
async def suspend(subjects: Subjects, config: Config) -> None:
    """As the operator, refuse everything under agents or mandates until they are resumed."""
    await _as_operator(config, listed := _read(subjects), permanent=False)
    for subject in listed:
        say(f"Suspended {subject}")


@commands.command()
@blocking
async def resume(subjects: Subjects, config: Config) -> None:
    """As the operator, end a suspension."""
    from validator.certifier import revoke

    async with opened(config) as runtime:
        await revoke.resume(runtime.store, listed := _read(subjects))
    for subject in listed:
        say(f"Resumed {subject}")
