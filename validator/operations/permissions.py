"""Who may see or act for an agent through the API. For payments, the rules decide that."""

from validator.rules import Enrolment
from validator.runtime.settings import Settings
from validator.store import Transaction


def authorities_over(enrolment: Enrolment, settings: Settings) -> frozenset[str]:
    return settings.registry.trusted_issuers | {enrolment.controller or enrolment.did}


def is_known(tx: Transaction, did: str, settings: Settings) -> bool:
    """Whether the operator has vouched for a DID. Nobody else can make us resolve or store."""
    return (
        did in settings.registry.trusted_issuers
        or bool(tx.enrolments.of_dids([did]))
        or tx.enrolments.is_controller(did)
    )


def may_see(caller: str | None, enrolment: Enrolment, settings: Settings) -> bool:
    """A `caller` of `None` is the operator."""
    return caller in {None, enrolment.did, *authorities_over(enrolment, settings)}
