"""Issuing, narrowing and verifying grants, with no network."""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from resolvers import Document, Unresolvable, did_key
from validator.mandates import Malformed, Signature, Timestamp
from validator.mandates.actions import FELT_PRIME, pseudonym
from validator.mandates.canonical import in_nfc
from validator.mandates.grants import Grant, GrantChain, SignedGrant, too_deep, widened
from validator.mandates.times import SECOND
from validator.wallet.keys import Signer


def issue_grant(
    signer: Signer,
    *,
    delegatee: str,
    cap_per_tx: int,
    cap_per_period: int,
    period: timedelta,
    merchants: Sequence[str],
    currencies: Sequence[str],
    expires_at: datetime,
    max_chain_length: int = 1,
    scope: Sequence[str] = (),
) -> GrantChain:
    """Sign a grant, which lets another DID pay within its limits.

    By default a grant allows a single payment. With a `max_chain_length` above 1 it allows many,
    each through a sub-grant.
    """
    grant = Grant(
        **_between(signer, delegatee),
        cap_per_tx=cap_per_tx,
        cap_per_period=cap_per_period,
        period_seconds=period // timedelta(seconds=1),
        allowed_merchants=tuple(merchants),
        allowed_currencies=tuple(currencies),
        max_chain_length=max_chain_length,
        expires_at=_seconds(expires_at),
        scope=tuple(in_nfc(list(scope))),
    )
    return _extended((), grant, signer)


def narrow_grant(
    signer: Signer,
    parent: GrantChain,
    *,
    delegatee: str | None = None,
    cap_per_tx: int | None = None,
    cap_per_period: int | None = None,
    period: timedelta | None = None,
    merchants: Sequence[str] | None = None,
    currencies: Sequence[str] | None = None,
    expires_at: datetime | None = None,
) -> GrantChain:
    """Sign a sub-grant, which allows no more than its parent.

    By default it is given to `signer` itself. A limit that you leave out stays as in the parent.
    """
    if parent.leaf.delegatee != signer.did:
        raise Malformed(f"only its delegatee can narrow the grant: {parent.leaf.delegatee}")
    changes: dict[str, Any] = {
        "cap_per_tx": cap_per_tx,
        "cap_per_period": cap_per_period,
        "period_seconds": None if period is None else period // timedelta(seconds=1),
        "allowed_merchants": None if merchants is None else tuple(merchants),
        "allowed_currencies": None if currencies is None else tuple(currencies),
        "expires_at": None if expires_at is None else _seconds(expires_at),
    }
    grant = replace(
        parent.leaf,
        **_between(signer, delegatee or signer.did),
        **{name: value for name, value in changes.items() if value is not None},
        max_chain_length=max(1, parent.leaf.max_chain_length - 1),
        parent_grant_hash=parent.leaf.hash,
    )
    return _extended(parent.links, grant, signer)


def for_one_payment(signer: Signer, grant: GrantChain, amount: int, until: datetime) -> GrantChain:
    """A sub-grant of a standing grant. It is never wider, so the validator says what is over."""
    leaf = grant.leaf
    if leaf.max_chain_length == 1:
        return grant
    return narrow_grant(
        signer,
        grant,
        cap_per_tx=min(amount, leaf.cap_per_tx),
        cap_per_period=min(amount, leaf.cap_per_period),
        expires_at=until if _seconds(until) < leaf.expires_at else None,
    )


def _seconds(moment: datetime) -> int:
    return Timestamp.at(moment).instant // SECOND


def _between(signer: Signer, delegatee: str) -> dict[str, Any]:
    return {
        "delegator": signer.did,
        "delegatee": delegatee,
        "delegate_pseudonym": int(pseudonym(delegatee)),
        "delegation_nonce": secrets.randbelow(FELT_PRIME),
    }


def _extended(ancestors: tuple[SignedGrant, ...], grant: Grant, signer: Signer) -> GrantChain:
    """Signs nothing that a validator would refuse."""
    grants = [*(each.grant for each in ancestors), grant := Grant.from_json(grant.to_json())]
    if fault := too_deep(grants) or widened(grants):
        raise Malformed(fault)
    signature = Signature(signer.did, signer.sign(grant.digest))
    return GrantChain((*ancestors, SignedGrant(grant, signature)))


def verify_links(chain: GrantChain, documents: Iterable[Document] = ()) -> list[str]:
    """Returns the signers that are no did:key and have no document. Raises `Malformed`."""
    known, lacking = {each.did: each for each in documents}, []
    for link in chain.links:
        signer = link.grant.delegator
        try:
            document = (
                did_key.resolve(signer) if signer.startswith("did:key:") else known.get(signer)
            )
        except Unresolvable as error:
            raise Malformed(f"{signer}: {error}") from None
        if not document:
            lacking.append(signer)
        elif not link.signature.verifying_key(link.grant.digest, document.signing_keys):
            raise Malformed(f"the grant {link.grant.hash} is not signed by its delegator")
    return list(dict.fromkeys(lacking))
