"""The commands and their options, grouped as `--help` groups them.

Click's types are `Any` here, because Typer's releases differ in where they keep them.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import typer

from docgen.markdown import code, described, join, one_line, prose, table, wrap
from validator.cli import app
from validator.cli.root import GROUPS

_SHARED_FROM = 6
"""An option is listed once if this many commands have it with the same meaning."""


class _Row(NamedTuple):
    name: str
    meaning: str


def render() -> str:
    root: Any = typer.main.get_command(app)
    left = {name: each for name, each in root.commands.items() if not each.hidden}
    commands = [each for name in left for _, each in _walk(name, left[name])]
    counts = Counter(_row(each) for command in commands for each in _options(command))
    # Where one option has several common meanings, the most common is the shared one.
    shared = {
        row.name: row for row, count in reversed(counts.most_common()) if count >= _SHARED_FROM
    }
    blocks = [
        "## Shared options",
        "Many commands take these options. Each command below names the ones that it takes.",
        table(["Option", "Meaning"], sorted(shared.values())),
    ]
    for title, names in (GROUPS | {"Other commands": " ".join(left)}).items():
        if listed := [(name, left.pop(name)) for name in names.split() if name in left]:
            blocks.append(f"## {title}")
        for name, command in (each for top in listed for each in _walk(*top)):
            blocks += _section(name, command, set(shared.values()))
    return join(blocks)


def _walk(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    yield name, command
    for inner, each in getattr(command, "commands", {}).items():
        if not each.hidden:
            yield from _walk(f"{name} {inner}", each)


def _section(name: str, command: Any, shared: set[_Row]) -> list[str]:
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = _options(command)
    usage = [_usage(each) for each in (*arguments, *(each for each in options if each.required))]
    rows = [_row(each) for each in options]
    operands = [f"{row.name}: {row.meaning}" for row in map(_row, arguments) if row.meaning]
    common = [row.name.split("`")[1].split()[0] for row in rows if row in shared]
    texts = [described(name.replace(" ", "/"), command.help), command.epilog or ""]
    return [
        f"{'####' if ' ' in name else '###'} `{name}`",
        code(" ".join(["canton-mandate", name, *usage])) if usage else "",
        *(prose(text.replace("\b", "")) for text in texts),
        "\n".join(wrap(one_line(each), "- ", "  ") for each in operands),
        table(["Option", "Meaning"], (row for row in rows if row not in shared)),
        prose(f"Shared options: {code(*common)}.") if common else "",
    ]


def _options(command: Any) -> list[Any]:
    return [each for each in command.params if each.param_type_name == "option" and not each.hidden]


def _value_name(parameter: Any) -> str:
    return str(parameter.metavar or parameter.name.upper())


def _usage(parameter: Any) -> str:
    if parameter.param_type_name == "option":
        flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
        return flags if parameter.is_flag else f"{flags} {_value_name(parameter)}"
    name = _value_name(parameter).strip("[].") + "..." * (parameter.nargs == -1)
    return name if parameter.required else f"[{name}]"


def _row(parameter: Any) -> _Row:
    meaning = parameter.help or ""
    if parameter.param_type_name == "option":
        meaning = described(parameter.opts[0], meaning)
    if isinstance(parameter.show_default, str):
        meaning += f" Default: {parameter.show_default}."
    elif parameter.show_default and parameter.default and parameter.default is not True:
        meaning += f" Default: {code(parameter.default)}."
    if parameter.envvar:
        meaning += f" Variable: {code(parameter.envvar)}."
    return _Row(code(_usage(parameter)), meaning)
