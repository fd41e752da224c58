"""Commands for seeing what you have and may spend, and for taking funds in or back."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from validator.cli import discovery
from validator.cli.acting import ActingAgent, acting_as
from validator.cli.common import (
    LOCAL_VALIDATOR,
    AsJson,
    InstrumentName,
    KeyPath,
    LedgerAddress,
    OwnerKey,
    ValidatorUrl,
    blocking,
    client,
    connection,
    print_json,
    say,
)

if TYPE_CHECKING:
    from validator.cli.words import Money
    from validator.wallet import Wallet

commands = typer.Typer()


def money_of(wallet: Wallet) -> Money:
    from validator.cli.words import Money

    return Money(wallet.registry.instrument.id, wallet.registry.decimals)


@commands.command()
@blocking
async def budget(
    key: KeyPath,
    agent: Annotated[
        str | None,
        typer.Option(
            metavar="DID",
            callback=discovery.did_or_party,
            help="Show the budgets of this agent of yours instead of your own.",
        ),
    ] = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    as_json: AsJson = False,
) -> None:
    """Show what is left of your own budgets, or your agent's."""
    from validator.cli.words import show_agent

    async with client(validator, key) as api:
        report, registry = await api.agent(agent), await api.registry()
    if as_json:
        print_json(report.model_dump(mode="json"))
    else:
        show_agent(report, {e.instrument: e.decimals for e in registry.instruments}, in_full=True)


@commands.command()
@blocking
async def balance(
    context: typer.Context,
    agent: ActingAgent = None,
    key: OwnerKey = None,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
) -> None:
    """Show your funds, and the payments under way."""
    if agent:
        acting = acting_as(context, agent, validator, "key")
        key, validator, ledger = acting.folder.key_file, acting.validator, ledger or acting.ledger()
    key = discovery.own_key(context, key) or Path()
    async with client(validator, key) as api, connection(ledger) as participant:
        wallet = await api.wallet(participant, instrument)
        say(money_of(wallet).show(await wallet.balance()))
        for each in await wallet.under_way():
            way = "out" if each.transfer.sender == wallet.party else "in"
            waits = "a verdict" if each.awaits_verdict else "its counterparty"
            amount = each.transfer.amount.rstrip("0").rstrip(".")
            say(f"  {amount} {way}, waiting for {waits}: {each.contract_id}")


@commands.command()
@blocking
async def accept(
    key: KeyPath,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
) -> None:
    """Accept every certified payment that waits for you."""
    from validator.ledger import LedgerError
    from validator.wallet import WalletError

    async with client(validator, key) as api, connection(ledger) as participant:
        wallet, accepted = await api.wallet(participant, instrument), 0
        for each in await wallet.under_way():
            if each.transfer.receiver == wallet.party and each.awaits_receiver:
                try:
                    await wallet.accept(each.contract_id)
                    accepted += 1
                except (LedgerError, WalletError) as error:
                    # One failure must not block the other payments.
                    say(f"Could not accept {each.contract_id}: {error}", err=True)
        say(f"Accepted {accepted}. You have {money_of(wallet).show(await wallet.balance())}")


@commands.command()
@blocking
async def withdraw(
    id: Annotated[
        str, typer.Argument(help="The id of the payment, as `pay` or `balance` shows it.")
    ],
    key: KeyPath,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    agent: Annotated[
        str | None,
        typer.Option(
            metavar="DID",
            callback=discovery.did_or_party,
            help="Withdraw a payment of this agent, as its controller (its owner). The agent"
            " must have an external party.",
        ),
    ] = None,
) -> None:
    """Take back a payment that has not settled."""
    async with client(validator, key) as api, connection(ledger) as participant:
        wallet = await api.wallet(participant, instrument, agent=agent)
        if id not in (each.contract_id for each in await wallet.under_way()):
            id = (await api.verdict(id)).contract_id  # Each step gives a payment a new contract id.
        await wallet.withdraw(id)
        say(f"Withdrawn. You have {money_of(wallet).show(await wallet.balance())}")


@commands.command()
@blocking
async def reclaim(
    key: KeyPath,
    instrument: InstrumentName = None,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
) -> None:
    """Take back the funds that expired payments have left locked.

    It is safe to run this command again.
    """
    async with client(validator, key) as api, connection(ledger) as participant:
        wallet = await api.wallet(participant, instrument)
        money, amount = money_of(wallet), await wallet.reclaim()
        say(f"Took back {money.show(amount)}. You have {money.show(await wallet.balance())}")
