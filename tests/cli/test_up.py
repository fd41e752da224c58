import asyncio
import re
import socket
import subprocess
import sys
from contextlib import ExitStack, asynccontextmanager
from urllib.parse import urlsplit

import httpx
import pytest

from tests.support.command import canton_mandate, in_process
from tests.support.sandbox import sandbox_in
from validator import home_folder
from validator.owner import Home
from validator.sandbox.hosting import free_port
from validator.sandbox.up.ports import Ports
from validator.wallet import Key, save_key
from validator.x402 import MandateClientScheme, PayingTransport

ADD = "agent add researcher --per-payment 5 --daily 20 --for 7d --fund 50 --yes"

# The real command, on random ports and as if the extras were not installed.
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(
    ["cbor2", "cryptography", "http_message_signatures", "http_sf", "mcp", "x402"]
))
from validator.sandbox.up.ports import PREFERRED
PREFERRED.clear()
from validator.cli import main
main()
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv(home_folder.VARIABLE, str(path := tmp_path / home_folder.NAME))
    return Home(path)


async def run(command):
    result = await canton_mandate(*command.split())
    assert result.exit_code == 0, result.output
    return result.stdout


async def buy(sandbox, path):
    agent = sandbox.owner.home.agent("researcher")
    async with sandbox.owner.wallet_of(agent) as (api, wallet):
        transport = PayingTransport(MandateClientScheme(api, wallet, agent.mandate()))
        async with httpx.AsyncClient(transport=transport) as http:
            return await http.get(sandbox.shop_url + path), await wallet.balance()


async def balance_of_owner(sandbox):
    return await (await sandbox.owner.api.wallet(sandbox.owner.ledger)).balance()


async def test_a_restart_keeps_everything_and_moves_what_has_lost_its_port(tmp_path, home):
    async with sandbox_in(tmp_path) as sandbox, httpx.AsyncClient() as http:
        routes = (await http.get(sandbox.shop_url)).json()["routes"]
        assert [each["price"][:4] for each in routes] == ["0.50", "2.00", "4.00", "8.00"]
        await run(f"{ADD} --allow shop --allow http://127.0.0.1:1")
        bought, left = await buy(sandbox, "/weather")
        assert (bought.json()["sky"], left) == ("clear", 4950)
        await run("token mint 1 --to owner")
        first = home.settings()
    config = home.path / "validator.toml"
    config.write_text(config.read_text() + "# An edit.\n")

    async with sandbox_in(tmp_path) as sandbox:
        assert (home.settings(), sandbox.notices) == (first, [])

    with ExitStack() as others:
        for url in first.validator, first.shop_url, f"//{first.ledger}":
            others.enter_context(socket.create_server(("127.0.0.1", urlsplit(url).port)))
        async with sandbox_in(tmp_path) as sandbox:
            assert sum("has moved" in each for each in sandbox.notices) == 3
            record = home.agent("researcher").record()
            assert record.allow == (sandbox.shop_url, "http://127.0.0.1:1")
            assert record.validator == sandbox.owner.validator != first.validator
            bought, left = await buy(sandbox, "/prices")
            assert (bought.status_code, left) == (200, 4750)
            assert await balance_of_owner(sandbox) == 95_100
            assert "17.50 USDX left" in await run("agents")
            assert "all agree" in await run("audit")
    assert config.read_text().endswith("# An edit.\n")


async def test_a_first_start_that_was_cut_short_is_finished(tmp_path, home, monkeypatch):
    def half_a_key(_, path):
        path.write_text("{")
        raise KeyboardInterrupt

    def stop(*_, **__):
        raise KeyboardInterrupt

    for step, fault in (
        ("folder.save_key", half_a_key),
        ("folder.SandboxFolder.record", stop),
        ("accounts.enroll", stop),
        ("start._validating", stop),
    ):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(f"validator.sandbox.up.{step}", fault)
            await sandbox_in(tmp_path).__aenter__()
    async with sandbox_in(tmp_path) as sandbox:
        assert await balance_of_owner(sandbox) == 100_000
        assert set(home.names().identities) == {"owner", "shop"}

    (home.path / "sandbox" / "ledger.db").unlink()
    with pytest.raises(home_folder.HomeError, match=r"ledger\.db is missing"):
        await sandbox_in(tmp_path).__aenter__()


@asynccontextmanager
async def up_as_process():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", WITHOUT_EXTRAS, "up", **pipes
    )
    try:
        yield process, (await process.stdout.readuntil(b"Ctrl-C")).decode()
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def test_the_command_needs_no_extra_and_survives_being_killed(home):
    async with up_as_process() as (_, printed), httpx.AsyncClient() as http:
        assert "its money is not real" in printed
        shown = dict(re.findall(r"^ +(\S.*?)  +(\S+)$", printed, re.MULTILINE))
        operator = {"authorization": f"Bearer {shown['its token']}"}
        assert (
            await http.get(shown["Validator's API"] + "/v1/operator/enrolments", headers=operator)
        ).is_success
        assert (await http.get(shown["Owner's page"])).is_success
        assert "pip install 'canton-mandate[mcp]'" in (await http.get(shown["Shop"])).text
        await run(ADD)
        await run("pay 2 --to shop --agent researcher")
        assert "already running" in (await canton_mandate("up")).stderr

    async with up_as_process() as (process, _):
        await run("pay 3 --to shop --agent researcher")
        assert "15.00 USDX left" in await run("agents")
        assert "all agree" in await run("audit")
        process.terminate()
        [warning] = (await process.communicate())[1].decode().splitlines()
        assert process.returncode == 0 and "needs the x402 extra" in warning
    assert "certify" in (home.path / "validator.log").read_text()


@pytest.mark.parametrize("has_settings", [True, False])
def test_the_folder_of_a_real_validator_is_left_alone(home, has_settings):
    home_folder.create()
    save_key(Key.generate(), home.key_file)
    if has_settings:
        home.update(validator="https://validator.example")
    before, result = home.settings(), in_process("up")
    assert result.exit_code == 2 and "in another folder" in result.stderr
    assert home.settings() == before


def test_two_sandboxes_that_start_together_take_different_ports():
    preferred = {"API": free_port()}
    with Ports({"API": None}, preferred) as one, Ports({"API": None}, preferred) as other:
        assert preferred == one.numbers != other.numbers
        assert not other.moves
