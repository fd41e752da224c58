"""How an agent stands and what it has paid, and pausing it."""

from dataclasses import dataclass
from typing import Literal
from urllib.parse import urlencode

from validator.api import AgentInfo
from validator.api.owners import Pause, PaymentPage, SpendingHistory
from validator.owner.agent_folder import AgentFolder
from validator.owner.session import Owner, now_of, terms_of
from validator.owner.terms import Terms
from validator.wallet import ValidatorError
from validator.wallet.client import live_delegations

State = Literal[
    "active", "paused", "suspended", "expired", "revoked", "unfinished", "removing", "unknown"
]

EXPLANATIONS: dict[State, str] = {
    "active": "It can pay.",
    "paused": "You have paused it. `agent resume` lets it pay again.",
    "suspended": "The operator has suspended it, and only the operator can end that.",
    "expired": "Its budget has ended. `agent set --for` renews it.",
    "revoked": "It is revoked. `agent remove` brings its funds home.",
    "unfinished": (
        "Its last `agent add` or `agent set` was interrupted, or the validator has lost it. Run"
        " that command again."
    ),
    "removing": "It can pay no more. Run `agent remove` again to finish removing it.",
    "unknown": "The validator does not list it as yours. Ask the operator why.",
}


@dataclass(frozen=True, kw_only=True)
class Status:
    """Amounts are in units."""

    name: str
    did: str
    party: str | None
    state: State
    terms: Terms | None = None
    """The agent's terms, absent until it has been given any."""
    is_paused: bool = False
    balance: int = 0
    spent: int = 0
    """What counts against its limit for 24 hours now."""

    @property
    def left(self) -> int:
        """What its limit for 24 hours still allows."""
        return max(0, self.terms.daily - self.spent) if self.terms else 0


async def status_of(owner: Owner, agent: AgentFolder) -> Status:
    record = agent.record()
    if not agent.has_mandate:
        return Status(name=agent.name, did=record.did, party=record.party, state="unfinished")
    try:
        registry, report = await owner.api.registry(), await owner.api.agent(record.did)
    except ValidatorError as error:
        if error.status != 404:
            raise
        return Status(name=agent.name, did=record.did, party=record.party, state="unknown")
    terms, live = terms_of(agent, registry), live_delegations(report)
    async with owner.wallet_of(agent) as (_, wallet):
        balance = await wallet.balance()
    # After a restore, the validator may have older limits than those that we would show.
    own = agent.mandate().delegation
    others = set(live) - {own.body.root.hex() if own else None}
    conditions: dict[State, bool] = {
        "removing": record.stage == "removing",
        "revoked": report.status == "revoked",
        "suspended": report.suspended_by_operator,
        "paused": report.paused,
        "unfinished": record.stage != "ready" or len(record.grants) > 1 or bool(others),
        "expired": terms.ends <= now_of(registry),
    }
    delegations = (each for each in report.mandates if each.kind == "delegation")
    return Status(
        name=agent.name,
        did=record.did,
        party=record.party,
        state=next(
            (s for s, holds in conditions.items() if holds), "active" if live else "revoked"
        ),
        terms=terms,
        is_paused=report.paused,
        balance=balance,
        spent=max((each.pending + each.settled for each in delegations), default=0),
    )


async def set_paused(owner: Owner, name: str, paused: bool) -> AgentInfo:
    body = Pause(did=owner.home.agent(name).record().did, paused=paused).model_dump_json()
    return await owner.api.call(AgentInfo, "/v1/agent/pause", body.encode())


async def payments(
    owner: Owner, agent: AgentFolder, *, before: str = "", count: int = 50
) -> PaymentPage:
    query = urlencode({"did": agent.record().did, "before": before, "count": count})
    return await owner.api.call(PaymentPage, f"/v1/agent/payments?{query}")


async def spending(
    owner: Owner, agent: AgentFolder, period: Literal["hour", "day"], count: int
) -> SpendingHistory:
    query = urlencode({"did": agent.record().did, "period": period, "count": count})
    return await owner.api.call(SpendingHistory, f"/v1/agent/spending?{query}")
