"""Commands for the reference token."""

from typing import Annotated

import typer

from validator.cli import discovery
from validator.cli.common import (
    LOCAL_VALIDATOR,
    REFUSED,
    Config,
    InstrumentName,
    KeyPath,
    LedgerAddress,
    ValidatorUrl,
    blocking,
    client,
    connection,
    fail,
    opened,
    say,
)

commands = typer.Typer(
    help="Administer the reference token, and get funds for testing.", no_args_is_help=True
)

Amount = Annotated[str, typer.Argument(help="The amount of funds, such as 19.99.")]


@commands.command()
@blocking
async def admin(
    name: Annotated[
        str, typer.Argument(help="The party's hint, which becomes the first part of its id.")
    ] = "registry",
    ledger: LedgerAddress = None,
) -> None:
    """Create the token's admin party, and print its id.

    It is safe to run this command again.
    """
    async with connection(ledger) as participant:
        await participant.wait_until_reachable()
        say(await participant.allocate_party(name))


@commands.command()
@blocking
async def mint(
    amount: Amount,
    to: Annotated[
        str,
        typer.Option(
            metavar="DID|PARTY", callback=discovery.did_or_party, help="Who receives the new funds."
        ),
    ],
    config: Config,
    instrument: InstrumentName = None,
) -> None:
    """Create new funds for a party, as the token's admin."""
    from validator.cli.words import Money
    from validator.ledger import ReferenceToken
    from validator.mandates.dids import parse_did, parse_party
    from validator.operations.reports import party_of

    async with opened(config) as runtime:
        chosen = runtime.settings.instrument_named(instrument)
        money = Money(chosen.id, runtime.settings.decimals[chosen])
        units = money.parse("AMOUNT", amount)
        owner = await party_of(runtime, parse_did(to)) if to.startswith("did:") else parse_party(to)
        await ReferenceToken(runtime.ledger, chosen).mint(owner, money.decimal(units))
    say(f"Minted {money.show(units)}")


@commands.command()
@blocking
async def migrate(config: Config, instrument: InstrumentName = None) -> None:
    """Upgrade an instrument from version 0.1.0 of the token.

    Run this as the token's admin. It is safe to run it again. The exit status is 0 if everything
    was moved to the new version, 1 if some payments are left, and 2 after an error.
    """
    from validator.ledger import LedgerError, token_migration
    from validator.ledger.reference_token import lacks_new_templates

    async with opened(config) as runtime:
        chosen = runtime.settings.instrument_named(instrument)
        if not runtime.settings.by_instrument[chosen].reference_token:
            fail(f"{chosen.id} is not the reference token: see `reference_token`")
        try:
            result = await token_migration.migrate(runtime.ledger, chosen)
        except LedgerError as error:
            if lacks_new_templates(error):
                fail(
                    "the participant has only version 0.1.0: upload the DAR that `make daml` builds"
                )
            raise
    say(f"{chosen.id} uses the new templates. Payments moved: {result.moved}")
    for id, cause in result.left.items():
        say(f"Could not move {id}: {cause}", err=True)
    if result.left:
        raise typer.Exit(REFUSED)


@commands.command()
@blocking
async def preapprove(
    key: KeyPath,
    validator: ValidatorUrl = LOCAL_VALIDATOR,
    ledger: LedgerAddress = None,
    instrument: InstrumentName = None,
) -> None:
    """Accept all payments to you in advance.

    Each payment then settles as soon as it is certified, and you need not run `accept`.
    """
    from validator.ledger import ReferenceToken

    async with client(validator, key) as api, connection(ledger) as participant:
        wallet = await api.wallet(participant, instrument)
        if (await api.registry()).instrument(str(wallet.registry.instrument)).provider:
            fail("only the reference token has preapprovals: take payments with `accept`", REFUSED)
        await ReferenceToken(participant, wallet.registry.instrument).preapprove(wallet.party)
    say(f"Payments in {wallet.registry.instrument.id} now settle without being accepted")


@commands.command()
@blocking
async def tap(
    amount: Amount,
    to: Annotated[
        str,
        typer.Option(
            metavar="PARTY", callback=discovery.party, help="The party that is offered the funds."
        ),
    ],
    ledger: LedgerAddress = None,
) -> None:
    """Offer a party some simulated Canton Coin.

    This works only on the simulated ledger.
    """
    from validator.cli.words import Money
    from validator.mandates.dids import parse_party
    from validator.sandbox.coin_registry import CoinRegistry

    async with connection(ledger) as participant:
        await participant.wait_until_reachable()
        if "simulator" not in await participant.version():
            fail("only the sandbox has a faucet: send funds from any wallet", REFUSED)
        coin = await CoinRegistry.open(participant)
        money = Money(coin.instrument.id, coin.decimals)
        await coin.top_up(parse_party(to), units := money.parse("AMOUNT", amount))
    say(f"Offered {money.show(units)}. The agent's wallet accepts it by itself.")
