"""Starting the sandbox's parts in one event loop, each after those that it needs."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from resolvers.concurrency import first, together
from validator import web
from validator.certifier import Certifier
from validator.certifier.replicas import note_settings
from validator.home_folder import HomeError
from validator.ledger import Ledger, LedgerSettings
from validator.mandates import party_hint
from validator.owner import Home
from validator.owner.page import serve_page
from validator.owner.session import Owner
from validator.runtime import Runtime, Settings
from validator.sandbox.hosting import hosted
from validator.sandbox.server import Simulator
from validator.sandbox.up import shop
from validator.sandbox.up.accounts import open_accounts
from validator.sandbox.up.folder import SandboxFolder, create_once, key_in
from validator.sandbox.up.ports import PREFERRED, Ports
from validator.wallet import ValidatorClient

_START_SECONDS = 50


@dataclass(frozen=True)
class Sandbox:
    owner: Owner
    simulator: Simulator
    runtime: Runtime
    shop_url: str
    page_url: str
    """It includes the page's secret."""
    notices: list[str]
    """What the user should know about this start."""
    daemon: asyncio.Future[Any]
    """The validator's work, which ends by itself only with an error."""


@asynccontextmanager
async def open_sandbox(
    home: Home,
    *,
    preferred_ports: Mapping[str, int] = PREFERRED,
    start_log: Callable[[Settings], None] = lambda _: None,
) -> AsyncIterator[Sandbox]:
    """The caller holds `home_folder.running`. Everything answers once this has been entered."""
    folder = SandboxFolder(home)
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        ports = stack.enter_context(Ports(folder.recorded_ports(), preferred_ports))
        owner_key, shop_key = key_in(home.key_file), key_in(folder.shop_key)
        simulator = await enter(Simulator(ports.release("ledger"), journal=folder.journal))
        ledger = await enter(Ledger(LedgerSettings(address=simulator.address)))
        folder.write_config(
            ports,
            admin=await ledger.allocate_party("registry"),
            owner=owner_key.did,
            shop=await ledger.allocate_party(party_hint(shop_key.did)),
        )
        await folder.record(ports)

        can_sell = _has_x402()
        start_log(settings := _prepare_x402(folder.settings(), can_sell))
        runtime = await enter(Runtime.open(settings))
        await runtime.store.run(partial(note_settings, settings))
        await open_accounts(runtime, home, owner=owner_key.did, shop=shop_key.did)
        daemon = await enter(_validating(runtime, ports))

        url = ports.url("API")
        app = shop.open_shop(url, shop_key, folder.deliveries) if can_sell else shop.closed_shop()
        shop_url = await enter(hosted(app, ports.release("shop")))
        owner = Owner(home, owner_key, url, await enter(ValidatorClient(url, owner_key)), ledger)
        page_url = await enter(serve_page(owner, ports.release("owner's page")))
        notices = [*ports.moves]
        if ports.moves:
            notices.append("Your agents have the new addresses. Restart any MCP client that runs.")
        if not can_sell:
            notices.append(shop.NEEDS_EXTRA)
        yield Sandbox(owner, simulator, runtime, shop_url, page_url, notices, daemon)


def _has_x402() -> bool:
    try:
        import_module("validator.x402")
    except ModuleNotFoundError:
        return False
    return True


def _prepare_x402(settings: Settings, is_installed: bool) -> Settings:
    """Without the extra, the validator still certifies every payment that is not over HTTP."""
    if not is_installed or not settings.x402:
        return settings.model_copy(update={"x402": None})
    from validator.x402.receipts.keys import create_keys

    create_once(settings.x402.receipt_keys, create_keys)
    return settings


@asynccontextmanager
async def _validating(runtime: Runtime, ports: Ports) -> AsyncIterator[asyncio.Future[Any]]:
    certifier = Certifier(runtime)

    async def serve() -> None:
        ports.release("API")
        await web.serve(runtime)

    daemon = asyncio.ensure_future(together(serve(), certifier.run()))
    try:
        await first(certifier.ready(), asyncio.shield(daemon), _give_up())
        yield daemon
    finally:
        daemon.cancel()
        await asyncio.gather(daemon, return_exceptions=True)


async def _give_up() -> None:
    await asyncio.sleep(_START_SECONDS)
    raise HomeError(f"the validator has not started within {_START_SECONDS} s. See validator.log.")
