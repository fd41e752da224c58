"""A world in which the certifier is an account provider of the official test token."""

import asyncio
import secrets

import uvicorn

from examples.provider_token import ProviderToken
from tests.support.world import World, eventually
from validator.ledger.standard import v2
from validator.sandbox.hosting import free_port
from validator.wallet import Account
from validator.web.app import registry_app
from validator.web.listening import _Server


class ProviderWorld(World):
    async def _make_token(self, instrument):
        self.provider = await self.ledger.allocate_party(f"certifier-{secrets.token_hex(4)}")
        self.token = ProviderToken(self.ledger, instrument, decimals=2)
        await self.token.set_up()
        config = uvicorn.Config(
            registry_app([self.token]), port=free_port(), log_config=None, lifespan="off"
        )
        server = _Server(config)
        serving = asyncio.create_task(server.serve())
        self._stack.push_async_callback(lambda: serving)
        self._stack.callback(setattr, server, "should_exit", True)
        await eventually(lambda: server.started)
        return {
            "provider": {"party": self.provider, "registry_url": f"http://127.0.0.1:{config.port}"}
        }

    async def shop(self, *, preapproved=False):
        return await super().shop(preapproved=False)

    async def fund(self, party, amounts):
        """It approves the mints itself, so that no daemon need be running."""
        await self.token.open_account(account := Account(party, self.provider, "agent"))
        for amount in amounts:
            await self.token.mint(account, amount)
        for offer in await self.wallet(account).under_way():
            await self.exercise(self.provider, v2.ACCEPT_TRANSFER, offer.contract_id)
        return account
