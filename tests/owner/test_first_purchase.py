"""From the README's commands to a language model's purchases, through a real MCP server."""

import asyncio
import json
import os
import re
import shlex
import signal
from pathlib import Path

from mcp import Client, StdioServerParameters
from playwright.async_api import expect

from tests.support.browser import browsing, press
from tests.support.command import canton_mandate
from tests.support.fork_server import python
from validator import home_folder

README = Path(__file__).parents[2] / "README.md"


async def test_the_readmes_commands_let_a_stock_mcp_client_buy_within_its_limits(
    tmp_path, monkeypatch
):
    script = re.search(r"```sh\n(canton-mandate up.*?)```", README.read_text(), re.S)[1]
    up, add, pay = (shlex.split(line.partition(">")[0], True) for line in script.splitlines())
    monkeypatch.setenv("PATH", f"{Path(python()).parent}:{os.environ['PATH']}")

    def start(command):
        return asyncio.create_subprocess_exec(
            *command, cwd=tmp_path, stdout=asyncio.subprocess.PIPE
        )

    async def printed_by(command):
        return (await (await start(command)).communicate())[0].decode()

    sandbox = await start(up)
    try:
        settings = json.loads(await printed_by(add))["mcpServers"]["researcher"]
        assert await printed_by(pay) == "Settled: 2.00 USDX\n"
        welcome = (await sandbox.stdout.readuntil(b"Ctrl-C")).decode()
        page_url, _, shop, _ = re.findall(r"http://\S+", welcome)
        assert "its money is not real" in welcome

        async with Client(StdioServerParameters(**settings, cwd="/")) as client:

            async def fetch(path):
                call = {"url": shop + path, "max_price": "1000", "reason": "For the report"}
                told = (await client.call_tool("fetch_paid_url", call)).structured_content
                return told.get("refused") or (told["paid"], told["status"])

            assert await fetch("/weather") == ("50", 200)
            monkeypatch.setenv(home_folder.VARIABLE, str(tmp_path / home_folder.NAME))
            changed = await canton_mandate("agent", "set", "researcher", "--approve-over", 3, "-y")
            assert changed.exit_code == 0
            assert await fetch("/archive") == "per_transaction_exceeded"
            assert await fetch("/report") == "approval_pending"
            async with browsing(page_url, 1000) as page:
                await expect(page.locator("blockquote")).to_have_text("For the report")
                await expect(page.get_by_role("button", name="Approve")).to_be_enabled()
                await press(page, "Approve")
            assert [await fetch("/report") for _ in "12"] == [("400", 200), "approval_pending"]
            recent = (await client.call_tool("recent_payments", {})).structured_content["payments"]
            assert [each["state"] for each in recent] == ["settled", "rejected", "settled"]
    finally:
        sandbox.send_signal(signal.SIGTERM)
        await sandbox.communicate()
