"""The guide for other languages works wherever Node and its SDK are installed."""

import re

from tests.support.fork_server import commands_in
from tests.support.manual import ROOT, blocks, play, read
from tests.support.programs import lacking, program

MARK = "<!-- checked by test_the_node_guide_works -->\n"


def test_the_node_guide_works(tmp_path):
    program("node")
    if not (ROOT / "examples/node/node_modules").is_dir():
        lacking("it needs `make node-sdk`")
    page = read("guides/other-languages").replace(MARK, "")
    page = re.sub(r"(?=```sh\nnode )", "<!-- wait for port 8402 -->\n", page)
    assert any(each.is_run and each.output for each in blocks(page))
    with commands_in() as commands:
        play(page, tmp_path, commands)
