"""Who may see or act for an agent through the API. For payments, the rules decide that."""

from validator.mandates.dids import canonical_did
from validator.rules import Enrolment
from validator.runtime.errors import Forbidden, QuotaExceeded
from validator.runtime.settings import Settings
from validator.store import Transaction

_TURNOVER = 10
"""A party is never deleted, so an owner may create only this many times its quota of agents."""


def authorities_over(enrolment: Enrolment, settings: Settings) -> frozenset[str]:
    return settings.registry.trusted_issuers | {enrolment.controller or enrolment.did}


def is_known(tx: Transaction, did: str, settings: Settings) -> bool:
    """Whether the operator has vouched for a DID. Nobody else can make us resolve or store."""
    return (
        did in settings.registry.trusted_issuers
        or did in settings.agent_quotas
        or bool(tx.enrolments.of_dids([did]))
        or tx.enrolments.is_controller(did)
    )


def require_room_for_agent(tx: Transaction, owner: str, agent: str, settings: Settings) -> None:
    """Enforce the owner's quota.

    An agent that is still being enrolled counts too, so that concurrent requests cannot exceed the
    quota.
    """
    if (quota := settings.agent_quotas.get(owner)) is None:
        raise Forbidden(f"{owner} may not enrol agents. Ask the operator to list it in `owners`.")
    agents = tx.enrolments.agents_of(owner)
    found = tx.revocations.among([canonical_did(each) for each in agents])
    final = (each for each in found if not each.agent and not tx.revocations.is_suspension(each))
    revoked = {each.subject for each in final if each.signer in (None, canonical_did(owner))}
    if quota and len(agents | {agent}) > quota * _TURNOVER:
        raise QuotaExceeded(
            f"you have had {len(agents)} agents, and each keeps its party on the participant."
            " Ask the operator to raise your `max_agents`."
        )
    if len({*map(canonical_did, agents | {agent})} - revoked) > quota:
        raise QuotaExceeded(
            f"the operator allows you {quota} agents. Remove one, or ask the operator for more."
        )


def may_see(caller: str | None, enrolment: Enrolment, settings: Settings) -> bool:
    """A `caller` of `None` is the operator."""
    return caller in {None, enrolment.did, *authorities_over(enrolment, settings)}
