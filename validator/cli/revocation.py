"""Commands that take authority away."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli import discovery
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

if TYPE_CHECKING:
    from validator.api import Revoked

commands = typer.Typer()

Subjects = Annotated[
    list[str],
    typer.Argument(
        metavar="SUBJECT...",
        help="The agents or mandates to act on. Give each as a name, a DID, a mandate's root"
        " (its hash, in hex), or the file of a mandate or a grant.",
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
            named = discovery.names().identities.get(subject)
            listed.append(parse_subject(named.identifier if named else subject))
    return listed


async def _as_operator(config: Path, subjects: list[str], *, permanent: bool) -> Revoked:
    from validator.operations import revoke

    async with opened(config, create=False) as runtime:
        return await revoke.revoke(runtime, subjects, permanent=permanent)


def report_revocation(revoked: Revoked, done: str, who: str = "the operator") -> None:
    """`done` is said only of the subjects whose payments have stopped."""
    if revoked.shadow:
        warn("no payment is stopped by this now, because the validator is in shadow mode.")
    for subject in revoked.unseen:
        what = "DID" if subject.startswith("did:") else "root, which is usual only for a cart"
        warn(
            f"no payment is stopped by this now. The validator has never met this {what}: is it"
            f" spelt right? {subject}"
        )
    for subject in revoked.subjects:
        if revoked.shadow or subject in revoked.unseen:
            say(f"Recorded against future payments: {subject}, as {who}")
        else:
            say(f"{done} {subject}, as {who}")


@commands.command()
@blocking
async def revoke(
    subjects: Subjects,
    key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            envvar="CANTON_MANDATE_KEY",
            help="Revoke as the controller (the owner), and sign with this key file.",
        ),
    ] = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    config: OptionalConfig = None,
) -> None:
    """Revoke agents or mandates permanently.

    Give --key to revoke as their controller (the owner), or --config to revoke as the operator.
    """
    listed = _read(subjects)
    if not key and not config and (home := discovery.home()) and home.key_file.exists():
        key = home.key_file
    if key:
        async with client(validator, key) as api:
            report_revocation(await api.post_revocations(listed), "Revoked", api.signer.did)
    elif config:
        report_revocation(await _as_operator(config, listed, permanent=True), "Revoked")
    else:
        fail("give --key as a controller, or --config as the operator")


@commands.command()
@blocking
async def suspend(subjects: Subjects, config: Config) -> None:
    """Reject all payments by the given agents or under the given mandates, until `resume`."""
    report_revocation(await _as_operator(config, _read(subjects), permanent=False), "Suspended")


@commands.command()
@blocking
async def resume(subjects: Subjects, config: Config) -> None:
    """End a suspension that `suspend` began."""
    from validator.operations import revoke

    async with opened(config, create=False) as runtime:
        await revoke.resume(runtime, listed := _read(subjects))
    for subject in listed:
        say(f"Resumed {subject}")
