"""Docstrings as the source has them.

Python keeps no docstring for an attribute, and invents one for a dataclass or an enum, in words
that differ between its versions. So they are read from the syntax tree.
"""

import ast
import inspect
import sys
from functools import cache
from itertools import pairwise
from typing import Any

Definition = ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef


@cache
def _definitions(module: str) -> dict[str, Definition]:
    tree = ast.parse(inspect.getsource(sys.modules[module]))
    return {node.name: node for node in tree.body if isinstance(node, Definition)}


def definition(thing: Any) -> Definition:
    return _definitions(thing.__module__)[thing.__name__]


def docstring(thing: Any) -> str:
    return ast.get_docstring(definition(thing)) or ""


def attribute_docstrings(cls: type) -> dict[str, str]:
    """The text that stands below each attribute of this class, without those that it inherits."""
    found = {}
    for node, below in pairwise([*definition(cls).body, None]):
        match node:
            case ast.AnnAssign(target=ast.Name(name)) | ast.Assign(targets=[ast.Name(name)]):
                text = ast.literal_eval(below.value) if isinstance(below, ast.Expr) else ""
                found[name] = text
    return found


def instance_docstrings(cls: type) -> dict[str, str]:
    """The same for the attributes that its methods assign, where they have such a text."""
    found = {}
    for method in definition(cls).body:
        for pair in pairwise(getattr(method, "body", [])):
            match pair:
                case (
                    ast.AnnAssign(target=ast.Attribute(attr=name))
                    | ast.Assign(targets=[ast.Attribute(attr=name)]),
                    ast.Expr(ast.Constant(str(text))),
                ):
                    found[name] = text
    return found
