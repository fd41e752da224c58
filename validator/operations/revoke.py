"""Taking authority away. Once a call here returns, no certification is sent under its subjects.

The one exception is a grant's grace for x402 payments that the ledger had recorded by then.
"""

import asyncio
import json
import logging
import time
from collections.abc import Sequence

from validator.api import RevocationStatement, Revoked
from validator.certifier.check import SEND_WITHIN_SECONDS
from validator.mandates import Signature
from validator.mandates.dids import canonical_did, parse_subject, spellings
from validator.mandates.forms import parse_member, parse_signature
from validator.mandates.statements import revocation_digest
from validator.operations.grants import revokers
from validator.operations.permissions import authorities_over, is_known
from validator.rules import Revocation
from validator.runtime.actors import local_user
from validator.runtime.errors import Forbidden, QuotaExceeded, Refusal
from validator.runtime.runtime import Runtime
from validator.runtime.settings import Settings
from validator.store import Store, Transaction

log = logging.getLogger(__name__)


def _as_enrolled(tx: Transaction, subject: str) -> str:
    """The enrolled spelling of a DID. Payments use that one, so another would revoke nothing."""
    enrolment = tx.enrolments.of_identity(subject := parse_subject(subject))
    return canonical_did(enrolment.did) if enrolment else subject


def _unseen(tx: Transaction, subjects: list[str], settings: Settings) -> Revoked:
    def is_seen(subject: str) -> bool:
        if not subject.startswith("did:"):
            return bool(tx.mandates.principals(subject) or tx.grants.chain(subject))
        return bool(tx.enrolments.of_identity(subject)) or any(
            is_known(tx, each, settings) for each in spellings(subject)
        )

    # The daemon may have been started with another mode than this process was.
    modes = settings.mode, json.loads(json.loads(tx.position.settings).get("mode", "null"))
    unseen = [each for each in subjects if not is_seen(each)]
    return Revoked(subjects=subjects, unseen=unseen, shadow="shadow" in modes)


def add_revocation(
    tx: Transaction, revocation: Revocation, by: str, *, permanent: bool = True
) -> None:
    if not tx.revocations.among([revocation.subject]):  # Only the first starts a grace period.
        tx.grants.note_revocation(revocation.subject, tx.position.record_time)
    if tx.revocations.add(revocation, permanent=permanent):
        tx.changes.add(by, "revoked" if permanent else "suspended", revocation.subject)


async def revoke(
    runtime: Runtime, subjects: Sequence[str], *, permanent: bool = True, by: str | None = None
) -> Revoked:
    """Revoke as the operator. Unless `permanent`, this is a suspension, which `resume` ends."""

    def add(tx: Transaction) -> Revoked:
        listed = [_as_enrolled(tx, each) for each in subjects]
        for subject in listed:
            add_revocation(tx, Revocation(subject), by or local_user(), permanent=permanent)
        return _unseen(tx, listed, runtime.settings)

    revoked = await runtime.store.run(add)
    await wait_for_earlier_checks(runtime.store)
    return revoked


async def resume(runtime: Runtime, subjects: Sequence[str], *, by: str | None = None) -> None:
    """End the operator's suspensions. A revocation is for ever."""

    def remove(tx: Transaction) -> None:
        for subject in [_as_enrolled(tx, each) for each in subjects]:
            if not tx.revocations.resume(subject):
                raise Refusal(f"{subject} is {_why_not_resumed(tx, subject)}")
            tx.changes.add(by or local_user(), "resumed", subject)

    await runtime.store.run(remove)


def _why_not_resumed(tx: Transaction, subject: str) -> str:
    if not (found := tx.revocations.among([subject])):
        return "not suspended"
    if all(map(tx.revocations.is_suspension, found)):
        return "paused by its controller, who alone can resume it"
    return "revoked for good"


async def accept_statement(runtime: Runtime, statement: RevocationStatement) -> Revoked:
    """Store a signed revocation. It counts for the payments that its signer is an authority for."""
    signer, settings = statement.signer, runtime.settings
    subjects = [parse_member("subjects", parse_subject, each) for each in statement.subjects]
    signature = Signature(signer, parse_member("signature", parse_signature, statement.signature))
    known = await runtime.store.run(lambda tx: is_known(tx, signer, settings))
    if not known or not await runtime.verifies(
        signature, revocation_digest(signer, statement.subjects)
    ):
        raise Forbidden("the statement is not signed by a DID that this registry knows")

    def add(tx: Transaction) -> Revoked:
        revoked = _unseen(tx, [_as_enrolled(tx, each) for each in subjects], settings)
        before = tx.revocations.count_by(canonical_did(signer))
        for subject in revoked.subjects:
            _check_has_effect(tx, signer, subject, revoked, settings)
            add_revocation(tx, Revocation(subject, canonical_did(signer)), signer)
        # An agent can always be revoked, whatever else its controller has stored.
        is_full = tx.revocations.count_by(canonical_did(signer)) > max(before, quota)
        agents = {each for each in revoked.subjects if each.startswith("did:")} - {*revoked.unseen}
        if is_full and not agents.issuperset(revoked.subjects):
            raise QuotaExceeded(
                f"{signer} has stored too many revocations: revoke the agent itself"
            )
        return revoked

    quota = settings.api.revocations_per_signer
    revoked = await runtime.store.run(add)
    log.info("%s revoked %s", signer, " ".join(revoked.subjects))
    await wait_for_earlier_checks(runtime.store)
    if unknown := [each for each in revoked.unseen if each.startswith("did:")]:
        # This is an error because all of a controller's agents are enrolled, so the agent that it
        # meant to revoke can still pay.
        raise Refusal(
            f"no payment is stopped now by revoking {unknown[0]}, which is not enrolled here: is it"
            " spelt right? It has been recorded all the same, with any other subjects."
        )
    return revoked


def _check_has_effect(
    tx: Transaction, signer: str, subject: str, revoked: Revoked, settings: Settings
) -> None:
    """Refuse a revocation that would have no effect, so that the signer is not misled."""
    issuers, is_did = settings.registry.trusted_issuers, subject.startswith("did:")
    own = tx.enrolments.of_identity(signer)
    has_agents = signer in issuers or tx.enrolments.is_controller(signer)
    if of_grant := revokers(tx, subject, settings):
        allowed = signer in of_grant[-1]
    elif subject in revoked.unseen or subject in map(canonical_did, {signer, *issuers}):
        # These may turn up in any payment that the signer is an authority for.
        allowed = has_agents or not (own and own.controller)
    else:
        payers = tx.enrolments.of_dids(
            spellings(subject) if is_did else tx.mandates.principals(subject)
        )
        allowed = signer in issuers or any(
            signer in authorities_over(each, settings) for each in payers
        )
    if not allowed:
        raise Forbidden(f"{signer} is no authority for {subject}")


async def wait_for_earlier_checks(store: Store) -> None:
    """Wait until earlier checks have expired.

    A daemon may have checked a certification just before the revocation, and not sent it yet.
    """
    deadline = time.monotonic() + SEND_WITHIN_SECONDS
    while time.monotonic() < deadline:
        if not await store.run(lambda tx: tx.instructions.any_certification_unsent()):
            return
        await asyncio.sleep(0.05)
