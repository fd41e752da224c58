"""Commands for receipts and their keys. None of them uses the network."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from validator.cli.common import REFUSED, UNDECIDED, AsJson, fail, print_json, reported, say

if TYPE_CHECKING:
    from validator.x402.receipts import Report

commands = typer.Typer(help="Verify receipts, and keep their keys.", no_args_is_help=True)
top_level = typer.Typer()

File = Annotated[Path, typer.Argument(metavar="FILE")]
Jwks = Annotated[Path, typer.Option(metavar="FILE", help="The facilitator's public keys.")]

_MAX_ACTION_BYTES = 1024 * 1024
_MAX_OPENING_BYTES = 16 * 1024


def read_action(file: Path) -> Any:
    """Ends the command if the file is not an action's preimage."""
    from validator.files import naming, read_bytes
    from validator.mandates import Malformed
    from validator.mandates.actions import action_ref
    from validator.mandates.canonical import MAX_DEPTH
    from validator.mandates.documents import decode_text, parse_json

    with naming(file):
        data = read_bytes(file, limit=_MAX_ACTION_BYTES)
    try:
        action_ref(preimage := parse_json(decode_text(data), max_depth=MAX_DEPTH))
    except Malformed as error:
        fail(f"{file}: {error}", REFUSED)
    return preimage


def read_jwks(file: Path) -> dict[str, Any]:
    from validator.files import naming, read_text
    from validator.x402.receipts.jwks import MAX_JWKS_BYTES, parse_jwks

    with naming(file):
        return parse_jwks(read_text(file, limit=MAX_JWKS_BYTES))


def read_receipt(file: Path, verify: Callable[[bytes], Report]) -> Report:
    """Ends the command if the receipt is invalid."""
    from validator.files import naming, read_bytes
    from validator.x402.receipts import InvalidReceipt, UnprovenReceipt
    from validator.x402.receipts.wrappings import MAX_RECEIPT_BYTES

    with naming(file):
        receipt = read_bytes(file, limit=MAX_RECEIPT_BYTES)
    try:
        return verify(receipt)
    except UnprovenReceipt as error:
        return error.report
    except InvalidReceipt as error:
        fail(f"{file} does not hold: {error}", REFUSED)


@top_level.command("action-ref")
@reported()
def print_action_ref(file: File) -> None:
    """Print the digest of an action's preimage, in hex. Exit status 1 if it is refused."""
    from validator.mandates.actions import action_ref

    say(action_ref(read_action(file)).hex())


@commands.command()
@reported()
def verify(
    file: File,
    jwks: Jwks,
    action: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The action that it must be for.")
    ] = None,
    opening: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Shows a STARK receipt's amount and payer.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Say what a receipt shows, and what it does not.

    Exit status: 0 verified, 1 invalid, 2 a file cannot be read, 3 its proof was not checked.
    """
    from validator.x402 import verify_receipt

    preimage, keys = read_action(action) if action else None, read_jwks(jwks)
    opened = _read_opening(opening) if opening else None
    report = read_receipt(
        file, lambda text: verify_receipt(text, keys, action=preimage, opening=opened)
    )
    if as_json:
        print_json(asdict(report))
    else:
        show_report(report)
    if not report.is_authentic:
        raise typer.Exit(UNDECIDED)


def _read_opening(file: Path) -> object:
    from validator.files import naming, read_text
    from validator.x402.receipts.formats import read_json
    from validator.x402.receipts.stark import Opening

    with naming(file):
        return Opening.from_json(read_json(read_text(file, limit=_MAX_OPENING_BYTES))).to_json()


@commands.command()
@reported()
def attach(file: File, proof: Annotated[Path, typer.Argument(metavar="PROOF")]) -> None:
    """Print a STARK receipt with its proof in it, so that it verifies offline."""
    from validator.files import naming, read_bytes
    from validator.x402.receipts.saving import attach_proof
    from validator.x402.receipts.wrappings import MAX_RECEIPT_BYTES

    with naming(proof):
        content = read_bytes(proof, limit=MAX_RECEIPT_BYTES)
    with naming(file):
        receipt = read_bytes(file, limit=MAX_RECEIPT_BYTES)
    with naming(f"{file} with the proof {proof}"):
        print(attach_proof(receipt, content))


def show_report(report: Report) -> None:
    verdict, colour = ("verified", "green") if report.is_authentic else ("NOT verified", "red")
    say(f"A {report.receipt_format} receipt: {verdict}", fg=colour, bold=True)
    for name, value in sorted(report.core.items()):
        say(f"  {name:<17} {value if isinstance(value, str) else json.dumps(value)}")
    for name, value in report.opened.items():
        say(f"  {name:<17} {value} (from the opening)")
    for heading, lines in ("Verified", report.verified), ("Not verified", report.not_verified):
        for line in lines:
            say(f"{heading}: {line}")


@commands.command()
@reported()
def keygen(file: File) -> None:
    """Make the facilitator's key file, for `x402.receipt_keys`."""
    from validator.x402.receipts.keys import create_keys

    create_keys(file)
    say(f"Made {file}. Back it up: old receipts verify only while their keys are in it.")


@commands.command()
@reported()
def rotate(file: File) -> None:
    """Sign with new keys from now on. The old ones stay in the JWKS, without their secrets."""
    from validator.x402.receipts.keys import rotate_keys

    say(f"Rotated. {len(rotate_keys(file).retired)} retired keys go on verifying.")


@commands.command()
@reported()
def jwks(file: File) -> None:
    """Print a key file's public keys."""
    from validator.x402.receipts.keys import read_keys

    print_json(read_keys(file).jwks)
