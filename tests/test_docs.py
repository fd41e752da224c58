"""The manual's commands and programs work, and its tables are complete.

A `text` block is what the block before it prints, where `…` stands for anything.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import typer

from validator.cli import app
from validator.rules import Reason
from validator.rules.remedies import REMEDIES
from validator.runtime import Settings, load_settings
from validator.sandbox.hosting import free_port
from validator.x402.receipts import stark

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
STARTED = {"canton-mandate run": "serving the API", "paid_api.py": "Uvicorn running"}
END = "end-of-block"


def read(page):
    return (ROOT / "docs" / f"{page}.md").read_text()


def blocks(text, *kinds):
    """Each block of these kinds, with the output shown after it."""
    found = re.findall(r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", text, re.M | re.S)
    return [(kind, code, output) for kind, code, output in found if kind in kinds]


def matches(shown, printed):
    return re.fullmatch(".*".join(map(re.escape, shown.strip().split("…"))), printed.strip(), re.S)


def play(text, folder):
    """Run a page's blocks in one shell, on ports of our own."""
    ledger, api, steps = free_port(), free_port(), blocks(text, "sh", "python")
    script = ""
    for kind, code, output in steps:
        code = code if kind == "sh" else f"python - <<'PROGRAM'\n{code}PROGRAM\n"
        script += f"set {'+' if output else '-'}e\n{code}echo {END}\n"
        for start, line in STARTED.items():  # A person would not be quick enough to need this.
            if log := re.search(rf"{start}.*2> (\S+) &", code):
                script += f"until grep -qs '{line}' {log[1]}; do sleep 0.1; done\n"
    script = (
        script.replace("8402", str(free_port()))
        .replace("6865", str(ledger))
        .replace("8202", str(api))
    )
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "no_proxy": "127.0.0.1",
        "CANTON_MANDATE_LEDGER__ADDRESS": f"127.0.0.1:{ledger}",
        "CANTON_MANDATE_VALIDATOR": f"http://127.0.0.1:{api}",
        "CANTON_MANDATE_API__ADDRESS": f"127.0.0.1:{api}",
    }
    for name in "tests", "examples":
        (folder / name).symlink_to(ROOT / name)
    with (folder / "out").open("w") as out, (folder / "errors").open("w") as errors:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=folder,
            env=environment,
            stdout=out,
            stderr=errors,
            start_new_session=True,
        )
    try:
        assert shell.wait() == 0, (folder / "errors").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    printed = (folder / "out").read_text().split(f"{END}\n")[:-1]
    for (_, code, shown), actual in zip(steps, printed, strict=True):
        assert not shown or matches(shown, actual), (code, actual, (folder / "errors").read_text())


def test_the_tutorial(tmp_path):
    play(read("tutorial"), tmp_path)


def test_the_guide_to_canton_coin(tmp_path):
    play(read("canton-coin"), tmp_path)


def test_the_pages_that_continue_from_its_start(tmp_path):
    start = read("tutorial").partition("## As the owner")[0]
    pages = "python", "mandates", "api", "rules", "monitoring", "audit", "deployment"
    play(start + "".join(map(read, [*pages, "operators", "stores"])), tmp_path)


def test_the_x402_pages(tmp_path):
    start = read("tutorial").partition("## As the agent")[0]
    pages = ["merchants", "buying", "x402", "receipts", "retries"]
    pages += ["stark"] * bool(stark.extension())
    play(start + "".join(map(read, [*pages, "grants"])), tmp_path)


def test_each_make_command_has_its_target():
    lines = re.findall(r"^make .*", "".join(page.read_text() for page in PAGES), re.M)
    assert lines
    for line in lines:
        subprocess.run(
            [*shlex.split(line, comments=True), "-n"], cwd=ROOT, check=True, capture_output=True
        )


def test_the_benchmarks_run(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--json", "--scale", "0", "--only"]
    parts = [
        "rules",
        "history",
        "delay",
        "waiting",
        "verdicts",
        "x402",
        "console",
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    report = json.loads(subprocess.check_output(command + parts, cwd=tmp_path, env=environment))
    assert [each["value"] > 0 for each in report["figures"]] == [True] * 9


def test_the_example_settings_load(tmp_path):
    [(_, code, _)] = blocks(read("settings"), "toml")
    (tmp_path / "validator.toml").write_text(code)
    assert load_settings(tmp_path / "validator.toml", {}).resolvers.tenzro_node


def test_the_daml_shown_is_the_tokens_own():
    source = "".join(path.read_text() for path in (ROOT / "daml/token/daml").rglob("*.daml"))
    assert [code in source for _, code, _ in blocks(read("token"), "daml")] == [True]


def test_every_reason_is_listed_in_order():
    table = read("rules").partition("## Reasons")[2].partition("\n## ")[0]
    assert re.findall(r"^\| `(\w+)`", table, re.M) == list(Reason)


def test_every_remedy_is_the_consoles():
    rows = re.findall(r"^\| `(\w+)` .*\| (.*) \|$", read("rules"), re.M)
    assert {(reason, remedy) for reason, remedy in REMEDIES.items()} <= set(rows)


def test_every_command_is_listed():
    def names(command, *path):
        if not hasattr(command, "commands"):
            return {" ".join(path)}
        return {n for name, each in command.commands.items() for n in names(each, *path, name)}

    cells = re.findall(r"^\| (`.*?) \|", read("commands"), re.M)
    assert set(re.findall("`(.*?)`", "".join(cells))) == names(typer.main.get_command(app))


def test_the_architecture_names_real_paths():
    paths = re.findall(r"`((?:validator/|resolvers|daml).*?)`", read("architecture"))
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []


def test_every_setting_is_described():
    schema = Settings.model_json_schema()
    names = {
        name
        for model in [schema, *schema["$defs"].values()]
        for name in model.get("properties", ())
    }
    assert {
        name for name in names if not re.search(rf"[`{{ ]{name}(`| =)", read("settings"))
    } == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / (file or page.name)).read_text(errors="replace")
        headings = re.findall(r"^#+ (.*)", text, re.M)
        anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
        assert anchor in ["", *anchors], (file, anchor)
