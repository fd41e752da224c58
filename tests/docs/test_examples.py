"""Every command and example in the manual works."""

import json
import os
import re
import shlex
import subprocess
import sys

import pytest

from tests.support.fork_server import commands_in
from tests.support.manual import PAGES, ROOT, blocks, play, read
from validator.runtime import load_settings

RUNNABLE = [page for page in PAGES if any(each.is_run for each in blocks(page.read_text()))]


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(scope="session")
def commands():
    with commands_in() as folder:
        yield folder


@pytest.mark.parametrize("page", RUNNABLE, ids=name_of)
def test_a_page_works_by_itself(page, tmp_path, commands, request):
    if "stark" in page.name:
        request.getfixturevalue("prover")
    play(page.read_text(), tmp_path, commands)


def test_a_page_that_shows_the_wrong_output_is_noticed(tmp_path, commands):
    with pytest.raises(AssertionError, match="--version"):
        play("```sh\ncanton-mandate --version\n```\n\n```text\nnone\n```\n", tmp_path, commands)


def test_every_other_example_names_what_checks_it():
    tests = "".join(each.read_text() for each in (ROOT / "tests").rglob("test_*.py"))
    for page in PAGES:
        for block in blocks(page.read_text()):
            if block.checker == ".ci/installs":
                assert page.name in (ROOT / block.checker).read_text()
            elif block.checker:
                assert f"def {block.checker}(" in tests, (page, block.checker)
            else:
                assert block.is_run or block.kind == "text", (page, block.code)


def test_each_make_command_has_its_target():
    lines = re.findall(r"^make .*", "".join(page.read_text() for page in PAGES), re.M)
    assert lines
    for line in lines:
        subprocess.run(
            [*shlex.split(line, comments=True), "-n"], cwd=ROOT, check=True, capture_output=True
        )


def test_the_benchmarks_run(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--json", "--scale", "0", "--only"]
    parts = ["rules", "history", "delay", "waiting", "verdicts", "x402", "console"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    report = json.loads(subprocess.check_output(command + parts, cwd=tmp_path, env=environment))
    assert [each["value"] > 0 for each in report["figures"]] == [True] * 9


def test_the_example_settings_load(tmp_path):
    [block] = blocks(read("reference/settings"), "toml")
    (tmp_path / "validator.toml").write_text(block.code)
    assert load_settings(tmp_path / "validator.toml", {}).resolvers.tenzro_node


def test_the_daml_shown_is_the_tokens_own():
    source = "".join(path.read_text() for path in (ROOT / "daml").rglob("*.daml"))
    shown = [block.code for page in PAGES for block in blocks(page.read_text(), "daml")]
    assert shown and [code for code in shown if code not in source] == []
