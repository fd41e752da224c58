"""Mandates, budgets and verdicts in plain words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from validator.api import AgentInfo, EnrolmentInfo, RegistryInfo, VerdictInfo
from validator.cli.common import fail, option, say
from validator.mandates import Cart, Delegation, Instrument, Intent, Timestamp
from validator.mandates.amounts import from_units, show_amount, to_units
from validator.mandates.grants import Grant
from validator.rules import Profile, Requirement


@dataclass(frozen=True)
class Money:
    symbol: str = "units"
    decimals: int = 0

    def parse(self, name: str, text: str) -> int:
        if not (units := option(name, lambda each: to_units(each, self.decimals), text)):
            fail(f"{name}: it must be more than zero")
        return units

    def decimal(self, units: int) -> str:
        return from_units(units, self.decimals)

    def show(self, units: int) -> str:
        return show_amount(self.decimal(units), self.symbol)


def _when(time: Timestamp) -> str:
    if not time.text.endswith("Z"):
        return time.text
    return f"{time.text[:10]} {time.text[11:19]} UTC"


def describe(body: Delegation | Intent | Cart, money: Money) -> Iterator[str]:
    if isinstance(body, Delegation):
        yield f"Delegation: {body.controller_did}"
        yield f"  lets {body.principal_did} pay anyone"
        yield f"  up to {money.show(body.max_per_transaction)} at a time,"
        yield f"  and up to {money.show(body.max_daily_spend)} in any 24 hours,"
        if (over := body.approve_over) is not None:
            yield f"  with the controller's approval for each payment over {money.show(over)},"
        operations, protocols, chains = (
            ", ".join(listed) or "nothing"
            for listed in (
                body.operations,
                body.allowed_payment_protocols,
                body.allowed_chains,
            )
        )
        yield f"  by {operations} ({protocols}) on {chains},"
    elif isinstance(body, Intent):
        yield f"Intent: {body.principal_did}"
        yield f"  may spend up to {money.show(body.max_amount)} in all"
        yield f"  for {body.description!r} (the registry does not check what is bought),"
    else:
        yield f"Cart: one payment of exactly {money.show(body.total_amount)}"
        yield f"  to {body.counterparty_did},"
        yield f"  under the intent {body.intent_mandate_root.hex()},"
    start = f"from {_when(body.start)} " if body.start else ""
    yield f"  {start}until {_when(body.end) if body.end else 'it is revoked'}."


def describe_grant(grant: Grant, money: Money) -> Iterator[str]:
    yield f"Grant {grant.hash}: {grant.delegator}"
    yield f"  lets {grant.delegatee} pay {', '.join(grant.allowed_merchants) or 'nobody'}"
    yield f"  in {', '.join(sorted(grant.tickers)) or 'no currency'},"
    yield f"  up to {money.show(grant.cap_per_tx)} at a time,"
    yield f"  and up to {money.show(grant.cap_per_period)} in any {grant.period_seconds} s,"
    below = grant.max_chain_length - 1
    yield f"  through sub-grants up to {below} deep," if below else "  in one payment only,"
    yield f"  until {_when(grant.end)}."


def loopholes(
    body: Delegation | Intent | Cart, signer: str, enrolment: EnrolmentInfo, registry: RegistryInfo
) -> Iterator[str]:
    """How the agent could pay without heeding this mandate."""
    fix = "The operator can change that with `enroll --update"
    if registry.mode == "shadow":
        yield "this registry runs in shadow mode, and enforces no mandate at all."
    elif registry.profile is Profile.CIP:
        yield f"this registry runs the cip profile, so the agent can leave the {body.NAME} out."
    elif isinstance(body, Intent) and not set(enrolment.requires) - {Requirement.GRANT}:
        yield f"the enrolment lets the agent leave the intent out. {fix} --add-require intent`."
    elif isinstance(body, Cart) and signer != enrolment.did:
        if Requirement.APPROVED_CART not in enrolment.requires:
            yield (
                "the enrolment lets the agent sign its own carts or leave them out."
                f" {fix} --add-require approved_cart`."
            )
    elif isinstance(body, Delegation) and not enrolment.instrument:
        yield f"the limits apply to any instrument, in its own units. {fix} --instrument ID`."


def show_agent(agent: AgentInfo, decimals: Mapping[Instrument, int], *, in_full: bool) -> None:
    enrolment = agent.enrolment
    instrument = enrolment.instrument or (next(iter(decimals)) if len(decimals) == 1 else None)
    money = (
        Money(instrument.id, decimals[instrument])
        if instrument in decimals and instrument
        else Money()
    )
    say(f"{enrolment.did}  {agent.status}{'' if enrolment.governed else ', ungoverned'}", bold=True)
    if in_full:
        say(f"  party       {enrolment.party}")
        say(f"  controller  {enrolment.controller or 'none'}")
        say(f"  instrument  {enrolment.instrument or 'any'}")
        say(f"  requires    {', '.join(enrolment.requires) or 'nothing'}")
    if Requirement.GRANT in enrolment.requires:
        say("  It also needs a grant, which may have less left: see `grant inspect`.")
    for each in agent.mandates:
        purpose = "for 24 hours" if each.kind == "delegation" else f"for {each.description[:60]!r}"
        limit = "a limit not seen yet" if each.limit is None else money.show(each.limit)
        if each.status == "active":
            pending = f", {money.show(each.pending)} pending" if each.pending else ""
            left = "" if each.remaining is None else f"{money.show(each.remaining)} left of "
            say(f"  {each.kind:<12}{left}{limit} {purpose}{pending}")
        elif in_full:
            say(f"  {each.kind:<12}{each.status}: {limit} {purpose}", dim=True)
        if in_full:
            say(f"{'':<14}root {each.root}", dim=True)


def show_refusal(verdict: VerdictInfo, money: Money) -> None:
    """The values that the failed check compared."""
    from validator.rules.verdict import AMOUNT_NAMES

    for name, value in verdict.check.compared.items() if verdict.check else ():
        if name in AMOUNT_NAMES and str(value).isdigit():
            value = money.show(int(value))
        if value not in (None, []):
            say(f"  {name}: {', '.join(map(str, value)) if isinstance(value, list) else value}")
