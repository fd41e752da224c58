"""Fetching and showing the grants that someone gave or holds."""

from validator.api import RegistryInfo
from validator.api.grants import MAX_GRANTS_LISTED, GrantPage, ListedGrant
from validator.cli.common import say
from validator.cli.words import Money, describe_grant
from validator.mandates.grants import Grant
from validator.wallet import ValidatorClient


async def fetch_grants(api: ValidatorClient, count: int) -> list[ListedGrant]:
    listed: list[ListedGrant] = []
    after = ""
    for first in range(0, count, MAX_GRANTS_LISTED):
        wanted = min(count - first, MAX_GRANTS_LISTED)
        page = await api.call(GrantPage, f"/v1/grants?count={wanted}&after={after}")
        listed += page.grants
        if not (after := page.more or ""):
            break
    return listed


def money_of(registry: RegistryInfo, grant: Grant) -> Money:
    named = [each for each in registry.instruments if each.ticker in grant.tickers]
    return Money(named[0].id, named[0].decimals) if len(named) == 1 else Money()


def show_grants(listed: list[ListedGrant], registry: RegistryInfo) -> None:
    for each in listed:
        grant = Grant.from_json(each.grant)
        money, is_active = money_of(registry, grant), each.status == "active"
        for line in describe_grant(grant, money):
            say(line, dim=not is_active)
        left = f", with {money.show(each.remaining)} left now" if is_active else ""
        say(f"  It is {each.status}{left}.", bold=is_active)
    if not listed:
        say("You have given no grant, and hold none. Give one with `canton-mandate grant issue`.")
