"""The command that judges cases offline."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli.advice import with_advice
from validator.cli.common import BROKEN, REFUSED, AsJson, say

if TYPE_CHECKING:
    from validator.rules import Verdict

commands = typer.Typer()

_NO_CASE = "Give a file that `canton-mandate case` has printed, or correct this one."


@commands.command()
def check(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="The case files to judge, such as those that `case` prints."
        ),
    ],
    as_json: AsJson = False,
) -> None:
    """Judge case files offline, and show the result of each check.

    A case is a JSON file that holds a payment and all the evidence needed to judge it. The exit
    status is 0 if every case is certified, 1 if any is rejected, and 2 if a file cannot be read.
    """
    from validator.audit.cases import check_file
    from validator.mandates import Malformed

    status = 0
    for file in files:
        try:
            verdict = check_file(Path(file))
        except Malformed as error:
            status = BROKEN
            say(f"error: {with_advice(f'{file}: {error}', _NO_CASE)}", err=True)
            if as_json:
                print(
                    json.dumps(
                        {"file": file, "decision": None, "reason": None, "error": str(error)}
                    )
                )
            continue
        if verdict.reason:
            status = max(status, REFUSED)
        if as_json:
            print(json.dumps({"file": file} | verdict.to_json()))
        else:
            explain(file, verdict)
    raise typer.Exit(status)


def explain(title: str, verdict: Verdict) -> None:
    say(title, bold=True)
    for each in verdict.checks:
        mark, colour = ("pass", None) if each.passed else ("FAIL", "red")
        values = each.describe(brief=each.passed)
        say(f"  {mark}  {each.reason:<26} {each.clause:<15} {values}".rstrip(), fg=colour)
    if verdict.reason:
        say(f"  rejected, {verdict.reason}: {verdict.reason.sentence}", fg="red", bold=True)
    else:
        counted = "" if verdict.reservation else ", and not counted against any limit"
        say(f"  certified{counted}", fg="green", bold=True)
