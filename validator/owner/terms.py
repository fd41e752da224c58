"""What an owner allows an agent: as it is asked for, as it is signed, and in plain words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Self

from validator.api import InstrumentInfo
from validator.files import naming
from validator.mandates import Delegation, Malformed
from validator.mandates.amounts import from_units, show_amount, to_units
from validator.mandates.grants import CURRENCY_URN, MAX_LIST_LENGTH
from validator.mandates.times import parse_duration
from validator.owner.agent_folder import AgentFolder
from validator.wallet import GrantChain, Signed, Signer, issue_grant, make_delegation, sign

NONE = "none"
MAX_HOSTS = 64

# A verdict is made at the newest time known, which can be a little behind.
_HEAD_START = timedelta(minutes=1)
_GRANT_DEPTH = 3
"""The agent can set a budget aside for a task, and make a sub-grant of that for each payment."""


@dataclass(frozen=True, kw_only=True)
class Changes:
    """Changes to an agent's terms, as a person writes them.

    A field that is `None` stays as it is.
    """

    per_payment: str | None = None
    daily: str | None = None
    lasting: str | None = None
    approve_over: str | None = None
    """An amount, or `none`."""
    payees: Sequence[str] | None = None
    """Names, DIDs or parties."""
    allow: Sequence[str] | None = None
    allow_unsigned: Sequence[str] | None = None


@dataclass(frozen=True, kw_only=True)
class Terms:
    """An agent's terms. Amounts are in units, and payees are written as a grant lists them."""

    instrument: InstrumentInfo
    ends: datetime
    per_payment: int = 0
    daily: int = 0
    approve_over: int | None = None
    payees: tuple[str, ...] = ()
    allow: tuple[str, ...] = ()
    allow_unsigned: tuple[str, ...] = ()

    @classmethod
    def of(cls, folder: AgentFolder, instrument: InstrumentInfo) -> Self:
        mandate, record = folder.mandate(), folder.record()
        if not mandate.delegation or not mandate.grant:
            raise Malformed(f"{folder.delegation_file} has no delegation. Add the agent anew.")
        delegation, grant = mandate.delegation.body, mandate.grant.leaf
        return cls(
            instrument=instrument,
            ends=datetime.fromisoformat(grant.end.text),
            per_payment=delegation.max_per_transaction,
            daily=delegation.max_daily_spend,
            approve_over=delegation.approve_over,
            payees=grant.allowed_merchants,
            allow=record.allow,
            allow_unsigned=record.allow_unsigned,
        )

    def with_limits(self, changes: Changes, now: datetime) -> Self:
        """Apply the changes to the amounts and the end time.

        Payees and hosts must be looked up first.
        """
        terms = self
        if changes.per_payment is not None:
            terms = replace(terms, per_payment=self.units("--per-payment", changes.per_payment))
        if changes.daily is not None:
            terms = replace(terms, daily=self.units("--daily", changes.daily))
        if (over := changes.approve_over) is not None:
            units = None if over == NONE else self.units("--approve-over", over, may_be_zero=True)
            terms = replace(terms, approve_over=units)
        if changes.lasting is not None:
            with naming("--for"):
                ends = now + parse_duration(changes.lasting)
            terms = replace(terms, ends=ends.replace(microsecond=0))
        return terms

    def check(self, now: datetime) -> None:
        for flag, value in ("--per-payment", self.per_payment), ("--daily", self.daily):
            if not value:
                raise Malformed(f"the agent needs a limit. Give {flag}, with an amount such as 5.")
        if self.ends <= now:
            raise Malformed("the budget needs an end in the future. Give --for, such as --for 7d.")
        if not 0 < len(self.payees) <= MAX_LIST_LENGTH:
            raise Malformed(
                f"the agent needs 1 to {MAX_LIST_LENGTH} payees. Give --payee for each of them."
            )
        if len(self.allow + self.allow_unsigned) > MAX_HOSTS:
            raise Malformed(
                f"an agent can fetch from at most {MAX_HOSTS} hosts. Leave some --allow out."
            )

    def units(self, flag: str, amount: str, *, may_be_zero: bool = False) -> int:
        with naming(flag):
            if (
                not (units := to_units(amount.strip(), self.instrument.decimals))
                and not may_be_zero
            ):
                raise Malformed("it must be more than zero")
        return units

    def decimal(self, units: int) -> str:
        return from_units(units, self.instrument.decimals)

    def show(self, units: int) -> str:
        return show_amount(self.decimal(units), self.instrument.id)

    def describe(self, name: str, payees: Sequence[str]) -> Iterator[str]:
        """Describe the terms in sentences. `payees` are the payees as they should be shown."""
        yield f"{name} may pay up to {self.show(self.per_payment)} at a time,"
        yield f"and up to {self.show(self.daily)} in any 24 hours,"
        yield f"until {self.ends:%Y-%m-%d %H:%M} UTC."
        yield f"It may pay only {', '.join(payees)}."
        if self.approve_over is not None and self.approve_over < self.per_payment:
            yield f"It must ask you before each payment over {self.show(self.approve_over)}."
        elif self.approve_over is not None:
            yield f"It never asks you, since it cannot pay over {self.show(self.approve_over)}."
        if self.allow:
            yield f"Its MCP server may fetch from {', '.join(self.allow)}."
        if self.allow_unsigned:
            yield f"It may also take unsigned prices from {', '.join(self.allow_unsigned)}."

    def sign(
        self, owner: Signer, agent: str, chain: str, now: datetime
    ) -> tuple[Signed[Delegation], GrantChain]:
        """Sign a delegation with the limits and a grant with the payees.

        The totals spent outlast the delegation.
        """
        delegation = make_delegation(
            controller=owner.did,
            agent=agent,
            chain=chain,
            max_per_transaction=self.per_payment,
            max_daily_spend=self.daily,
            valid_from=now - _HEAD_START,
            valid_until=self.ends,
            approve_over=self.approve_over,
        )
        grant = issue_grant(
            owner,
            delegatee=agent,
            cap_per_tx=self.per_payment,
            # Never the first to bind, so that a refusal names the limit that the owner has set.
            cap_per_period=self.daily + self.per_payment,
            period=timedelta(days=1),
            merchants=self.payees,
            currencies=[f"{CURRENCY_URN}{self.instrument.ticker}"],
            expires_at=self.ends,
            max_chain_length=_GRANT_DEPTH,
        )
        return sign(owner, delegation), grant
