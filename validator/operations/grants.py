"""Registering a grant, saying what is left of one, and listing them."""

from collections.abc import Sequence
from contextlib import suppress

from validator.api import GrantInfo, GrantStatus
from validator.api.grants import GrantPage, ListedGrant
from validator.mandates.dids import canonical_did
from validator.mandates.grants import Grant, SignedGrant
from validator.mandates.times import SECOND
from validator.operations.permissions import authorities_over, is_known
from validator.rules import RegisteredGrant
from validator.rules.grants import check_chain, revokers_of
from validator.rules.limits import grant_total, nullifier_total
from validator.rules.verdict import Checklist, Refused
from validator.runtime.errors import Forbidden, GrantRefused, QuotaExceeded, Unknown
from validator.runtime.runtime import Runtime
from validator.runtime.settings import Settings
from validator.store import Transaction


async def register(runtime: Runtime, caller: str, signed: SignedGrant) -> None:
    """Its parent must be registered. The rules check all of it again for each payment."""
    grant, settings = signed.grant, runtime.settings
    entry, quota = RegisteredGrant(grant.hash, signed), settings.api.grants_per_caller

    def check(tx: Transaction) -> None:
        root = _checked([*tx.grants.chain(grant.parent_grant_hash), entry])[0]
        if not is_known(tx, root.delegator, settings):
            raise Forbidden(f"{root.delegator} is no authority at this registry")

    def store(tx: Transaction) -> None:
        is_new = not tx.grants.chain(grant.hash)
        if is_new and tx.grants.count(caller) >= quota:
            tx.grants.release_finished(caller, tx.position.record_time)
            if tx.grants.count(caller) >= quota:
                raise QuotaExceeded(f"{caller} already has {quota} grants that are still usable")
        tx.grants.put(entry, caller)
        tx.grants.note_listing(grant.hash)
        if is_new and grant.delegator != grant.delegatee:  # Leaves out per-payment grants.
            tx.changes.add(grant.delegator, "gave the grant", grant.hash, f"to {grant.delegatee}")

    await runtime.store.run(check)
    if not await runtime.verifies(signed.signature, grant.digest):
        raise Forbidden(f"the grant is not signed by its delegator, {grant.delegator}")
    await runtime.store.run(store)


def _checked(chain: Sequence[RegisteredGrant]) -> list[Grant]:
    checklist = Checklist()
    try:
        return [each.grant for each in check_chain(checklist, chain)]
    except Refused:
        failed = checklist.verdict().checks[-1]
        cause = failed.compared.get("cause") or failed.reason.sentence
        raise GrantRefused(failed.reason, str(cause)) from None


def revokers(tx: Transaction, hash: str, settings: Settings) -> list[frozenset[str]]:
    """Say for each grant of a registered chain who may revoke it.

    The result is empty for an unknown grant.
    """
    if not (grants := [each.signed.grant for each in tx.grants.chain(hash) if each.signed]):
        return []
    payers = tx.enrolments.of_dids([grants[-1].delegatee])
    authorities = authorities_over(payers[0], settings) if payers else frozenset()
    return revokers_of(grants, authorities | settings.registry.trusted_issuers)


async def report(runtime: Runtime, hash: str, caller: str) -> GrantInfo:
    now = await runtime.clock.estimate()
    return await runtime.store.run(lambda tx: _report(tx, hash, caller, runtime.settings, now))


async def listing(runtime: Runtime, caller: str, after: str, count: int) -> GrantPage:
    settings, now = runtime.settings, await runtime.clock.estimate()
    end, _, last = after.partition("-")

    def read(tx: Transaction) -> GrantPage:
        enrolment, listed = tx.enrolments.of_identity(caller), []
        authorities = authorities_over(enrolment, settings) if enrolment else ()
        marks = tx.grants.listed(caller, authorities, (int(end), last) if after else None, count)
        tx.grants.want_chains(hash for _, hash in marks)
        for _, hash in marks:
            with suppress(Unknown, GrantRefused):  # A damaged chain must not hide the others.
                info = _report(tx, hash, caller, settings, now)
                grant = _checked(tx.grants.chain(hash))[-1]
                listed.append(ListedGrant(**dict(info), grant=grant.to_json()))
        more = "{}-{}".format(*marks[-1]) if len(marks) == count else None
        return GrantPage(grants=listed, more=more)

    return await runtime.store.read(read)


def _report(tx: Transaction, hash: str, caller: str, settings: Settings, now: int) -> GrantInfo:
    chain, signers = tx.grants.chain(hash), revokers(tx, hash, settings)
    leaf = chain[-1].signed if chain else None
    if not leaf or caller not in {leaf.grant.delegatee, *signers[-1]}:
        raise Unknown("that grant is not registered, or is not yours to see")
    grants, nullifier = _checked(chain), leaf.grant.nullifier
    is_revoked = any(
        revocation.counts(set(map(canonical_did, may_revoke)), leaf.grant.delegatee)
        for grant, may_revoke in zip(grants, signers, strict=True)
        for revocation in tx.revocations.among([grant.hash, canonical_did(grant.delegator)])
    )
    is_spent = tx.grants.bound_to(nullifier) or any(
        tx.totals.spending(nullifier_total(nullifier).id, now, None)
    )
    status: GrantStatus = "active"
    if is_revoked:
        status = "revoked"
    elif leaf.grant.end.instant <= now:
        status = "expired"
    elif is_spent and leaf.grant.max_chain_length == 1:
        status = "spent"
    left = min(
        each.cap_per_period
        - tx.totals.spending(grant_total(each.hash).id, now, each.period_seconds * SECOND).counted
        for each in grants
    )
    remaining = max(0, left) if status == "active" else 0
    return GrantInfo(grant_hash=hash, status=status, remaining=remaining)
