"""The `canton-mandate` command: argument parsing and printing only.

Each command imports what it needs when it runs, so that `--help` answers at once.
"""

import gc
import os

import typer

from validator.cli import (
    agent,
    approvals,
    audit,
    backups,
    certifier,
    check,
    enrolment,
    funds,
    grants,
    keys,
    mandates,
    mcp,
    names,
    page,
    parties,
    payments,
    receipts,
    resolve,
    revocation,
    root,
    sandbox,
    setup,
    token,
    up,
    verdicts,
    webhook,
)

app = typer.Typer(
    cls=root.Root,
    callback=root.options,
    epilog="Run `canton-mandate COMMAND --help` for a command's options.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _module in (
    up,
    page,
    sandbox,
    setup,
    certifier,
    enrolment,
    parties,
    revocation,
    backups,
    verdicts,
    audit,
    check,
    resolve,
    mandates,
    payments,
    funds,
    mcp,
):
    app.add_typer(_module.commands)
app.add_typer(agent.commands, name="agent")
app.add_typer(approvals.commands, name="approvals")
app.add_typer(webhook.commands, name="webhook")
app.add_typer(names.commands, name="name")
app.add_typer(grants.commands, name="grant")
app.add_typer(receipts.top_level)
app.add_typer(receipts.commands, name="receipt")
app.add_typer(keys.commands, name="key")
app.add_typer(token.commands, name="token")


def main() -> None:
    # gRPC's own log lines repeat what our errors say, at length.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    gc.set_threshold(20_000)  # Importing makes many objects, and no garbage.
    app(prog_name="canton-mandate")
