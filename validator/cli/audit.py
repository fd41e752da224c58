"""An auditor's commands: explaining one verdict, exporting many, and checking them all."""

from __future__ import annotations

import json
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from validator.cli import discovery
from validator.cli.common import (
    REFUSED,
    Archives,
    AsJson,
    Config,
    blocking,
    fail,
    opened,
    option,
    print_json,
    say,
    warn,
)

if TYPE_CHECKING:
    from validator.audit.explanations import Entry, Explanation
    from validator.audit.history import Finding, Step
    from validator.rules import Verdict
    from validator.runtime import Runtime
    from validator.store import Transaction

commands = typer.Typer()

_PAGE = 500
_COLUMNS = (
    *("time", "decision", "reason", "amount", "instrument", "payer", "sender", "receiver"),
    *("purpose", "outcome", "instruction", "verdict_hash"),
)


class Format(StrEnum):
    CSV = "csv"
    JSONL = "jsonl"


Since = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="Export only the verdicts from this time on. Give an RFC 3339 time, or a date,"
        " which means the start of that day in UTC.",
    ),
]
Until = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="Export only the verdicts before this time, which is written as for --since.",
    ),
]


@commands.command()
@blocking
async def explain(
    id: Annotated[
        str,
        typer.Argument(
            help="The payment to explain. Give its contract id, the id of a ledger update, the"
            " payment's hash or the verdict's hash."
        ),
    ],
    config: Config,
    as_json: AsJson = False,
    archive: Archives = None,
) -> None:
    """Say why a payment was certified or rejected, check by check, and what became of it."""
    from validator.audit import explanations
    from validator.audit.archives import whole_history

    async with _opened(config) as runtime, whole_history(runtime.store, archive or ()) as history:
        parts = await history.find(lambda tx: explanations.explain(tx, id))
    found = {each.instruction.id: each for part in parts for each in part}.values()
    if history.gap:
        warn(history.gap)
    if as_json:
        return print_json([_explanation_json(each) for each in found])
    for each in found:
        _show(each, runtime.settings.decimals.get(each.instruction.transfer.instrument))
    return None


@asynccontextmanager
async def _opened(config: Path) -> AsyncIterator[Runtime]:
    """Open the runtime. A new store is refused, since it would suggest that nothing happened."""
    from validator.operations.backups import require_used
    from validator.runtime.errors import Refusal

    async with opened(config) as runtime:
        try:
            await runtime.store.run(require_used)
        except Refusal as error:
            fail(error)
        yield runtime


def _trusted(entry: Entry) -> Verdict:
    from validator.audit.explanations import judge_again
    from validator.mandates import Malformed

    try:
        return judge_again(entry)
    except Malformed as error:
        fail(f"verdict {entry.hash} cannot be trusted: {error}", REFUSED)


def _show(explanation: Explanation, decimals: int | None) -> None:
    from validator.cli.check import explain as show_checks
    from validator.mandates import Timestamp
    from validator.mandates.amounts import show_amount

    instruction, transfer = explanation.instruction, explanation.instruction.transfer
    judged = [(entry, _trusted(entry)) for entry in explanation.entries]
    if judged:
        _show_failure(*judged[-1], transfer.instrument.id, decimals)
    say(f"Instruction {instruction.id}", bold=True)
    say(f"  amount   {show_amount(transfer.amount, transfer.instrument.id)}")
    say(f"  from     {explanation.payer or transfer.sender}")
    say(f"  to       {explanation.payee or transfer.receiver}")
    if purpose := next((each.purpose for each in explanation.entries), ""):
        say(f"  purpose  {purpose[:500]}")
    for entry, verdict in judged:
        show_checks(f"Verdict {entry.hash}, at {Timestamp.at(entry.verdict.judged_at)}", verdict)
        if entry.verdict.shadow:
            say("  It was let through in shadow mode.")
    say(f"The {transfer.operation} {explanation.fate}.")


def _show_failure(entry: Entry, verdict: Verdict, symbol: str, decimals: int | None) -> None:
    from validator.audit.explanations import compared
    from validator.rules.remedies import REMEDIES

    if not (reason := verdict.reason):
        return
    fate = "Let through in shadow mode, despite" if entry.verdict.shadow else "Rejected,"
    say(f"{fate} {reason}: {reason.sentence}", fg="red", bold=True)
    unit = ("units", 0) if decimals is None else (symbol, decimals)
    for name, value in compared(verdict.checks[-1], *unit):
        say(f"  {name}: {value}")
    say(f"  {REMEDIES[reason]}")
    say()


def _explanation_json(explanation: Explanation) -> dict[str, Any]:
    verdicts = [
        _row(each) | {"checks": _trusted(each).to_json()["checks"]} for each in explanation.entries
    ]
    return {
        "instruction": explanation.instruction.id,
        "fate": explanation.fate,
        "verdicts": verdicts,
    }


def _row(entry: Entry) -> dict[str, object]:
    from validator.mandates import Timestamp

    row: dict[str, object] = dict.fromkeys(_COLUMNS)
    if instruction := entry.instruction:
        transfer = instruction.transfer
        row |= {
            name: str(getattr(transfer, name))
            for name in ("amount", "instrument", "sender", "receiver")
        }
    return row | {
        "time": Timestamp.at(entry.verdict.judged_at).text,
        "decision": entry.decision,
        "reason": entry.verdict.reason,
        "outcome": entry.outcome,
        "payer": entry.payer,
        "purpose": entry.purpose,
        "instruction": entry.verdict.instruction,
        "verdict_hash": entry.hash,
    }


def _writer(format: Format, columns: Sequence[str]) -> Callable[[dict[str, object]], object]:
    import csv

    from validator.text import csv_cell

    if format is Format.JSONL:
        return lambda row: print(json.dumps(row))
    # Every cell is quoted, so that none is split where another separator is the custom.
    writer = csv.writer(sys.stdout, quoting=csv.QUOTE_ALL)
    writer.writerow(columns)
    return lambda row: writer.writerow(csv_cell(row[name]) for name in columns)


def _instant(text: str) -> int:
    from validator.mandates import Timestamp

    return Timestamp.parse(f"{text}T00:00:00Z" if len(text) == 10 else text).instant


@commands.command()
@blocking
async def verdicts(
    config: Config,
    format: Annotated[Format, typer.Option(help="Print CSV or JSON Lines.")] = Format.CSV,
    since: Since = None,
    until: Until = None,
    agent: Annotated[
        str | None,
        typer.Option(
            metavar="DID",
            callback=discovery.did_or_party,
            help="Export only the verdicts on this agent's payments.",
        ),
    ] = None,
    rejected: Annotated[
        bool, typer.Option("--rejected", help="Export only the rejections.")
    ] = False,
    cases: Annotated[
        bool,
        typer.Option(
            "--cases",
            help="Include each verdict's case, which `check` can judge again. This needs"
            " --format jsonl.",
        ),
    ] = False,
    archive: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Export the verdicts in this archive file instead of those in the store.",
        ),
    ] = None,
) -> None:
    """Export the stored verdicts, oldest first."""
    from validator.audit.explanations import entries
    from validator.operations.reports import enrolment_of
    from validator.store.archive_file import ArchiveFile
    from validator.store.database import FOR_EVER
    from validator.store.history import Mark, Selection

    if cases and format is Format.CSV:
        fail("--cases needs --format jsonl", advice="Add that option.")
    async with _opened(config) as runtime, AsyncExitStack() as stack:
        store, settings = runtime.store, runtime.settings
        if archive:
            store = stack.enter_context(ArchiveFile(archive))
        elif paths := ", ".join((await store.read(lambda tx: tx.archives.all())).values()):
            warn(f"older verdicts were archived to {paths}. Export those with --archive.")
        sender = await runtime.store.read(
            lambda tx: enrolment_of(tx, agent, None, settings).party if agent else None
        )
        selection = Selection(
            sender=sender,
            rejected=rejected or None,
            since=option("--since", _instant, since) if since else 0,
            until=option("--until", _instant, until) if until else FOR_EVER,
        )

        if selection.since >= selection.until:
            fail(
                "--until must be after --since, because verdicts at the --until time are left out",
                advice="Give a later one.",
            )

        def read(after: Mark | None, tx: Transaction) -> tuple[list[Mark], list[Entry]]:
            marks = tx.history.page(selection, after, _PAGE, newest_first=False)
            return marks, entries(tx, [hash for _, hash in marks])

        write, (marks, page) = _writer(format, _COLUMNS), await store.read(partial(read, None))
        while marks:
            for entry in page:
                write(_row(entry) | ({"case": entry.verdict.record} if cases else {}))
            marks, page = await store.read(partial(read, marks[-1]))


@commands.command()
@blocking
async def changes(
    config: Config,
    format: Annotated[
        Format | None, typer.Option(help="Print CSV or JSON Lines instead of plain text.")
    ] = None,
    count: Annotated[
        int, typer.Option(min=1, max=1_000_000, help="How many of the latest changes to list.")
    ] = 1000,
) -> None:
    """List who enrolled, revoked or changed what, oldest first."""
    from validator.mandates import Timestamp

    async with _opened(config) as runtime:
        latest = await runtime.store.read(lambda tx: tx.changes.latest(count))
    columns = "time", "actor", "action", "subject", "detail"
    write = _writer(format, columns) if format else None
    for _, made_at, actor, action, subject, detail in reversed(latest):
        time = Timestamp.at(made_at).text
        if write:
            write(dict(zip(columns, (time, actor, action, subject, detail), strict=True)))
        else:
            say(f"{time[:19]}Z  {actor}: {action} {subject}{f' ({detail})' if detail else ''}")


@commands.command()
@blocking
async def audit(
    config: Config,
    offline: Annotated[
        bool,
        typer.Option(
            "--offline",
            help="Judge the stored verdicts again, but do not compare them with the ledger.",
        ),
    ] = False,
    archive: Archives = None,
) -> None:
    """Judge every stored verdict again, and compare it with its hash on the ledger.

    The exit status is 0 if everything agrees, 1 if anything does not, and 2 if the audit could not
    be done.
    """
    from validator.audit.archives import whole_history
    from validator.audit.history import Audit

    async with _opened(config) as runtime, whole_history(runtime.store, archive or ()) as history:
        history.require_complete()
        run = Audit(runtime, history.archives)
        count = await runtime.store.read(lambda tx: tx.history.count())
        findings = await _with_progress("Judging again", count, run.judge_stored())
        span = None if offline else await run.span()
        if span is not None:
            findings += await _with_progress(
                "Reading the ledger", len(span), run.compare_with_ledger(span)
            )
    for finding in findings:
        say(f"{finding.subject}: {finding.text}", fg="red")
    if span is not None and span.start:
        warn(
            f"the ledger is pruned up to offset {span.start}, so older verdicts were not compared."
        )
    compared = "" if offline else f", and {run.compared} compared with the ledger"
    ending = f"{len({each.subject for each in findings})} DO NOT AGREE" if findings else "all agree"
    say(f"{run.judged} verdicts judged again{compared}: {ending}.")
    if findings:
        raise typer.Exit(REFUSED)


@commands.command()
@blocking
async def archive(
    file: Annotated[
        Path,
        typer.Argument(
            help="The archive file to write. If the file exists, the payments are added to it."
        ),
    ],
    config: Config,
    before: Annotated[
        str,
        typer.Option(
            metavar="TIME",
            help="Move the payments that ended before this time. Give an RFC 3339 time, or a"
            " date, which means the start of that day in UTC.",
        ),
    ],
) -> None:
    """Move old payments, with their verdicts and evidence, from the store to a file.

    `audit`, `explain` and `case` still read the archived payments. The store keeps whatever is
    still needed to enforce a limit, refuse a reused nonce or recognise a retry.
    """
    from validator.operations import archive as archiving

    instant = option("--before", _instant, before)
    async with _opened(config) as runtime:
        moved, kept = await archiving.archive(runtime.store, file, instant)
    say(f"Moved {moved} {'payment' if moved == 1 else 'payments'} to {file}.")
    if kept:
        say(f"Kept {kept} that ended less than 30 days ago, because a retry must still find them.")


async def _with_progress(label: str, length: int, steps: AsyncIterator[Step]) -> list[Finding]:
    findings: list[Finding] = []
    with typer.progressbar(length=max(1, length), label=f"{label:<18}", file=sys.stderr) as bar:
        async for step in steps:
            findings += step.findings
            bar.update(step.done)
    return findings
