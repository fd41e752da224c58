"""A controller's or an agent's side of the validator's HTTP API."""

import asyncio
import json
import secrets
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from resolvers import did_key
from resolvers.settings import parse_service_url
from validator import api
from validator.ledger import Ledger
from validator.ledger.http import http_client, read_answer
from validator.ledger.registry import HttpRegistry
from validator.mandates import Delegation, Instrument, Malformed
from validator.mandates.dids import parse_subject
from validator.mandates.grants import GrantChain, SignedGrant
from validator.mandates.statements import request_digest, revocation_digest
from validator.rules import Reason
from validator.wallet.approvals import with_approval
from validator.wallet.cosigning import Cosigning
from validator.wallet.errors import ValidatorError, WalletError
from validator.wallet.grants import for_one_payment
from validator.wallet.holdings import Account
from validator.wallet.keys import PartyKey, Signer
from validator.wallet.mandate import Mandate, Signed, make_cart, meta_and_bundle, sign
from validator.wallet.remote import RemoteWallet
from validator.wallet.wallet import Wallet

M = TypeVar("M", bound=BaseModel)

_MAX_ANSWER_BYTES = 16 * 1024 * 1024
_TIMEOUT_SECONDS = 60
_ATTEMPTS = 5


class ValidatorClient:
    """A client of the validator's HTTP API, which signs its requests as `signer`.

    Use it with `async with`. Its calls raise `ValidatorError`.
    """

    def __init__(self, url: str, signer: Signer, *, ca_file: Path | None = None) -> None:
        try:
            parse_service_url(url)
        except ValueError as error:
            raise Malformed(f"the validator's URL: {error}") from None
        self.signer = signer
        self._ca_file = ca_file
        # The retries are for a validator that is just starting.
        self._http = http_client(url, ca_file, seconds=_TIMEOUT_SECONDS, retries=4)
        self._registries: list[HttpRegistry] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.aclose()
        for registry in self._registries:
            await registry.close()

    async def registry(self) -> api.RegistryInfo:
        """Get the validator's chain, instruments and time."""
        return await self.call(api.RegistryInfo, "/v1/registry", signed=False)

    async def agent(self, did: str | None = None) -> api.AgentInfo:
        """Get the enrolment and remaining budgets of the signer, or of an agent it controls."""
        return await self.call(api.AgentInfo, f"/v1/agent?did={quote(did or self.signer.did)}")

    async def account_of(self, did: str, instrument: str | None = None) -> Account:
        """Get the account at which a DID is paid.

        Send an agent's funds to this account, because its limits apply only there.
        """
        found = await self.call(api.PartyInfo, f"/v1/party?did={quote(did)}")
        return _account(found.party, found.governed, (await self._instrument(instrument))[1])

    async def party_of(self, did: str) -> str:
        """Get the party at which a DID is paid."""
        return (await self.call(api.PartyInfo, f"/v1/party?did={quote(did)}")).party

    async def verdict(self, instruction: str) -> api.InstructionInfo:
        """Get the verdict on a payment, by its id."""
        return await self.call(api.InstructionInfo, f"/v1/instructions/{quote(instruction, '')}")

    async def dry_run(
        self,
        receiver: Account | str,
        amount: str,
        mandate: Mandate | None,
        instrument: Instrument | None = None,
    ) -> api.VerdictInfo:
        """Get the verdict that paying the decimal `amount` would get now. Nothing is stored."""
        meta, bundle = meta_and_bundle(mandate)
        request = api.DryRun(
            receiver=receiver if isinstance(receiver, str) else receiver.owner,
            amount=amount,
            instrument=str(instrument) if instrument else None,
            meta=meta,
            bundle=bundle,
        )
        return await self.call(api.VerdictInfo, "/v1/dry-run", request.model_dump_json().encode())

    async def hand_in(self, bundle: bytes) -> str:
        """Have the validator keep a bundle, and return its URI."""
        return (await self.call(api.HandedIn, "/v1/bundles", bundle)).uri

    async def delegate(
        self, delegation: Signed[Delegation], *, keep_earlier: bool = False
    ) -> list[str]:
        """Give the validator a delegation, and revoke the agent's earlier delegations.

        Returns the roots of those that it revoked. With `keep_earlier` they stay in force, and the
        agent can use whichever allows the most.
        """
        earlier = (
            []
            if keep_earlier
            else live_delegations(await self.agent(delegation.body.principal_did))
        )
        await self.hand_in(delegation.to_bundle())
        replaced = [root for root in earlier if root != delegation.body.root.hex()]
        await self.revoke(replaced)
        return replaced

    async def revoke(self, subjects: Iterable[str]) -> list[str]:
        """Revoke DIDs and mandates' roots permanently.

        Once this returns, nothing more is certified under them. It returns the roots that the
        validator has never seen, which may be mistyped.
        """
        return (await self.post_revocations(subjects)).unseen

    async def post_revocations(self, subjects: Iterable[str]) -> api.Revoked:
        """Revoke as `revoke` does, and return the validator's whole answer."""
        listed, revoked = [*map(parse_subject, subjects)], api.Revoked(subjects=[], unseen=[])
        refusal = None
        for start in range(0, len(listed), api.MAX_SUBJECTS):
            some, did = listed[start : start + api.MAX_SUBJECTS], self.signer.did
            signature = self.signer.sign(revocation_digest(did, some)).hex()
            statement = api.RevocationStatement(signer=did, subjects=some, signature=signature)
            body = statement.model_dump_json().encode()
            try:
                answer = await self.call(api.Revoked, "/v1/revocations", body, signed=False)
            except ValidatorError as error:
                refusal = refusal or error  # One mistyped subject must not spare the later ones.
                continue
            revoked.subjects += answer.subjects
            revoked.unseen += answer.unseen
            revoked.shadow = answer.shadow
        if refusal:
            raise refusal
        return revoked

    async def register_grant(self, chain: GrantChain) -> None:
        """Register a grant and its ancestors. A payment can cite only a registered grant."""

        async def post(link: SignedGrant) -> None:
            await self.call(api.Registered, "/v1/grants", json.dumps(link.to_json()).encode())

        try:
            await post(chain.links[-1])
        except ValidatorError as error:
            if not str(error).startswith(Reason.GRANT_CHAIN_BROKEN):
                raise
            for link in chain.links:
                await post(link)

    async def grant(self, grant_hash: str) -> api.GrantInfo:
        """Get a grant's status and what is left of it."""
        return await self.call(api.GrantInfo, f"/v1/grants/{quote(grant_hash, '')}")

    async def revoke_grant(self, chain: GrantChain) -> api.Revoked:
        """Permanently revoke the chain's last grant, and every sub-grant made from it."""
        # Registered, it shows the validator that the signer may. Revoking must not depend on it.
        with suppress(ValidatorError):
            await self.register_grant(chain)
        return await self.post_revocations([chain.leaf.hash])

    async def prepare(
        self,
        mandate: Mandate,
        payee: str,
        amount: int,
        until: datetime,
        *,
        reason: str | None = None,
        instrument: Instrument | None = None,
    ) -> Mandate:
        """Return the mandate for one payment, to pass to `Wallet.pay`.

        It signs a cart if there is an intent and `payee` is a DID, and a sub-grant if the grant
        allows many payments. If the amount needs approval, it asks the owner, who is shown
        `reason`. It then returns the mandate with the owner's cart, or raises `ApprovalPending` or
        `ApprovalDeclined`. Give `instrument` only if the enrolment names none and the validator has
        several.
        """
        if mandate.intent and not mandate.cart and payee.startswith("did:"):
            intent = mandate.intent.body
            cart = make_cart(intent=intent, payee=payee, total_amount=amount, expires_at=until)
            mandate = replace(mandate, cart=sign(self.signer, cart))
        if mandate.needs_approval(amount):
            if mandate.grant:
                await self.register_grant(mandate.grant)
            receiver = await self.party_of(payee) if payee.startswith("did:") else payee
            mandate = await with_approval(self.call, mandate, receiver, amount, reason, instrument)
        if mandate.grant:
            grant = for_one_payment(self.signer, mandate.grant, amount, until)
            await self.register_grant(grant)
            mandate = replace(mandate, grant=grant)
        return mandate

    async def receipt_keys(self) -> dict[str, Any]:
        """Get the public keys that verify the facilitator's receipts, as a JWKS."""
        return (await self.call(api.Jwks, "/.well-known/jwks.json", signed=False)).model_dump()

    async def proof(self, hash: bytes) -> bytes:
        """Get a STARK receipt's proof, by its hash."""
        return await self._fetch(f"/x402/proofs/{hash.hex()}", b"", signed=False)

    async def wallet(
        self,
        ledger: Ledger | None = None,
        instrument: str | None = None,
        *,
        agent: str | None = None,
    ) -> Wallet:
        """Return the signer's wallet.

        An external party's wallet does not need or use `ledger`. A controller can name its `agent`,
        to withdraw that agent's offers.
        """
        report, registry = await self.agent(agent), await self.registry()
        enrolment = report.enrolment
        chosen = registry.instrument(instrument, default=enrolment.instrument)
        token = HttpRegistry(self._http, chosen.instrument, chosen.decimals)
        if report.signing:
            return await self._remote_wallet(enrolment, chosen, token, report.synchronizer or "")
        if chosen.signer or agent or not ledger:
            raise WalletError(
                f"{enrolment.did} has no external party, so it "
                + (
                    f"uses {chosen.id} with its own wallet"
                    if chosen.signer
                    else "needs its own key and ledger connection"
                )
            )
        if url := chosen.provider.registry_url if chosen.provider else chosen.registry_url:
            http = http_client(url, self._ca_file, seconds=_TIMEOUT_SECONDS)
            self._registries.append(token := HttpRegistry(http, chosen.instrument, chosen.decimals))
        account = _account(enrolment.party, enrolment.governed, chosen)
        return Wallet(
            ledger,
            account,
            token,
            publish=self.hand_in,
            ask_refusal=self._refusal,
            ask_key=self._key_use,
        )

    async def _remote_wallet(
        self,
        enrolment: api.EnrolmentInfo,
        chosen: api.InstrumentInfo,
        token: HttpRegistry,
        synchronizer: str,
    ) -> RemoteWallet:
        if chosen.instrument != enrolment.instrument:
            raise WalletError(f"the party of {enrolment.did} can hold only {enrolment.instrument}")
        packages = frozenset(chosen.signer.preapproval_packages if chosen.signer else ())
        cosigning = Cosigning(
            enrolment.party, chosen.instrument, synchronizer, bool(chosen.signer), packages
        )
        return RemoteWallet(self.call, self.signer, enrolment.did, cosigning, token)

    async def onboarding(self, agent: str) -> api.Onboarding:
        """Get the external party that has been proposed for an agent."""
        return await self.call(api.Onboarding, f"/v1/onboarding?did={quote(agent)}", signed=False)

    async def sign_onboarding(
        self, proposal: api.Onboarding, keys: Mapping[str, PartyKey]
    ) -> api.Onboarding:
        """Sign a proposed external party into being, with a key for each given role.

        What is signed is computed locally, from the proposal's public keys.
        """
        if recovery := keys.get("recovery"):
            proposal.keys.setdefault("recovery", recovery.public_key.hex())
        if any(proposal.keys.get(role) != key.public_key.hex() for role, key in keys.items()):
            raise WalletError("the proposed party does not have your key in its role")
        if len({*proposal.keys.values()}) != len(
            proposal.signing.roles
        ) or proposal.keys.keys() != {*proposal.signing.roles}:
            raise WalletError(
                "the proposed party lacks a distinct key for some role: the controller signs first"
            )
        for role, did in (
            ("agent", proposal.request.did),
            ("controller", proposal.request.controller),
        ):
            named = role in proposal.keys and did_key.did_of(bytes.fromhex(proposal.keys[role]))
            if named and did and did.startswith("did:key:") and named != did:
                raise WalletError(f"the proposed party has another key than the {role}'s own")
        signatures = {role: key.sign(proposal.topology.hash).hex() for role, key in keys.items()}
        body = {"signatures": signatures, "recovery_key": recovery and recovery.public_key.hex()}
        target = f"/v1/onboarding?did={quote(proposal.request.did)}"
        return await self.call(api.Onboarding, target, json.dumps(body).encode(), signed=False)

    async def _instrument(self, name: str | None) -> tuple[api.EnrolmentInfo, api.InstrumentInfo]:
        enrolment, registry = (await self.agent()).enrolment, await self.registry()
        return enrolment, registry.instrument(name, default=enrolment.instrument)

    async def _key_use(self, key_hash: str) -> api.IdempotencyKeyInfo:
        return await self.call(api.IdempotencyKeyInfo, f"/v1/idempotency-keys/{key_hash}")

    async def _refusal(self, instruction: str) -> str | None:
        verdict = await self.verdict(instruction)
        return (
            f"{verdict.reason}: {verdict.sentence}"
            if verdict.reason and not verdict.shadow
            else None
        )

    async def call(
        self, answer: type[M], target: str, body: bytes = b"", *, signed: bool = True
    ) -> M:
        """Call any route of the API: with POST if there is a `body`, and otherwise with GET."""
        return self._read(answer, 200, await self._fetch(target, body, signed))

    async def _fetch(self, target: str, body: bytes, signed: bool) -> bytes:
        for attempt in range(_ATTEMPTS):
            request = self._request(target, body, signed)
            try:
                status, content = await read_answer(self._http, request, _MAX_ANSWER_BYTES)
            except (httpx.HTTPError, TimeoutError, ValueError) as error:
                cause = str(error) or "timeout"
                raise ValidatorError(f"cannot reach {self._where}: {cause}") from None
            if status != 429:
                break
            await asyncio.sleep(0.25 * 2**attempt)
        if status != 200:
            raise ValidatorError(self._read(api.Problem, status, content).error, status)
        return content

    def _read(self, answer: type[M], status: int, content: bytes) -> M:
        try:
            return answer.model_validate_json(content)
        except ValidationError:
            text = f"{self._where} answered {status}, and not as a validator does"
            raise ValidatorError(text) from None

    @property
    def _where(self) -> str:
        return f"the validator at {self._http.base_url}"

    def _request(self, target: str, body: bytes, signed: bool) -> httpx.Request:
        headers = {"Content-Type": "application/json"} if body else {}
        request = self._http.build_request(
            "POST" if body else "GET", target, content=body, headers=headers
        )
        if signed:
            host = request.url.netloc.decode()
            proof = authorization(self.signer, request.method, host, target, body)
            request.headers["Authorization"] = proof
        return request


def authorization(signer: Signer, method: str, host: str, target: str, body: bytes) -> str:
    """The header that proves a DID to the validator, for one request."""
    did, created, nonce = signer.did, int(time.time()), secrets.token_hex(16)
    digest = request_digest(
        did=did, created=created, nonce=nonce, method=method, host=host, target=target, body=body
    )
    return f"DID {did} {created} {nonce} {signer.sign(digest).hex()}"


def _account(party: str, governed: bool, instrument: api.InstrumentInfo) -> Account:
    provider = instrument.provider if governed else None
    return Account(party, provider.party, provider.account_id) if provider else Account(party)


def live_delegations(agent: api.AgentInfo) -> list[str]:
    """The roots of those that could pay, now or later."""
    delegations = (each for each in agent.mandates if each.kind == "delegation")
    return [each.root for each in delegations if each.status not in ("revoked", "expired")]
