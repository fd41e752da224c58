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

commands = typer.Typer(
    help="Verify payment receipts, and manage the keys that sign them.", no_args_is_help=True
)
top_level = typer.Typer()

File = Annotated[Path, typer.Argument(metavar="FILE", help="The receipt's file.")]
KeyFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="The file of the keys that sign receipts.")
]
ActionFile = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="The JSON file that describes the action (its preimage)."),
]
Jwks = Annotated[
    Path,
    typer.Option(
        metavar="FILE",
        help="The JWKS file with the public keys of the facilitator, which is the service"
        " that signed the receipt.",
    ),
]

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
        fail(f"{file} is not a valid receipt: {error}", REFUSED)


@top_level.command("action-ref")
@reported()
def print_action_ref(file: ActionFile) -> None:
    """Print the digest by which a receipt refers to an action, in hex.

    The exit status is 1 if the file does not describe a valid action.
    """
    from validator.mandates.actions import action_ref

    say(action_ref(read_action(file)).hex())


@commands.command()
@reported()
def verify(
    file: File,
    jwks: Jwks,
    action: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also check that the receipt is for the action that this JSON file describes.",
        ),
    ] = None,
    opening: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The file of a STARK receipt's opening, which reveals the amount and the payer"
            " that the receipt hides.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Verify a receipt, and say what it does and does not prove.

    The exit status is 0 if the receipt is verified, 1 if it is invalid, 2 if a file cannot be read,
    and 3 if its proof was not checked.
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
def attach(
    file: File,
    proof: Annotated[
        Path, typer.Argument(metavar="PROOF", help="The file that holds the receipt's STARK proof.")
    ],
) -> None:
    """Print a STARK receipt with its proof included.

    The result can be verified offline.
    """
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
def keygen(file: KeyFile) -> None:
    """Create the file of keys that sign receipts.

    Give the file's path in the setting `x402.receipt_keys`.
    """
    from validator.x402.receipts.keys import create_keys

    create_keys(file)
    say(f"Made {file}. Back it up: old receipts verify only while their keys are in it.")


@commands.command()
@reported()
def rotate(file: KeyFile) -> None:
    """Replace the keys that sign receipts.

    The old private keys are removed. Their public keys stay in the JWKS, so that old receipts still
    verify.
    """
    from validator.x402.receipts.keys import rotate_keys

    say(f"Rotated. {len(rotate_keys(file).retired)} retired keys go on verifying.")


@commands.command()
@reported()
def jwks(file: KeyFile) -> None:
    """Print the public keys of a key file, as a JWKS."""
    from validator.x402.receipts.keys import read_keys

    print_json(read_keys(file).jwks)
