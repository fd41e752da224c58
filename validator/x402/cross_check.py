"""The delegation draft's A2A cross-check, offline: one agent was authorised, paid, and acted."""

import hmac
from collections.abc import Iterable, Mapping
from typing import Any

from resolvers import Document
from validator.mandates import Malformed, Timestamp
from validator.mandates.actions import pseudonym
from validator.mandates.forms import parse_u128
from validator.mandates.grants import GrantChain
from validator.mandates.times import SECOND
from validator.wallet.grants import verify_links
from validator.x402.receipts import InvalidReceipt, Report, UnprovenReceipt, verify_receipt

_SKEW = 300 * SECOND


def cross_check(
    chain: GrantChain,
    receipt: bytes | str,
    action: Mapping[str, Any],
    jwks: Mapping[str, Any],
    documents: Iterable[Document] = (),
) -> Report:
    """Check that the holder of a chain's last grant both paid and did the action.

    Raises `InvalidReceipt` if not. The payment may be under that grant or under one of its
    sub-grants, so the owner's own copy of the grant is enough.
    """
    report = verify_receipt(receipt, jwks, action=action)
    try:
        lacking = verify_links(chain, documents)
        _compare(chain, report.core, action["agent_id"])
    except Malformed as error:
        raise InvalidReceipt(str(error)) from None
    report.verified.append(
        f"that the agent that acted is the one that paid, and the grant's: {chain.leaf.delegatee}"
    )
    report.verified.append("that the payment was under that grant, within its cap and its time")
    if lacking:
        report.not_verified += [f"the signature of {each}: give its document" for each in lacking]
        report.is_authentic = False
        raise UnprovenReceipt(report)
    report.verified.append(
        f"each grant's signature, from the root's by {chain.grants[0].delegator}"
    )
    return report


def _compare(chain: GrantChain, core: Mapping[str, Any], agent: str) -> None:
    leaf, hashes = chain.leaf, [each.hash for each in chain.grants]
    authorised = str(leaf.delegate_pseudonym)
    if not hmac.compare_digest(pseudonym(agent), authorised):
        raise Malformed("the agent that acted is not the grant's delegatee")
    if core.get("payer_pseudonym") != authorised:
        raise Malformed("the receipt does not show the grant's delegatee as its payer")
    if not isinstance(cited := core.get("grant_hashes"), list) or cited[: len(hashes)] != hashes:
        raise Malformed("the payment was not under this grant")
    if parse_u128(core.get("amount")) > leaf.cap_per_tx:
        raise Malformed("the amount is over the grant's cap")
    # The ledger holds a certification to its deadline by its own time, which record time trails.
    if Timestamp.parse(core.get("record_time")).instant >= leaf.end.instant + _SKEW:
        raise Malformed("the payment settled after the grant had expired")
