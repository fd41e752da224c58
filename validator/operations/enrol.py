"""Taking on agents: binding each DID to one party and to its controller."""

from collections.abc import Mapping
from dataclasses import replace

import grpc

from validator.api import EnrolmentRequest
from validator.ledger import LedgerError
from validator.mandates import Malformed, Signature, party_hint
from validator.mandates.dids import alias_key, canonical_did, hint_of, namespace_of, parse_did
from validator.mandates.forms import parse_member, parse_signature
from validator.mandates.statements import party_digest
from validator.rules import Enrolment, Revocation
from validator.runtime.actors import local_user
from validator.runtime.errors import Refusal
from validator.runtime.runtime import Runtime
from validator.runtime.settings import Settings
from validator.store import Transaction

ANY_INSTRUMENT = "any"


async def enroll(
    runtime: Runtime, request: EnrolmentRequest, *, by: str | None = None
) -> Enrolment:
    """Safe to repeat. Raises `Refusal`."""
    [enrolment] = await enroll_all(runtime, {"": request}, by=by)
    return enrolment


class Refusals(Refusal):
    """Lists every request that was refused. Each fault begins with its request's key."""

    def __init__(self, faults: list[str]) -> None:
        super().__init__("; ".join(faults))
        self.faults = faults


async def enroll_all(
    runtime: Runtime,
    requests: Mapping[str, EnrolmentRequest],
    *,
    by: str | None = None,
    only_check: bool = False,
) -> list[Enrolment]:
    """Enrol all or none.

    Raises `Refusals`, which has no faults if `only_check` found nothing wrong.
    """
    enrolments: dict[str, Enrolment] = {}
    faults: dict[str, str] = {}
    parties: dict[str, str] = {}
    for label, request in requests.items():
        try:
            # Parties cannot be deleted, so none is allocated once nobody will be enrolled.
            each = await _prepare(runtime, request, only_check or bool(faults))
            party = parties.setdefault(each.did, each.party)
            enrolments[label] = replace(each, party=party) if each.party == each.did else each
        except (Refusal, Malformed) as error:
            faults[label] = str(error)

    def store(tx: Transaction) -> None:
        found = dict(faults)
        for label, enrolment in enrolments.items():
            try:
                store_enrolment(tx, enrolment, update=requests[label].update, by=by)
            except Refusal as error:
                found[label] = str(error)
        if found or only_check:
            raise Refusals([label + found[label] for label in requests if label in found])

    await runtime.store.run(store)
    return list(enrolments.values())


def store_enrolment(
    tx: Transaction, enrolment: Enrolment, *, update: bool, by: str | None = None
) -> None:
    earlier = tx.enrolments.of_identity(enrolment.did)
    if conflict := _conflict(earlier, enrolment, update):
        raise Refusal(conflict)
    is_external = earlier and tx.external_parties.get(earlier.party)
    if earlier and is_external and replace(earlier, requires=enrolment.requires) != enrolment:
        raise Refusal(f"the controller and the instrument of {earlier.did}'s party cannot change")
    if earlier and earlier.controller != enrolment.controller:
        # The former controller stops being an authority, but what it revoked was revoked for good.
        tx.revocations.inherit(canonical_did(earlier.controller or earlier.did), earlier.did)
        _keep_revocation(tx, earlier)
    tx.enrolments.put(enrolment)
    if earlier != enrolment:
        before, after = _terms(earlier), _terms(enrolment)
        detail = "; ".join(
            f"{name} {value}" + (f", was {before[name]}" if earlier else "")
            for name, value in after.items()
            if value != before.get(name)
        )
        action = "changed the enrolment of" if earlier else "enrolled"
        tx.changes.add(by or local_user(), action, enrolment.did, detail)


def _terms(enrolment: Enrolment | None) -> dict[str, str]:
    if not enrolment:
        return {}
    return {
        "party": enrolment.party,
        "controller": enrolment.controller or "none",
        "instrument": str(enrolment.instrument or ANY_INSTRUMENT),
        "requires": " ".join(sorted(enrolment.requires)) or "nothing",
    }


def _keep_revocation(tx: Transaction, earlier: Enrolment) -> None:
    """A revoked agent must not act in others' payments either, as an issuer or a delegator."""
    subject = canonical_did(earlier.did)
    own = Revocation(subject, canonical_did(earlier.controller or earlier.did))
    if own in tx.revocations.among([subject]):
        # Its former controller's pause becomes the operator's to end.
        was_paused = tx.revocations.resume(subject, own.signer or "")
        tx.revocations.add(Revocation(subject), permanent=not was_paused)


async def _prepare(runtime: Runtime, request: EnrolmentRequest, only_check: bool) -> Enrolment:
    """With `only_check`, the ledger is not changed, and the DID stands in for a new party."""
    terms = await resolve_terms(runtime, request)
    external = await runtime.store.read(lambda tx: tx.external_parties.get(terms.party))
    needs_signer = terms.governed and terms.instrument in runtime.settings.signers
    if (needs_signer or request.signing) and not external:
        raise Refusal(
            f"{terms.did} would need an external party. An agent with an ordinary party cannot be"
            " given one, and a new agent must be enrolled by itself, with a controller."
        )
    if request.ledger_user and external:
        raise Refusal(f"{terms.did} has an external party, as which no ledger user can act")
    try:
        if not terms.party and not request.party:
            party = terms.did if only_check else await _allocate(runtime, request, terms)
            return replace(terms, party=party)
        if request.party not in (None, terms.party):
            terms = replace(terms, party=await _bind(runtime, request, request.party or ""))
        if request.ledger_user and not only_check:
            await runtime.ledger.let_user_act(request.ledger_user, terms.party)
    except LedgerError as error:
        if error.code is not grpc.StatusCode.PERMISSION_DENIED:
            raise
        raise Refusal(
            "the ledger user may not allocate parties or grant rights: enrol as one who administers"
            f" the participant, or have the hint {party_hint(terms.did)} allocated and give --party"
        ) from None
    return terms


async def resolve_terms(runtime: Runtime, request: EnrolmentRequest) -> Enrolment:
    """Resolve an enrolment's terms.

    Their party is the one that the DID already has, or else is empty.
    """
    earlier = await runtime.store.run(lambda tx: tx.enrolments.of_identity(request.did))
    if earlier and earlier.did != request.did:
        raise Refusal(_ALIAS.format(earlier.did))
    if earlier:
        kept = {
            "controller": earlier.controller,
            "instrument": str(earlier.instrument or ANY_INSTRUMENT),
            "requires": earlier.requires,
        }
        request = request.model_copy(
            update={k: v for k, v in kept.items() if k not in request.model_fields_set}
        )
    instrument = None
    if request.instrument != ANY_INSTRUMENT:
        instrument = runtime.settings.instrument_named(request.instrument)
    controller = await _controller(runtime, request)
    return Enrolment(
        did=request.did,
        party=earlier.party if earlier else "",
        controller=controller,
        instrument=instrument,
        requires=request.requires | request.add_requires,
    )


async def _controller(runtime: Runtime, request: EnrolmentRequest) -> str | None:
    did, given = request.did, request.controller
    if not (document := await runtime.document(did, fresh=True)).active:
        raise Refusal(f"{did} is revoked, suspended or deactivated at its source")
    named = [each for each in document.controllers if canonical_did(each) != document.did]
    if given and named and canonical_did(given) not in map(canonical_did, named):
        raise Refusal(f"the document of {did} names another controller than {given}")
    if not given and len(named) > 1:
        raise Refusal(f"the document of {did} names several controllers: choose one")
    if not (controller := given or next(iter(named), None)):
        return None
    if alias_key(parse_member("its controller", parse_did, controller)) == alias_key(did):
        raise Refusal(f"{did} cannot be its own controller: it would set its own limits")
    if not (await runtime.document(controller, fresh=True)).signing_keys:
        raise Refusal(f"the controller {controller} has no Ed25519 key to sign a delegation with")
    return controller


def _ledger_user(request: EnrolmentRequest, settings: Settings) -> str | None:
    """Who may act as a party that we allocate. By default it is not our own user."""
    is_needed = settings.ledger.is_authenticated
    return request.ledger_user or (party_hint(request.did) if is_needed else None)


async def _allocate(runtime: Runtime, request: EnrolmentRequest, terms: Enrolment) -> str:
    """Allocate the party on the synchronizers that host the token's admin or its provider."""
    ledger, settings, hosting = runtime.ledger, runtime.settings, set()
    for instrument, ours in settings.followed.items():
        if terms.instrument in (None, instrument) and not settings.ledger.synchronizer:
            hosting.update(await ledger.synchronizers(ours.party))
    return await ledger.allocate_party(
        party_hint(request.did),
        synchronizers=sorted(hosting),
        user=_ledger_user(request, settings),
    )


async def _bind(runtime: Runtime, request: EnrolmentRequest, party: str) -> str:
    did = request.did
    if hint_of(party) != party_hint(did):
        raise Refusal(f"{party} is not a party of {did}, whose hint is {party_hint(did)}")
    if request.proof:
        proof = Signature(did, parse_member("proof", parse_signature, request.proof))
        if not await runtime.verifies(proof, party_digest(party)):
            raise Refusal(f"the proof is not a signature of {party} by {did}")
    elif namespace_of(party) not in (await runtime.policy()).trusted_namespaces:
        # Anyone can have this hint in a namespace of their own.
        raise Refusal(
            f"{party} is outside the trusted namespaces, so it needs a proof:"
            " the DID's holder makes one with `canton-mandate key prove`"
        )
    if await runtime.ledger.lacks_party(party):
        raise Refusal(f"the participant does not know the party {party}")
    return party


_ALIAS = "this identity is already enrolled as {}, and an alias would get a second budget"


def _conflict(earlier: Enrolment | None, enrolment: Enrolment, update: bool) -> str | None:
    if not earlier or earlier == enrolment:
        return None
    if earlier.did != enrolment.did:
        return _ALIAS.format(earlier.did)
    if earlier.party != enrolment.party:
        return f"{earlier.did} keeps its party {earlier.party}: its funds would be left ungoverned"
    changed = ", ".join(
        name for name, was in _terms(earlier).items() if _terms(enrolment)[name] != was
    )
    return None if update else f"{earlier.did} is enrolled on other terms ({changed}): use --update"
