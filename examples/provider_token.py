"""Sets up the official splice-test-token-v2, unmodified, and serves its choice contexts.

    python examples/provider_token.py serve --admin PARTY [--dar FILE] [--port 8300]
    python examples/provider_token.py fund --admin PARTY --provider PARTY --owner PARTY 100

The CANTON_MANDATE_LEDGER__* variables say how to reach the ledger. To keep the example short, one
user acts for the admin, the provider and the owner. In real use, each of them acts for itself.
"""

import argparse
import asyncio
import time
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import uvicorn

from validator.ledger import Ledger, standard
from validator.ledger.client import event_format
from validator.ledger.registry import Context, Disclosure, Factory
from validator.ledger.standard import v2
from validator.ledger.values import Choice, Record, create
from validator.ledger.views import INTERFACES, read_created
from validator.mandates import Instrument
from validator.runtime.settings import ledger_from_environment
from validator.sandbox import official_token as token
from validator.wallet import Account
from validator.web.app import registry_app


class ProviderToken:
    """One instrument of the token, as its admin sees it. It is a `Registry`."""

    def __init__(self, ledger: Ledger, instrument: Instrument, decimals: int = 10) -> None:
        self.instrument = instrument
        self.decimals = decimals
        self._ledger = ledger

    async def set_up(self) -> None:
        if not await self._contracts(token.RULES):
            admin = self.instrument.admin
            await self._ledger.transact(admin, [create(token.RULES, admin=admin)])

    async def open_account(self, account: Account) -> None:
        """The provider proposes an account that needs its approval, and the owner accepts."""
        known = (each["account"] for each, _ in await self._contracts(token.CONFIG))
        if account.provider and asdict(account) not in known:
            proposal = create(token.PROPOSAL, config=self._config(account))
            made = await self._ledger.transact(account.provider, [proposal])
            accept = token.ACCEPT_PROPOSAL.command(made.events[0].created.contract_id)
            await self._ledger.transact(account.owner, [accept])

    async def mint(self, account: Account, amount: str) -> None:
        """Offer new funds, and accept as the owner. The certifier then approves as the provider."""
        [(_, rules), *_] = await self._contracts(token.RULES)
        offer = token.OFFER_MINT.command(
            rules.contract_id,
            receiver=asdict(account),
            amount=amount,
            instrumentId=asdict(self.instrument),
            offeredAt=int(time.time() - 300) * 1_000_000,
            receiverConfig=self._config(account),
        )
        made = await self._ledger.transact(self.instrument.admin, [offer])
        id = token.OFFER_MINT.result.read(made.events[0].exercised.exercise_result)["offerCid"]
        context = await self.context(v2.ACCEPT_TRANSFER, id)
        extra = standard.extra_args(context.values)
        accept = v2.ACCEPT_TRANSFER.command(id, actors=[account.owner], extraArgs=extra)
        await self._ledger.transact(account.owner, [accept], disclosed=context.disclosed)

    async def factory(self, choice: Choice, arguments: Mapping[str, Any]) -> Factory:
        allocations = [each["allocationCid"] for each in arguments.get("allocations", ())]
        context = await self._context(repr(arguments), allocations)
        kind = "offer" if "transfer" in arguments else None
        return Factory(context.values[token.RULES_KEY][1], context, kind)

    async def context(self, choice: Choice, contract_id: str) -> Context:
        return await self._context("", [contract_id])

    async def _context(self, mentioned: str, payments: list[str]) -> Context:
        """Disclose the token's rules, the parties' configs, and the holdings of `payments`."""
        interfaces = [v2.HOLDING, *INTERFACES[:3]]
        events = event_format([self.instrument.admin], interfaces=interfaces, blobs=True)
        active = {
            each.created_event.contract_id: each for each in await self._ledger.contracts(events)
        }
        holdings = []
        for id in payments:
            if id in active and (payment := read_created(active[id].created_event)):
                mentioned += f" {payment.transfer.sender} {payment.transfer.receiver}"
                holdings += [
                    Disclosure.of(active[each]) for each in payment.inputs if each in active
                ]
        [(_, rules), *_] = await self._contracts(token.RULES)
        configs = [
            disclosure
            for config, disclosure in await self._contracts(token.CONFIG)
            if config["account"]["owner"] in mentioned
        ]
        values = {
            token.RULES_KEY: ("AV_ContractId", rules.contract_id),
            token.CONFIGS_KEY: (
                "AV_List",
                [("AV_ContractId", each.contract_id) for each in configs],
            ),
        }
        return Context(values, [rules, *configs, *holdings])

    def _config(self, account: Account) -> dict[str, Any]:
        return {"admin": self.instrument.admin, "account": asdict(account)} | token.GUARDED

    async def _contracts(self, template: Record) -> list[tuple[dict[str, Any], Disclosure]]:
        admin = self.instrument.admin
        found = await self._ledger.contracts(
            event_format([admin], templates=[template.name], blobs=True)
        )
        read = [
            (template.read_fields(e.created_event.create_arguments), Disclosure.of(e))
            for e in found
        ]
        return [(payload, disclosure) for payload, disclosure in read if payload["admin"] == admin]


async def main(options: argparse.Namespace) -> None:
    async with Ledger(ledger_from_environment(None)) as ledger:
        if options.dar:
            await ledger.upload(options.dar.read_bytes())
        registry = ProviderToken(ledger, Instrument(options.admin, options.instrument))
        await registry.set_up()
        if options.action == "fund":
            account = Account(options.owner, options.provider, options.account_id)
            await registry.open_account(account)
            await registry.mint(account, options.amount)
        else:
            config = uvicorn.Config(registry_app([registry]), port=options.port, access_log=False)
            await uvicorn.Server(config).serve()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--admin", required=True)
    shared.add_argument("--instrument", default="TEST")
    shared.add_argument("--dar", type=Path, help="upload the official DAR first")
    actions = parser.add_subparsers(dest="action", required=True)
    actions.add_parser("serve", parents=[shared]).add_argument("--port", type=int, default=8300)
    fund = actions.add_parser("fund", parents=[shared])
    fund.add_argument("--provider", required=True)
    fund.add_argument("--owner", required=True)
    fund.add_argument("--account-id", default="agent")
    fund.add_argument("amount")
    asyncio.run(main(parser.parse_args()))
