"""Connecting as the owner whose folder this is."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from validator.cli.common import ca_file, connection, signer

if TYPE_CHECKING:
    from validator.owner import Home
    from validator.owner.session import Owner


@asynccontextmanager
async def as_owner(
    validator: str, key: Path | None, ledger: str | None, home: Home | None = None
) -> AsyncIterator[Owner]:
    from validator.owner import Home
    from validator.owner.session import Owner
    from validator.wallet import ValidatorClient

    home = home or Home.find()
    own = signer(key or home.key_file)
    async with (
        ValidatorClient(validator, own, ca_file=ca_file()) as api,
        connection(ledger) as participant,
    ):
        yield Owner(home, own, validator, api, participant, ca_file())
