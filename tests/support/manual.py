"""The manual's pages, and running the blocks of one as a reader would.

CONTRIBUTING.md says how a block is marked.
"""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tests.support import fork_server
from validator.sandbox.hosting import free_port

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])

_BLOCK = re.compile(
    r"^(?:<!-- (?P<mark>[^\n]*) -->\n\n?)?```(?P<kind>\w*)(?: title=\"(?P<file>[^\"]+)\")?\n"
    r"(?P<code>(?:(?!```).*\n)*)```$(?:\n\n```text\n(?P<output>(?:(?!```).*\n)*)```$)?",
    re.MULTILINE,
)
_PORT = re.compile(r"(?<![\w.-])(?:686[56]|8[2-4]0\d)(?![\w-])")
_END = "end-of-block"


class Block(NamedTuple):
    mark: str
    kind: str
    file: str
    code: str
    output: str

    @property
    def checker(self):
        """What checks it, if running the page does not."""
        return self.mark.removeprefix("checked by ") if self.mark.startswith("checked by ") else ""

    @property
    def is_run(self):
        return not self.checker and bool(self.file or self.kind in ("sh", "python"))

    @property
    def script(self):
        if self.file:
            return f"cat > {self.file} <<'{_END}'\n{self.code}{_END}\n"
        code = self.code if self.kind == "sh" else f"python - <<'{_END}'\n{self.code}{_END}\n"
        if port := re.fullmatch(r"wait for port (\d+)", self.mark):  # A person is slow enough.
            code += f"until (: < /dev/tcp/127.0.0.1/{port[1]}) 2> /dev/null; do sleep 0.05; done\n"
        # A block whose output is shown may end in a refusal.
        return f"set {'+' if self.output else '-'}e\n{code}"


def read(page):
    return (ROOT / "docs" / f"{page}.md").read_text()


def blocks(text, *kinds):
    found = (Block(**each.groupdict("")) for each in _BLOCK.finditer(text))
    return [each for each in found if not kinds or each.kind in kinds]


def matches(shown, printed):
    return re.fullmatch(".*".join(map(re.escape, shown.strip().split("…"))), printed.strip(), re.S)


def play(text, folder, commands):
    """Run a page in one shell and an empty folder, with ports of our own in place of its own."""
    usual = "6865", "8202", "8203", "8204"
    ports = {each: str(free_port()) for each in {*usual, *_PORT.findall(text)}}
    steps = [each for each in blocks(_PORT.sub(lambda m: ports[m[0]], text)) if each.is_run]
    script = "".join(f"{each.script}echo {_END}\necho {_END} >&2\n" for each in steps)
    environment = os.environ | {
        "PATH": f"{commands}:{Path(sys.executable).parent}:{os.environ['PATH']}",
        "HOME": str(folder),
        "no_proxy": "127.0.0.1",
        fork_server.PORTS: json.dumps(ports),
    }
    if not any("canton-mandate up" in each.code for each in steps):  # Its defaults have moved too.
        environment["CANTON_MANDATE_LEDGER__ADDRESS"] = f"127.0.0.1:{ports['6865']}"
        environment["CANTON_MANDATE_API__ADDRESS"] = f"127.0.0.1:{ports['8202']}"
        environment["CANTON_MANDATE_VALIDATOR"] = f"http://127.0.0.1:{ports['8202']}"
    (empty := folder / "work").mkdir()
    (empty / "examples").symlink_to(ROOT / "examples")
    with (folder / "out").open("a") as out, (folder / "errors").open("a") as errors:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=empty,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=errors,
            start_new_session=True,
        )
    try:
        status = shell.wait()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    printed, said = ((folder / name).read_text().split(f"{_END}\n") for name in ("out", "errors"))
    for step, actual, errors in zip(steps, printed, said, strict=False):
        assert not step.output or matches(step.output, actual), (step.code, actual, errors)
    assert (status, len(printed)) == (0, len(steps) + 1), (
        steps[min(len(printed), len(steps)) - 1].code,
        said[-1],
    )
