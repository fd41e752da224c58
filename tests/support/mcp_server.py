"""The MCP server of a market's agent, as a command or in this process."""

import os
from contextlib import suppress

import httpx

from tests.support.fork_server import start_python
from validator.mcp import Tools
from validator.wallet import Mandate, save_key

TOKEN = "a-token-of-at-least-thirty-two-characters"


def command(market, grant, *more):
    world, agent = market.world, market.agent
    files = {name: world.folder / name for name in ("key", "grant", "mandate")}
    save_key(agent.key, files["key"])
    files["grant"].write_bytes(grant.to_bytes())
    files["mandate"].write_bytes(agent.delegation.to_bundle())
    options = [f"--{name}={path}" for name, path in files.items()]
    arguments = ["-m", "validator", "mcp", *options, f"--validator={world.url}", *more]
    environment = os.environ | world.environment(world.wallet_user)
    return arguments, environment | {"CANTON_MANDATE_MCP_TOKEN": TOKEN}


async def start(market, *arguments, **options):
    process = await start_python(*arguments, **options)
    market.stack.push_async_callback(process.wait)
    market.stack.callback(lambda: process.returncode is None and process.kill())
    return process


async def is_listening(market, url):
    with suppress(httpx.TransportError):
        return await market.http.get(url)


async def tools_for(market, *origins, **options):
    agent, validator = market.agent, await market.world.client(market.agent.key)
    mandate, grant = Mandate(agent.key.did, agent.delegation), market.grant(max_chain_length=3)
    return await market.enter(Tools(validator, agent.wallet, mandate, grant, origins, **options))
