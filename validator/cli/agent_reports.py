"""Printing an owner's agents."""

from collections.abc import Sequence

from validator.api.owners import PaymentRecord
from validator.cli.common import say
from validator.mandates.amounts import show_amount
from validator.names import Names
from validator.owner.payees import show_merchant
from validator.owner.status import EXPLANATIONS, Status


def as_json(status: Status) -> dict[str, object]:
    """Amounts are strings of units, as everywhere in our JSON."""
    shown: dict[str, object] = {n: getattr(status, n) for n in ("name", "did", "party", "state")}
    if not (terms := status.terms):
        return shown
    amounts = {"balance": status.balance, "spent": status.spent, "left": status.left}
    amounts |= {"per_payment": terms.per_payment, "daily": terms.daily}
    return shown | {
        "instrument": str(terms.instrument.instrument),
        "decimals": terms.instrument.decimals,
        **{name: str(units) for name, units in amounts.items()},
        "approve_over": None if terms.approve_over is None else str(terms.approve_over),
        "ends": terms.ends.isoformat(),
        "payees": terms.payees,
        "allow": terms.allow,
        "allow_unsigned": terms.allow_unsigned,
    }


def show_list(listed: Sequence[Status]) -> None:
    if not listed:
        return say("You have no agents yet. Add one with `canton-mandate agent add`.")
    rows = [["NAME", "STATE", "LEFT FOR 24 HOURS", "FUNDS", "ENDS (UTC)"]]
    for each in listed:
        rows.append([each.name, each.state, "", "", ""])
        if terms := each.terms:
            left = f"{terms.show(each.left)} of {terms.show(terms.daily)}"
            rows[-1][2:] = left, terms.show(each.balance), f"{terms.ends:%Y-%m-%d %H:%M}"
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(map(str.ljust, row, widths)).rstrip(), bold=row is rows[0])
    return None


def show_one(status: Status, payments: Sequence[PaymentRecord], names: Names) -> None:
    say(f"{status.name} is {status.state}. {EXPLANATIONS[status.state]}", bold=True)
    if terms := status.terms:
        say(
            f"It has {terms.show(status.balance)}, and its limit for 24 hours still allows"
            f" {terms.show(status.left)}."
        )
        say()
        for line in terms.describe(status.name, [show_merchant(names, e) for e in terms.payees]):
            say(line, named=False)
        say()
        say("Its latest payments, in UTC:" if payments else "It has made no payments.")
        for each in payments:
            amount = show_amount(each.amount, terms.instrument.id)
            payee = names.of(each.receiver) or names.of(each.receiver_did) or each.receiver
            state = f"refused: {each.sentence} ({each.reason})" if each.reason else each.state
            when = each.judged_at[:16].replace("T", " ")
            say(f"  {when}  {amount} to {payee}, {state}", named=False)
    say()
    say(f"DID    {status.did}", named=False, dim=True)
    say(f"Party  {status.party or 'none yet'}", named=False, dim=True)
