"""The conformance tables name code and tests that exist, or say why they name none."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs/reference"
PAGE = (DOCS / "conformance.md").read_text(encoding="utf-8")
HEADER = "| Clause | Requirement | Code | Test |\n| --- | --- | --- | --- |\n"
TABLES = [each.partition("\n\n")[0].splitlines() for each in PAGE.split(HEADER)[1:]]

CODE = r"\[`\w+`\]\(\.\./\.\./((validator|resolvers)/[\w/]+\.py|daml/[\w/]+\.daml)\)"
TEST = r"\[`(test_\w+|\w+--[\w-]+)`\]\(\.\./\.\./tests/[\w/-]+\.(py|json)\)"


@cache
def names_in(file):
    """A case goes by its file's name, and a module has the names at its top level."""
    if file.suffix == ".json":
        return {file.stem} if file.parent == ROOT / "tests/data/cases" else set()
    if file.suffix == ".daml":
        return set(re.findall(r"^(?:template )?(\w+)(?: :|$)", file.read_text(), re.MULTILINE))
    names = set()
    for node in ast.parse(file.read_bytes()).body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign):
            names.update(each.id for each in node.targets if isinstance(each, ast.Name))
    return names


def leads_to_its_name(text, target):
    file = (DOCS / target).resolve()
    return file.is_file() and (file.suffix == ".md" or text.strip("`") in names_in(file))


def is_complete(row):
    clause, requirement, code, test = (cell.strip() for cell in row.split("|")[1:-1])
    if not clause or not requirement:
        return False
    if re.match(r"Not (met|ours): \S", code):
        return not test
    has_code = re.fullmatch(f"{CODE}|Partly: .*{CODE}.+", code)
    return bool(has_code and re.fullmatch(f"None|{TEST}(, {TEST})*", test))


def test_each_specification_has_its_table():
    assert len(TABLES) == PAGE.count("\n## ") == 7
    assert all(TABLES)


def test_each_link_leads_to_what_it_names():
    links = re.findall(r"\[([^]]+)\]\(([^)#]+)[^)]*\)", PAGE)
    assert links
    assert [each for each in links if not leads_to_its_name(*each)] == []


def test_each_row_has_its_code_and_its_test_or_says_why_not():
    assert [row for table in TABLES for row in table if not is_complete(row)] == []


@pytest.mark.parametrize(
    "cells",
    [
        " | None",
        "Not met: | ",
        "Partly: it is hard | None",
        "[`judge`](../../validator/rules/judge.py) | ",
        "[`judge`](../../validator/rules/judge.py) | [`Scenario`](../../tests/support/scenario.py)",
    ],
)
def test_a_row_with_a_gap_is_noticed(cells):
    assert not is_complete(f"| §1 | Something | {cells} |")


@pytest.mark.parametrize(
    "target", ["../../validator/rules/gone.py", "../../validator/rules/__init__.py"]
)
def test_a_name_that_is_gone_or_only_imported_is_noticed(target):
    assert not leads_to_its_name("`judge`", target)
