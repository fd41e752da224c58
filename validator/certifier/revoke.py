"""Taking authority away. Once a call here returns, no certification is sent under its subjects."""

import asyncio
import logging
import time
from collections.abc import Sequence

from validator.api import RevocationStatement
from validator.certifier.decide import SEND_WITHIN_SECONDS
from validator.certifier.errors import Forbidden, QuotaExceeded, Refusal
from validator.certifier.runtime import Runtime
from validator.certifier.standing import authorities_over, is_known
from validator.mandates import Signature
from validator.mandates.dids import canonical_did, parse_subject
from validator.mandates.forms import parse_member, parse_signature
from validator.mandates.statements import revocation_digest
from validator.rules import Revocation
from validator.store import Store, Transaction

log = logging.getLogger(__name__)


async def revoke(store: Store, subjects: Sequence[str], *, permanent: bool = True) -> None:
    """As the operator. Unless `permanent`, it is a suspension, which `resume` ends."""

    def add(tx: Transaction) -> None:
        for subject in subjects:
            tx.revocations.add(Revocation(parse_subject(subject)), permanent=permanent)

    await store.run(add)
    await _outwait_earlier_checks(store)


async def resume(store: Store, subjects: Sequence[str]) -> None:
    """End the operator's suspensions. A revocation is for ever."""

    def remove(tx: Transaction) -> None:
        for subject in map(parse_subject, subjects):
            if not tx.revocations.resume(subject):
                revoked = tx.revocations.among([subject])
                raise Refusal(f"{subject} is {'revoked for good' if revoked else 'not suspended'}")

    await store.run(remove)


async def accept_statement(runtime: Runtime, statement: RevocationStatement) -> None:
    """Store a signed revocation. It counts for the payments that its signer is an authority for."""
    signer, settings = statement.signer, runtime.settings
    subjects = [parse_member("subjects", parse_subject, each) for each in statement.subjects]
    signature = Signature(signer, parse_member("signature", parse_signature, statement.signature))
    known = await runtime.store.run(lambda tx: is_known(tx, signer, settings))
    if not known or not await runtime.verifies(
        signature, revocation_digest(signer, statement.subjects)
    ):
        raise Forbidden("the statement is not signed by a DID that this registry knows")

    def add(tx: Transaction) -> None:
        own = tx.enrolments.of_identity(signer)
        has_say = tx.enrolments.is_controller(signer) or signer in settings.registry.trusted_issuers
        if own and own.controller and not has_say:
            raise Forbidden(f"{signer} is an authority for no payment: ask its controller")
        before, agents = tx.revocations.count_by(canonical_did(signer)), 0
        for subject in subjects:
            enrolment = tx.enrolments.of_identity(subject)
            if enrolment and enrolment.controller and enrolment != own:
                if signer not in authorities_over(enrolment, settings):
                    raise Forbidden(f"{signer} is no authority for {subject}")
                agents += 1
            tx.revocations.add(Revocation(subject, canonical_did(signer)))
        after = tx.revocations.count_by(canonical_did(signer))
        # An agent can always be revoked, whatever else its controller has stored.
        if after > max(before, settings.api.revocations_per_signer) and agents < len(subjects):
            raise QuotaExceeded(
                f"{signer} has stored too many revocations: revoke the agent itself"
            )

    await runtime.store.run(add)
    log.info("%s revoked %s", signer, " ".join(subjects))
    await _outwait_earlier_checks(runtime.store)


async def _outwait_earlier_checks(store: Store) -> None:
    """A daemon may have checked a certification just before the revocation, and not sent it yet."""
    deadline = time.monotonic() + SEND_WITHIN_SECONDS
    while time.monotonic() < deadline:
        if not await store.run(lambda tx: tx.instructions.any_certification_unsent()):
            return
        await asyncio.sleep(0.05)
