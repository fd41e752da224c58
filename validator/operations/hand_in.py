"""Keeping a bundle for an agent, so that it needs no hosting and no third party sees it pay."""

from resolvers import ipfs
from validator.mandates import Bundle, Cart, Delegation, Intent, Signature
from validator.operations.permissions import authorities_over, may_see
from validator.rules import Enrolment
from validator.rules.limits import intent_total
from validator.runtime.errors import Forbidden, QuotaExceeded, Refusal
from validator.runtime.runtime import Runtime
from validator.store import Transaction


async def hand_in(runtime: Runtime, caller: str, content: bytes) -> str:
    """Verify and store a bundle, and return its URI. Raises `Malformed` or `Refusal`."""
    bundle, settings = Bundle.parse(content), runtime.settings
    bodies = bundle.bodies()
    principals = {body.principal_did for body in bodies if not isinstance(body, Cart)}
    if len(principals) != 1:
        raise Refusal("a bundle needs a delegation or an intent, and both must be for one agent")
    enrolled = await runtime.store.read(lambda tx: tx.enrolments.of_dids(principals))
    if not enrolled or not may_see(caller, enrolled[0], settings):
        raise Forbidden(f"{principals.pop()} is not enrolled, or is not yours to act for")
    for body in bodies:
        await _verify(runtime, enrolled[0], bundle, body)

    uri, now = ipfs.uri_of(content), await runtime.clock.estimate()
    quota = settings.api.bundles_per_caller

    def store(tx: Transaction) -> None:
        if tx.bundles.count(caller) >= quota:
            revokers = authorities_over(enrolled[0], settings) | {caller}
            spent = _spent_intents(tx, enrolled[0].did)
            tx.bundles.forget_finished(caller, tx.position.record_time, revokers, spent)
        tx.bundles.put(uri, content, bodies, owner=caller, now=now)
        for body in bodies:
            if not isinstance(body, Cart) and bundle.signature(type(body)):
                root = body.root.hex()
                # Intents are not logged: a DID with no controller can sign itself any number.
                if isinstance(body, Delegation) and not tx.mandates.principals(root):
                    tx.changes.add(
                        caller, "handed in the delegation", root, f"for {enrolled[0].did}"
                    )
                tx.mandates.note(body)
        tx.mandates.keep_latest_intents(enrolled[0].did, quota)
        if tx.bundles.count(caller) > quota:
            raise QuotaExceeded(f"{caller} already has {quota} bundles that are still usable")

    await runtime.store.run(store)
    return uri


def _spent_intents(tx: Transaction, did: str) -> list[str]:
    """Return the roots of the intents whose whole budget has settled."""
    intents = tx.mandates.of_principal(did, Intent.NAME)
    totals = {each.root: intent_total(bytes.fromhex(each.root)).id for each in intents}
    tx.totals.want(totals.values())
    return [
        each.root
        for each in intents
        if tx.totals.spending(totals[each.root], 0, None).settled >= (each.ceiling or 0)
    ]


async def _verify(
    runtime: Runtime, enrolment: Enrolment, bundle: Bundle, body: Delegation | Intent | Cart
) -> None:
    signers = authorities_over(enrolment, runtime.settings)
    if isinstance(body, Delegation):
        if body.controller_did != enrolment.controller:
            raise Refusal(
                f"{body.controller_did} is not the enrolled controller of {enrolment.did}"
            )
        signers = frozenset({body.controller_did})
    if isinstance(body, Cart):
        if not bundle.has(Intent) or body.intent_mandate_root != bundle.body(Intent).root:
            raise Refusal("the bundle lacks the intent that its cart belongs to")
        signers |= {enrolment.did}

    signature: Signature | None = bundle.signature(type(body))
    if not signature:
        # A cart's signature travels in the meta, and an authority's vouches for the intent too.
        if isinstance(body, Delegation) or not bundle.has(Cart):
            raise Refusal(f"the {body.NAME} is not signed")
    elif signature.signer not in signers:
        raise Refusal(f"{signature.signer} may not sign the {body.NAME} of {enrolment.did}")
    elif not await runtime.verifies(signature, body.root):
        raise Refusal(f"the signature of the {body.NAME} is not that of {signature.signer}")
