"""Routes for agents and their controllers."""

from typing import Annotated, Any

from fastapi import Body, Query, Request

from validator import api
from validator.api.grants import MAX_GRANTS_LISTED, GrantPage
from validator.certifier.signer.keys import public_keys
from validator.fields import Did
from validator.mandates import Timestamp
from validator.mandates.grants import SignedGrant
from validator.operations import grants, hand_in, reports, revoke
from validator.web.callers import Caller, Validator
from validator.web.routers import api_router

router = api_router("agents and controllers", prefix="/v1")

_ANY_OBJECT = {"required": True, "content": {"application/json": {"schema": {"type": "object"}}}}


@router.get("/registry")
async def read_registry(runtime: Validator) -> api.RegistryInfo:
    """Get the chain, the instruments and the time, which are needed to write a mandate."""
    settings = runtime.settings
    instruments = [
        api.InstrumentInfo(
            admin=each.admin,
            id=each.id,
            decimals=each.decimals,
            instrument_id_hash=(each.instrument_id_hash or each.instrument.id_hash).hex(),
            signer=api.SignerInfo(
                public_key=public_keys(each.signer)[0].hex(),
                preapproval_packages=sorted(each.signer.preapproval_packages),
            )
            if each.signer
            else None,
            registry_url=None if each.signer else each.registry_api[0],
            ticker=settings.ticker_of(each),
            provider=api.ProviderInfo.model_validate(each.provider, from_attributes=True)
            if each.provider
            else None,
        )
        for each in settings.instruments
    ]
    return api.RegistryInfo(
        chain=settings.registry.chain,
        mode=settings.mode,
        profile=settings.registry.profile,
        now=Timestamp.at(await runtime.clock.estimate()).text,
        instruments=instruments,
        merchants=settings.registry.merchants,
    )


@router.get("/agent")
async def read_agent(runtime: Validator, caller: Caller, did: Did) -> api.AgentInfo:
    """Get an agent's enrolment and remaining budgets. The caller is the agent or an authority."""
    return await reports.agent(runtime, did, caller)


@router.get("/party")
async def read_party(runtime: Validator, _: Caller, did: Did) -> api.PartyInfo:
    """Get the party at which a DID is paid."""
    party = await reports.party_of(runtime, did)
    enrolment = await runtime.store.read(lambda tx: tx.enrolments.of_party(party))
    return api.PartyInfo(party=party, governed=bool(enrolment and enrolment.governed))


@router.get("/instructions/{id}")
async def read_verdict(
    runtime: Validator, caller: Caller, id: api.ContractId
) -> api.InstructionInfo:
    """Get a payment's verdict, with the values that were compared.

    `id` is any of the payment's contract ids. The caller is its sender or an authority.
    """
    return await reports.instruction(runtime, id, caller)


@router.get("/idempotency-keys/{hash}")
async def read_idempotency_key(
    runtime: Validator, caller: Caller, hash: api.ContractId
) -> api.IdempotencyKeyInfo:
    """Get the caller's first payment with an idempotency key, by the key's hash.

    The caller must be enrolled.
    """
    return await reports.idempotency_key(runtime, hash, caller)


@router.post("/dry-run")
async def dry_run(runtime: Validator, caller: Caller, payment: api.DryRun) -> api.VerdictInfo:
    """Get the verdict that the caller's payment would get now.

    Nothing is reserved. The caller must be enrolled.
    """
    return await reports.dry_run(runtime, caller, payment)


@router.post("/bundles", openapi_extra={"requestBody": _ANY_OBJECT})
async def hand_in_bundle(runtime: Validator, caller: Caller, request: Request) -> api.HandedIn:
    """Verify and keep the bundle in the body, and return its `ipfs://` URI.

    The caller is the bundle's agent or an authority.
    """
    return api.HandedIn(uri=await hand_in.hand_in(runtime, caller, await request.body()))


@router.post("/grants")
async def register_grant(
    runtime: Validator, caller: Caller, signed: Annotated[dict[str, Any], Body()]
) -> api.Registered:
    """Verify and keep a grant, sent as `{"grant", "signature"}`.

    A sub-grant's parent must be registered first.
    """
    await grants.register(runtime, caller, read := SignedGrant.from_json(signed))
    return api.Registered(grant_hash=read.grant.hash)


@router.get("/grants")
async def list_grants(
    runtime: Validator,
    caller: Caller,
    after: Annotated[str, Query(pattern="^([0-9]{1,18}-[0-9a-f]{64})?$")] = "",
    count: Annotated[int, Query(ge=1, le=MAX_GRANTS_LISTED)] = 50,
) -> GrantPage:
    """List the grants that the caller gave or holds.

    Sub-grants that a holder made for itself are left out.
    """
    return await grants.listing(runtime, caller, after, count)


@router.get("/grants/{hash}")
async def read_grant(runtime: Validator, caller: Caller, hash: api.ContractId) -> api.GrantInfo:
    """Get a grant's status and what is left of it. The caller holds the grant or may revoke it."""
    return await grants.report(runtime, hash, caller)


@router.post("/revocations")
async def post_revocation(runtime: Validator, statement: api.RevocationStatement) -> api.Revoked:
    """Revoke DIDs, mandates and grants permanently.

    The body is signed, so anyone may deliver it.
    """
    return await revoke.accept_statement(runtime, statement)
