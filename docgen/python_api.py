"""The public Python names, with their signatures as the source writes them."""

import ast
import copy
import inspect
import re
import sys
from collections.abc import Iterator
from dataclasses import is_dataclass
from datetime import timedelta
from enum import Enum
from importlib import import_module
from typing import Any

from docgen.markdown import code, described, join, one_line, prose, wrap
from docgen.source import (
    Definition,
    attribute_docstrings,
    definition,
    docstring,
    instance_docstrings,
)

PACKAGES = [f"validator.{name}" for name in ("wallet", "owner", "x402", "mcp", "sandbox")]
OTHER_NAMES = {
    "validator.ledger": ["Ledger", "LedgerSettings"],
    "validator.mandates": ["Instrument"],
    "validator.runtime.settings": ["ledger_from_environment"],
    "validator.web.app": ["registry_app"],
}
"""The manual also uses these. Their modules are otherwise internal, so no methods are listed."""

Function = ast.FunctionDef | ast.AsyncFunctionDef


def render() -> str:
    blocks = []
    for package in map(import_module, PACKAGES):
        name = package.__name__
        blocks += [f"## `{name}`", prose(described(name, package.__doc__))]
        for exported in package.__all__:
            thing = getattr(package, exported)
            blocks += [*_introduction(exported, thing), "\n".join(_members(thing))]
    blocks.append("## Other names that the manual uses")
    for module, names in OTHER_NAMES.items():
        for name in names:
            blocks += _introduction(f"{module}.{name}", getattr(import_module(module), name))
    return join(blocks)


def _introduction(name: str, thing: Any) -> list[str]:
    text = described(name, docstring(thing))
    constructor = _constructor(definition(thing))
    arguments = ast.get_docstring(constructor) if constructor else None
    return [f"### `{name}`", _declaration(thing), prose(text), prose(arguments or "")]


def _constructor(node: Definition) -> Function | None:
    methods = (each for each in node.body if isinstance(each, Function))
    return next((each for each in methods if each.name == "__init__"), None)


def _declaration(thing: Any) -> str:
    node = definition(thing)
    if isinstance(node, Function):
        return code(_signature(node, node.name, thing))
    if issubclass(thing, BaseException):
        return f"A subclass of {code(thing.__bases__[0].__name__)}."
    if is_dataclass(thing):
        fields = (ast.unparse(each) for each in node.body if isinstance(each, ast.AnnAssign))
        return code(f"{node.name}({', '.join(fields)})")
    constructor = _constructor(node)
    return code(_signature(constructor, node.name, thing)) if constructor else ""


def _members(thing: Any) -> Iterator[str]:
    if not inspect.isclass(thing):
        return
    attributes = (attribute_docstrings(thing) | instance_docstrings(thing)).items()
    items = [(name, text) for name, text in attributes if text or issubclass(thing, Enum)]
    for node in definition(thing).body:
        if isinstance(node, Function):
            items.append((_signature(node, node.name, thing), ast.get_docstring(node) or ""))
    for name, text in items:
        if not name.removeprefix("async ").startswith("_"):
            yield f"- {code(name)}" + (f":\n{wrap(one_line(text), '  ', '  ')}" if text else "")


def _signature(node: Function, name: str, owner: Any) -> str:
    decorators = {ast.unparse(each) for each in node.decorator_list}
    returns = ast.unparse(node.returns) if node.returns and node.name != "__init__" else ""
    if decorators & {"property", "cached_property"}:
        return f"{name}: {returns}"
    arguments = copy.deepcopy(node.args)
    arguments.args = [each for each in arguments.args if each.arg not in ("self", "cls")]
    names = vars(sys.modules[owner.__module__])
    arguments.defaults = [_spelt_out(each, names) for each in arguments.defaults]
    arguments.kw_defaults = [each and _spelt_out(each, names) for each in arguments.kw_defaults]
    # The `=` of a default gets spaces, and one inside a default's own brackets does not.
    listed = re.sub(r"=(?![^(]*\))", " = ", ast.unparse(arguments))
    if "classmethod" in decorators:
        name = f"{owner.__name__}.{name}"
    if "asynccontextmanager" in decorators:
        return f"async with {name}({listed})"
    prefix = "async " if isinstance(node, ast.AsyncFunctionDef) else ""
    return f"{prefix}{name}({listed})" + (returns and f" -> {returns}")


def _spelt_out(default: ast.expr, names: dict[str, Any]) -> ast.expr:
    """A constant's name tells the reader less than its value."""
    value = names.get(default.id) if isinstance(default, ast.Name) else None
    if isinstance(value, int | float | str | tuple | timedelta):
        return ast.Name(repr(value).removeprefix("datetime."))
    return default
