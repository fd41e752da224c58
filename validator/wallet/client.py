"""A controller's or an agent's side of the validator's HTTP API."""

import asyncio
import secrets
import ssl
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Self, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from resolvers import ipfs
from resolvers.settings import parse_service_url
from validator import api
from validator.ledger import Ledger
from validator.ledger.registry import HttpRegistry, read_answer
from validator.mandates import Delegation, Instrument, Malformed
from validator.mandates.dids import parse_subject
from validator.mandates.statements import request_digest, revocation_digest
from validator.wallet.errors import ValidatorError
from validator.wallet.keys import Signer
from validator.wallet.mandate import Mandate, Signed
from validator.wallet.wallet import Wallet

M = TypeVar("M", bound=BaseModel)

_MAX_ANSWER_BYTES = 16 * 1024 * 1024
_TIMEOUT_SECONDS = 60
_ATTEMPTS = 5


class ValidatorClient:
    """Speaks for `signer`. An async context manager, whose calls raise `ValidatorError`."""

    def __init__(self, url: str, signer: Signer, *, ca_file: Path | None = None) -> None:
        try:
            parse_service_url(url)
        except ValueError as error:
            raise Malformed(f"the validator's URL: {error}") from None
        self.signer = signer
        verify = ssl.create_default_context(cafile=ca_file) if ca_file else url.startswith("https")
        # Retries of the connection alone, for a validator that is just starting.
        transport = httpx.AsyncHTTPTransport(verify=verify, retries=4)
        self._http = httpx.AsyncClient(base_url=url, transport=transport, timeout=_TIMEOUT_SECONDS)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.aclose()

    async def registry(self) -> api.RegistryInfo:
        return await self._call(api.RegistryInfo, "/v1/registry", signed=False)

    async def agent(self, did: str | None = None) -> api.AgentInfo:
        """The enrolment and remaining budgets of the signer, or of an agent that it controls."""
        return await self._call(api.AgentInfo, f"/v1/agent?did={quote(did or self.signer.did)}")

    async def party_of(self, did: str) -> str:
        """The party at which a DID is paid."""
        return (await self._call(api.PartyInfo, f"/v1/party?did={quote(did)}")).party

    async def verdict(self, instruction: str) -> api.InstructionInfo:
        return await self._call(api.InstructionInfo, f"/v1/instructions/{quote(instruction, '')}")

    async def dry_run(
        self,
        receiver: str,
        amount: str,
        mandate: Mandate | None,
        instrument: Instrument | None = None,
    ) -> api.VerdictInfo:
        """The verdict that paying the decimal `amount` would get now. Nothing is stored."""
        bundle = mandate.bundle() if mandate else None
        request = api.DryRun(
            receiver=receiver,
            amount=amount,
            instrument=str(instrument) if instrument else None,
            meta=mandate.meta(ipfs.uri_of(bundle) if bundle else None) if mandate else {},
            bundle=bundle.decode() if bundle else None,
        )
        return await self._call(api.VerdictInfo, "/v1/dry-run", request.model_dump_json().encode())

    async def hand_in(self, bundle: bytes) -> str:
        """Have the validator keep a bundle, and return its URI."""
        return (await self._call(api.HandedIn, "/v1/bundles", bundle)).uri

    async def delegate(
        self, delegation: Signed[Delegation], *, keep_earlier: bool = False
    ) -> list[str]:
        """Hand in a delegation, and revoke the agent's earlier ones. Returns their roots.

        Otherwise the agent could go on using whichever is the widest.
        """
        earlier = (
            []
            if keep_earlier
            else live_delegations(await self.agent(delegation.body.principal_did))
        )
        await self.hand_in(delegation.to_bundle())
        return await self.revoke(root for root in earlier if root != delegation.body.root.hex())

    async def revoke(self, subjects: Iterable[str]) -> list[str]:
        """Revoke DIDs and roots for good. On return, nothing more is certified under them."""
        listed = [parse_subject(each) for each in subjects]
        for start in range(0, len(listed), api.MAX_SUBJECTS):
            some, did = listed[start : start + api.MAX_SUBJECTS], self.signer.did
            signature = self.signer.sign(revocation_digest(did, some)).hex()
            statement = api.RevocationStatement(signer=did, subjects=some, signature=signature)
            body = statement.model_dump_json().encode()
            await self._call(api.Subjects, "/v1/revocations", body, signed=False)
        return listed

    async def wallet(self, ledger: Ledger, instrument: str | None = None) -> Wallet:
        """The signer's wallet, for a token whose registry API this validator serves."""
        enrolment, registry = (await self.agent()).enrolment, await self.registry()
        chosen = registry.instrument(instrument, default=enrolment.instrument)
        token = HttpRegistry(self._http, chosen.instrument, chosen.decimals)
        return Wallet(ledger, enrolment.party, token, publish=self.hand_in)

    async def _call(
        self, answer: type[M], target: str, body: bytes = b"", *, signed: bool = True
    ) -> M:
        where = f"the validator at {self._http.base_url}"
        for attempt in range(_ATTEMPTS):
            request = self._request(target, body, signed)
            try:
                status, content = await read_answer(self._http, request, _MAX_ANSWER_BYTES)
            except (httpx.HTTPError, TimeoutError, ValueError) as error:
                raise ValidatorError(f"cannot reach {where}: {str(error) or 'timeout'}") from None
            if status != 429:
                break
            await asyncio.sleep(0.25 * 2**attempt)
        try:
            if status == 200:
                return answer.model_validate_json(content)
            raise ValidatorError(api.Problem.model_validate_json(content).error, status)
        except ValidationError:
            raise ValidatorError(
                f"{where} answered {status}, and not as a validator does"
            ) from None

    def _request(self, target: str, body: bytes, signed: bool) -> httpx.Request:
        headers = {"Content-Type": "application/json"} if body else {}
        request = self._http.build_request(
            "POST" if body else "GET", target, content=body, headers=headers
        )
        if signed:
            did, created, nonce = self.signer.did, int(time.time()), secrets.token_hex(16)
            digest = request_digest(
                did=did,
                created=created,
                nonce=nonce,
                method=request.method,
                host=request.url.netloc.decode(),
                target=target,
                body=body,
            )
            signature = self.signer.sign(digest).hex()
            request.headers["Authorization"] = f"DID {did} {created} {nonce} {signature}"
        return request


def live_delegations(agent: api.AgentInfo) -> list[str]:
    """The roots of those that could pay, now or later."""
    delegations = (each for each in agent.mandates if each.kind == "delegation")
    return [each.root for each in delegations if each.status not in ("revoked", "expired")]
