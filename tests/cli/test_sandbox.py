import asyncio
import re
import socket
import subprocess
import sys

import httpx
import pytest

from tests.support.command import as_process, canton_mandate
from tests.support.fork_server import start_python
from tests.support.world import eventually
from validator.ledger import Ledger, LedgerSettings
from validator.sandbox import demo
from validator.sandbox.hosting import free_port


async def played(request, *story):
    option = request.config.getoption
    if option("--ledger-credentials"):
        pytest.skip("the demo needs a sandbox with no authentication")
    on_canton = ["--ledger", option("--ledger")] if option("--ledger") else []
    upload = [f"--dar={dar}" for dar in option("--dar") or () if "canton-mandate" in dar]
    result = await as_process("demo", *story, *on_canton, *upload, is_forked=bool(story))
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


async def test_the_x402_demo_buys_is_refused_and_verifies(request):
    printed = await played(request, "x402")
    assert re.findall(r"< (\d+)", printed) == ["402", "200", "402", "402"]
    assert "per_transaction_exceeded" in printed and printed.count("verified: ") == 2


async def test_the_demo_tells_its_story(request):
    assert re.findall(r"USDX  (.*)", await played(request)) == [
        "settled",
        "settled",
        "rejected per_transaction_exceeded",
        "rejected nonce_replayed",
        "rejected signature_invalid",
        "rejected counterparty_mismatch",
        "rejected mandate_required",
    ]


async def test_the_demo_fails_if_the_certifier_lets_a_payment_through(monkeypatch):
    write = demo._write_config

    def lax(*arguments):
        config = write(*arguments)
        config.write_text('registry.profile = "cip"\n' + config.read_text())
        return config

    monkeypatch.setattr(demo, "_write_config", lax)
    result = await canton_mandate("demo")
    assert result.exit_code == 1
    assert "this is not what should have happened" in result.stdout


async def test_the_sandbox_serves_until_it_is_stopped():
    command = sys.executable, "-m", "validator", "sandbox", "--port", "0"
    process = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
    try:
        address = (await process.stdout.readline()).decode().split()[-1]
        async with Ledger(LedgerSettings(address=address)) as ledger:
            assert (await ledger.participant_id()).startswith("simulator::")
        second = await as_process("sandbox", "--port", address.partition(":")[2])
        assert (second.returncode, second.stderr) == (
            2,
            f"error: cannot listen on {address}: is it in use?\n",
        )
    finally:
        process.terminate()
    assert await process.wait() == 0


async def test_the_demo_goes_on_serving_until_it_is_stopped():
    url = f"http://127.0.0.1:{(port := free_port())}"
    command = "-m", "validator", "demo", "--serve", "--port", str(port)
    demo = await start_python(*command, stdout=subprocess.PIPE)
    try:
        token = (await demo.stdout.readuntil(b"Also")).split()[-2].decode()
        async with httpx.AsyncClient(base_url=url, trust_env=False) as http:
            await http.post("/console/login", data={"token": token})

            async def shows_traffic():
                return "settled" in (await http.get("/console/verdicts")).text

            await eventually(shows_traffic)
            assert (await http.get("/readyz")).is_success
            second = await as_process("demo", "--serve", "--port", port)
            assert f"cannot listen on port {port}" in second.stderr
    finally:
        demo.terminate()
    await demo.communicate()
    assert demo.returncode == 0
    socket.create_server(("127.0.0.1", port)).close()  # Its daemon has gone too.


def test_help_imports_nothing_slow():
    command = sys.executable, "-X", "importtime", "-m", "validator", "--help"
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    names = {line.split()[-1] for line in imports.splitlines()}
    assert "typer" in names
    assert not names & {"asyncio", "dazl", "fastapi", "grpc", "httpx", "pydantic", "rich"}


async def test_the_coin_demo_goes_as_expected():
    result = await canton_mandate("demo", "coin")
    shown = "per_transaction_exceeded", "expected at least 2", "revoked", "Sent 87.50"
    assert result.exit_code == 0 and all(each in result.stdout for each in shown)
