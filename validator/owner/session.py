"""An owner's connection to its validator, with its folder."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from validator.api import RegistryInfo
from validator.ledger import Ledger
from validator.owner.agent_folder import AgentFolder
from validator.owner.home import Home
from validator.owner.terms import Terms
from validator.wallet import ValidatorClient, Wallet
from validator.wallet.key_files import StoredKey


@dataclass(frozen=True)
class Owner:
    home: Home
    key: StoredKey
    validator: str
    api: ValidatorClient
    """The validator's client, which signs its requests with `key`."""
    ledger: Ledger
    """Used only for the owner's own funds, and for an agent with an ordinary party."""
    ca_file: Path | None = None

    @asynccontextmanager
    async def wallet_of(self, agent: AgentFolder) -> AsyncIterator[tuple[ValidatorClient, Wallet]]:
        async with ValidatorClient(self.validator, agent.key(), ca_file=self.ca_file) as api:
            yield api, await api.wallet(self.ledger, agent.record().instrument)


def now_of(registry: RegistryInfo) -> datetime:
    return datetime.fromisoformat(registry.now)


def terms_of(agent: AgentFolder, registry: RegistryInfo) -> Terms:
    return Terms.of(agent, registry.instrument(agent.record().instrument))
