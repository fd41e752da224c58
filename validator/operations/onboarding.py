"""Giving an agent an external party: collecting its keys' signatures, and allocating it."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import grpc

from validator.api import EnrolmentRequest, Onboarding, OnboardingSignatures
from validator.certifier.signer import keys as signer_keys
from validator.certifier.signer.submissions import void_after
from validator.ledger import LedgerError
from validator.ledger.external import fingerprint
from validator.mandates import Instrument, Malformed, Signature
from validator.mandates.dids import namespace_of
from validator.mandates.forms import parse_member, parse_signature
from validator.operations.enrol import resolve_terms, store_enrolment
from validator.rules import Enrolment
from validator.runtime import Runtime
from validator.runtime.errors import Refusal, Unknown
from validator.signing.topology import Signing, Topology, party_of
from validator.store import Transaction
from validator.store.external_parties import ExternalParty
from validator.wallet.keys import PartyKey

_ALLOCATION_SECONDS = 30


async def signing_for(runtime: Runtime, request: EnrolmentRequest) -> Signing | None:
    """How the party of this enrolment signs, if it is to get an external one now."""
    if await runtime.store.read(partial(_is_enrolled, request)):
        return None
    if not (signing := request.signing) and not runtime.settings.signers:
        return None
    try:
        terms = await resolve_terms(runtime, request)
    except Malformed as error:
        raise Refusal(str(error)) from None
    ours = runtime.settings.by_instrument.get(terms.instrument) if terms.instrument else None
    if not signing and not (ours and ours.signer and terms.controller):
        return None
    if not ours or not terms.controller:
        raise Refusal("an external party needs a controller, and one instrument")
    if signing is Signing.AGENT and ours.signer:
        raise Refusal(
            f"the token of {ours.id} does not wait for verdicts, so `agent` signing would"
            " limit nothing"
        )
    if not ours.signer and signing is not Signing.AGENT:
        raise Refusal(f"{ours.id} has no signer in the settings, so it allows only `agent` signing")
    if not ours.signer and (ours.provider or not (ours.registry_url or ours.reference_token)):
        raise Refusal("`agent` signing needs a gated instrument whose registry API is known")
    return signing or Signing.JOINT


def _is_enrolled(request: EnrolmentRequest, tx: Transaction) -> bool:
    if not (earlier := tx.enrolments.of_identity(request.did)):
        return False
    party = tx.external_parties.get(earlier.party)
    if request.signing and request.signing != (party and party.signing):
        raise Refusal(
            f"{earlier.did} keeps its party {earlier.party}, and how that party signs"
            " cannot be changed"
        )
    return True


async def onboard(
    runtime: Runtime,
    request: EnrolmentRequest,
    signing: Signing,
    keys: Sequence[PartyKey] = (),
    recovery_key: PartyKey | None = None,
    *,
    by: str | None = None,
) -> Enrolment | Onboarding:
    """Sign with the keys that were given.

    If signatures are still missing, return the proposal that waits for them.
    """
    terms = await resolve_terms(runtime, request)
    documents = {"agent": terms.did, "controller": terms.controller or ""}
    listed = {role: (await runtime.document(did)).signing_keys for role, did in documents.items()}
    at_hand = {role: key for role in listed for key in keys if key.public_key in listed[role]}
    if len(at_hand) < len(keys) or not listed["agent"]:
        raise Refusal(
            "each --key must be either the agent's key or its controller's, and neither"
            " may be given twice"
        )
    if signer := terms.instrument and runtime.settings.signers.get(terms.instrument):
        at_hand["certifier"] = signer_keys.signing_key(signer)
    if recovery_key:
        at_hand["recovery"] = recovery_key
    public = {role: each[0] for role, each in listed.items()}
    public |= {role: key.public_key for role, key in at_hand.items()}
    end = await runtime.ledger.end()
    party = request.party or party_of(terms.did, public[signing.namespace_role])
    fresh = Onboarding(
        request=request,
        signing=signing,
        participant=await runtime.ledger.participant_id(),
        keys={role: public[role].hex() for role in signing.roles if role in public},
    )
    if len(set(fresh.keys.values())) < len(fresh.keys):
        raise Refusal(
            "the agent, its controller and the certifier must each have a key of their own"
        )
    stored = await runtime.store.read(lambda tx: tx.external_parties.onboarding(terms.did))
    earlier = Onboarding.model_validate_json(stored) if stored else None
    is_same = earlier and fresh.keys.items() <= earlier.keys.items() and earlier.signing is signing
    proposal = earlier.model_copy(update={"request": request}) if earlier and is_same else fresh
    if request.party or (proposal.missing and not await runtime.ledger.lacks_party(party)):
        known = fresh.model_copy(update={"first_offset": proposal.first_offset})
        return await _bind(runtime, known, party, listed, by)
    if not proposal.first_offset and await runtime.ledger.lacks_party(party):
        proposal.first_offset = end
    if proposal.keys.keys() == set(signing.roles):
        hash = proposal.topology.hash
        for role in at_hand.keys() & set(signing.roles):
            proposal.signatures[role] = (await signer_keys.sign(at_hand[role], hash)).hex()
    await _keep(runtime, proposal)
    return proposal if proposal.missing else await _allocate(runtime, proposal, by)


async def pending(runtime: Runtime, did: str) -> Onboarding:
    if not (stored := await runtime.store.read(lambda tx: tx.external_parties.onboarding(did))):
        raise Unknown(f"no party of {did} waits for signatures: the operator begins with `enroll`")
    return Onboarding.model_validate_json(stored)


async def add_signatures(runtime: Runtime, did: str, given: OnboardingSignatures) -> Onboarding:
    """Add signatures, each of which proves its own signer.

    After the last, allocate the party if we may.
    """
    proposal = await pending(runtime, did)
    if given.recovery_key and "recovery" in proposal.signing.roles:
        if "controller" not in given.signatures:
            raise Refusal("only the controller can supply the recovery key")
        if (
            proposal.keys.setdefault("recovery", given.recovery_key.hex())
            != given.recovery_key.hex()
        ):
            raise Refusal("the party has another recovery key already")
    if len(set(proposal.keys.values())) < len(proposal.signing.roles):
        raise Refusal("the controller signs first, since it supplies a recovery key of its own")
    hash = proposal.topology.hash
    for role, text in given.signatures.items():
        signature = Signature(did, parse_member(role, parse_signature, text))
        if role not in proposal.keys or not signature.verifying_key(
            hash, [bytes.fromhex(proposal.keys[role])]
        ):
            raise Refusal(f"that is not the {role}'s signature of this party")
        proposal.signatures[role] = signature.value.hex()
    terms = await resolve_terms(runtime, proposal.request)
    if signer := terms.instrument and runtime.settings.signers.get(terms.instrument):
        key = signer_keys.signing_key(signer)
        proposal.signatures["certifier"] = (await signer_keys.sign(key, hash)).hex()
    await _keep(runtime, proposal)
    if not proposal.missing:
        is_owners = terms.controller in runtime.settings.agent_quotas
        await _allocate(runtime, proposal, terms.controller if is_owners else did)
    return proposal


async def _keep(runtime: Runtime, proposal: Onboarding) -> None:
    text = proposal.model_dump_json(exclude={"request": _unset(proposal.request)})
    await runtime.store.run(
        lambda tx: tx.external_parties.put_onboarding(proposal.request.did, text)
    )


def _unset(request: EnrolmentRequest) -> set[str]:
    return set(EnrolmentRequest.model_fields) - request.model_fields_set


async def _allocate(runtime: Runtime, proposal: Onboarding, by: str | None) -> Enrolment:
    topology, ledger = proposal.topology, runtime.ledger
    if (user := runtime.settings.external_parties.ledger_user) and await ledger.lacks_user(user):
        raise Refusal(
            "the participant has no user by the name in external_parties.ledger_user. Ask the"
            " operator to correct that setting, and then run the same command again."
        )
    signatures = {
        bytes.fromhex(proposal.keys[r]): bytes.fromhex(v) for r, v in proposal.signatures.items()
    }
    if not await ledger.lacks_party(topology.party):  # An earlier try may have been cut short.
        listed = {
            role: (bytes.fromhex(proposal.keys.get(role, "")),) for role in ("agent", "controller")
        }
        return await _bind(runtime, proposal, topology.party, listed, by)
    proposal.first_offset = await ledger.end()
    await _keep(runtime, proposal)
    try:
        await runtime.external.allocate(topology.transaction, signatures)
    except LedgerError as error:
        if error.code is not grpc.StatusCode.PERMISSION_DENIED:
            raise
        raise Refusal(
            "every key has signed, but this ledger user may not allocate parties: the operator"
            " repeats `enroll` as one who administers the participant"
        ) from None
    for _ in range(_ALLOCATION_SECONDS * 5):
        if not await ledger.lacks_party(topology.party):
            return await _store(runtime, proposal, topology.party, proposal.first_offset, 0, by)
        await asyncio.sleep(0.2)
    raise Refusal("the participant took the party and does not show it yet: repeat `enroll`")


async def _bind(
    runtime: Runtime,
    proposal: Onboarding,
    party: str,
    listed: Mapping[str, Sequence[bytes]],
    by: str | None,
) -> Enrolment:
    """Bind an existing party, which must have the keys and the host that we would have given it."""
    signing = proposal.signing
    certifier = bytes.fromhex(proposal.keys.get("certifier", ""))
    known, owner = {**listed, "certifier": [certifier]}, signing.namespace_role
    if party not in (party_of(proposal.request.did, key) for key in known[owner]):
        raise Refusal(
            f"{party} is not the agent's party in the namespace of its {owner}'s key,"
            f" as `{signing}` signing needs"
        )
    if not runtime.settings.ledger.admin_address:
        raise Refusal(
            f"{party} exists, and its keys can be checked only through the Admin API. Ask the"
            " operator to set ledger.admin_address, and then run the same command again."
        )
    if not (found := await runtime.external.read_topology(party)):
        raise Refusal(f"the synchronizer does not know the party {party}")
    try:
        topology = Topology.read(*found)
    except Malformed as error:
        raise Refusal(f"{party} cannot be bound: {error}") from None
    known[owner] = [key for key in known[owner] if fingerprint(key) == namespace_of(party)]
    counts = {role: len(topology.keys.intersection(keys)) for role, keys in known.items()}
    expected = {role: int(role in signing.roles) for role in counts}
    shape = topology.participant, topology.threshold, len(topology.keys), counts
    if shape != (proposal.participant, signing.threshold, len(signing.roles), expected):
        raise Refusal(
            f"{party} exists, with other keys or another host than `{signing}` signing has"
        )
    if (pruned := await runtime.ledger.pruned_up_to()) > proposal.first_offset:
        raise Refusal(
            f"what {party} has spent cannot be replayed: offsets up to {pruned} are pruned"
        )
    # A store that is lost may have signed for it until a moment ago.
    usable_from = await runtime.clock.now() + void_after(runtime.settings)
    return await _store(
        runtime,
        proposal,
        party,
        proposal.first_offset,
        usable_from * (signing is not Signing.AGENT),
        by,
    )


async def _store(
    runtime: Runtime,
    proposal: Onboarding,
    party: str,
    first_offset: int,
    usable_from: int,
    by: str | None,
) -> Enrolment:
    enrolment = replace(await resolve_terms(runtime, proposal.request), party=party)
    if user := runtime.settings.external_parties.ledger_user:
        await runtime.external.let_user_execute(user, party)
    instrument = enrolment.instrument or Instrument("", "")
    new = ExternalParty(
        party, proposal.signing.value, instrument, first_offset, usable_from=usable_from
    )

    def store(tx: Transaction) -> None:
        store_enrolment(tx, enrolment, update=False, by=by)
        if not tx.external_parties.get(party):
            tx.external_parties.add(new)
        tx.external_parties.put_onboarding(enrolment.did, None)

    await runtime.store.run(store)
    return enrolment
