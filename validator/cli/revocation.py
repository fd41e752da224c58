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
    typer.Argument(
        metavar="SUBJECT...", help="A DID, a root in hex, or a mandate's or a grant's file."
    ),
]


def _read(subjects: list[str]) -> list[str]:
    from validator.cli.mandate_files import read_subjects
    from validator.mandates.dids import parse_subject

    listed = []
    for subject in subjects:
        if not subject.startswith("did:") and Path(subject).is_file():
            listed += read_subjects(Path(subject))
        else:
            listed.append(parse_subject(subject))
    return listed


async def _as_operator(config: Path, subjects: list[str], *, permanent: bool) -> list[str]:
    from validator.certifier import revoke

    async with opened(config) as runtime:
        return (await revoke.revoke(runtime, subjects, permanent=permanent)).unseen


def _report(done: str, subjects: list[str], unseen: list[str], who: str = "the operator") -> None:
    for subject in subjects:
        say(f"{done} {subject}, as {who}")
    for subject in unseen:
        what = "DID" if subject.startswith("did:") else "root, which is usual only for a cart"
        warn(f"{subject}: the validator has never met this {what}: is it spelt right?")


@commands.command()
@blocking
async def revoke(
    subjects: Subjects,
    key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", envvar="CANTON_MANDATE_KEY", help="As a controller: your key file."
        ),
    ] = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    config: OptionalConfig = None,
) -> None:
    """Revoke agents or mandates for good: with --key as their controller, else as the operator."""
    listed = _read(subjects)
    if key:
        async with client(validator, key) as api:
            _report("Revoked", listed, await api.revoke(listed), api.signer.did)
    elif config:
        _report("Revoked", listed, await _as_operator(config, listed, permanent=True))
    else:
        fail("give --key as a controller, or --config as the operator")


@commands.command()
@blocking
async def suspend(subjects: Subjects, config: Config) -> None:
    """As the operator, refuse everything under agents or mandates until they are resumed."""
    listed = _read(subjects)
    _report("Suspended", listed, await _as_operator(config, listed, permanent=False))


@commands.command()
@blocking
async def resume(subjects: Subjects, config: Config) -> None:
    """As the operator, end a suspension."""
    from validator.certifier import revoke

    async with opened(config) as runtime:
        await revoke.resume(runtime, listed := _read(subjects))
    for subject in listed:
        say(f"Resumed {subject}")
