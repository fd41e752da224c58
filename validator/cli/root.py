"""The top-level command: its help, grouped by who uses each command, and its usage errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from validator.cli import advice
from validator.cli.common import REFUSED, fail

GROUPS = {
    "Start here": "up agent page demo",
    "For an owner, who gives agents their budgets": "approvals webhook name key grant delegate"
    " intent cart inspect revoke join recover rekey",
    "For an agent, which pays": "pay mcp budget balance verdict withdraw reclaim hand-in",
    "For a merchant, who is paid": "accept receipt action-ref",
    "For an operator, who runs the validator": "init doctor run enroll agents resolve suspend"
    " resume refusals export import confirm archive",
    "For an auditor": "explain verdicts changes audit case check",
    "For a token's issuer or developer": "token sandbox",
}

# Typer does not export this class, and its releases differ in where they keep it.
_UsageError: Any = typer.BadParameter.__base__


class Root(TyperGroup):
    """The top-level command. Click's types are `Any` here, because Typer does not export them."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        left = {name: each for name, each in self.commands.items() if not each.hidden}
        width = max(map(len, left))
        for title, names in (GROUPS | {"Other commands": " ".join(left)}).items():
            listed = [(name, left.pop(name)) for name in names.split() if name in left]
            if rows := [(name.ljust(width), each.get_short_help_str(200)) for name, each in listed]:
                with formatter.section(title):
                    formatter.write_dl(rows)

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, found, rest = super().resolve_command(ctx, args)
        inner = [each for each in rest[:1] if each in getattr(found, "commands", ())]
        advice.command.set(" ".join(["canton-mandate", name or "", *inner]))
        return name, found, rest

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        advice.command.set("canton-mandate")
        with _usage_reported():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with _usage_reported():
            return super().invoke(ctx)


@contextmanager
def _usage_reported() -> Iterator[None]:
    try:
        yield
    except typer.Abort:
        typer.echo(err=True)  # The question's line is still open.
        step = "Run it again in a terminal and answer, or give --yes where the command takes it."
        fail("the question got no answer", REFUSED, advice=step)
    except _UsageError as error:
        if type(error).__name__ == "NoArgsIsHelpError":
            raise
        if error.ctx:
            typer.echo(error.ctx.get_usage(), err=True)
        fail(" ".join(error.format_message().split()))


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib.metadata import version

        typer.echo(f"canton-mandate {version('canton-mandate')}")
        raise typer.Exit


def options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Check each payment that an agent makes on Canton against the limits that its owner signed."""
