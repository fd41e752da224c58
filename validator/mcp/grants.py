"""The server's grant, the narrower ones that the model asks for, and what each still allows."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta

from validator.mandates import Malformed
from validator.mandates.grants import MERCHANT_URN
from validator.mandates.times import DAY, SECOND
from validator.mcp import arguments
from validator.mcp.refusals import Json, Refused
from validator.names import Identity
from validator.wallet import (
    GrantChain,
    Mandate,
    ValidatorClient,
    ValidatorError,
    Wallet,
    narrow_grant,
)

MAX_GRANTS = 100
"""Each takes a place at the validator until it expires, and the agent needs places to pay."""


class Grants:
    def __init__(
        self,
        validator: ValidatorClient,
        wallet: Wallet,
        mandate: Mandate,
        authority: GrantChain,
        origins: Sequence[str],
        payees: Mapping[str, Identity],
    ) -> None:
        self._validator, self._wallet, self._mandate = validator, wallet, mandate
        self._authority, self._origins, self._payees = authority, origins, payees
        self._grants: dict[str, GrantChain] = {}

    def named(self, hash: str | None) -> GrantChain:
        if hash in (None, self._authority.leaf.hash):
            return self._authority
        if not (grant := self._grants.get(hash or "")):
            raise Refused("unknown_grant", "this server does not know that grant: request one")
        return grant

    def knows(self, hash: str | None) -> bool:
        return hash in {None, self._authority.leaf.hash, *self._grants}

    async def allowance(self, grant: GrantChain) -> Json:
        """The least that the grant, the mandates and the funds each allow."""
        validator, leaf, mandate = self._validator, grant.leaf, self._mandate
        left, agent = await validator.grant(leaf.hash), await validator.agent()
        amounts = [left.remaining, await self._wallet.balance()]
        known = {each.root: each.remaining for each in agent.mandates}
        ceilings = [leaf.cap_per_tx]
        if delegation := mandate.delegation:
            ceilings.append(delegation.body.max_per_transaction)
            unused = delegation.body.max_daily_spend
            amounts.append(known.get(delegation.body.root.hex(), unused) or 0)
        if intent := mandate.intent:
            amounts.append(known.get(intent.body.root.hex(), intent.body.max_amount) or 0)
        roots = {each.body.root.hex() for each in (delegation, intent) if each}
        statuses = [
            agent.status,
            *(m.status for m in agent.mandates if m.root in roots),
            left.status,
        ]
        status = next((each for each in statuses if each != "active"), "active")
        remaining = min(amounts) if status == "active" else 0
        cap = leaf.cap_per_period
        if delegation and leaf.period_seconds * SECOND <= DAY:
            cap = min(cap, delegation.body.max_daily_spend)
        return {
            "agent_id": leaf.delegatee,
            "grant_hash": leaf.hash,
            "status": status,
            "pays_only_once": leaf.max_chain_length == 1,
            "currency": self._wallet.registry.instrument.id,
            "decimals": self._wallet.registry.decimals,
            "remaining": str(remaining),
            "most_for_one_payment": str(min(remaining, *ceilings)),
            "cap_per_period": str(cap),
            "period_seconds": leaf.period_seconds,
            "allowed_merchants": list(leaf.allowed_merchants),
            "expires_at": leaf.end.text,
            "hosts": self._origins,
        } | self._owners_terms()

    def _owners_terms(self) -> Json:
        """Those that only some agents have."""
        delegation = self._mandate.delegation
        over = delegation.body.approve_over if delegation else None
        terms: Json = {} if over is None else {"needs_approval_over": str(over)}
        names = {name: each.party or each.did for name, each in self._payees.items()}
        return terms | ({"merchant_names": names} if names else {})

    async def remaining(self, asked: arguments.RemainingBudget) -> Json:
        return await self.allowance(self.named(asked.grant_hash))

    async def request(self, asked: arguments.RequestGrant) -> Json:
        now, merchants = self._wallet.now(), asked.allowed_merchants
        await self._forget_finished_grants()
        if len(self._grants) >= MAX_GRANTS:
            raise Refused("beyond_authority", f"{MAX_GRANTS} grants are in force: use one of them")
        merchants = merchants and [await self._as_listed(each) for each in merchants]
        end = datetime.fromtimestamp(self._authority.leaf.expires_at, UTC)
        try:
            grant = narrow_grant(
                self._validator.signer,
                self._authority,
                cap_per_tx=asked.cap_per_tx,
                cap_per_period=asked.cap_per_period,
                period=timedelta(seconds=asked.period_seconds) if asked.period_seconds else None,
                merchants=merchants,
                currencies=asked.allowed_currencies,
                expires_at=min(end, now + timedelta(seconds=asked.lifetime_seconds)),
            )
        except Malformed as error:
            raise Refused("beyond_authority", error) from None
        self._grants[grant.leaf.hash] = grant
        await self._validator.register_grant(grant)
        allowance = await self.allowance(grant)
        if allowance["status"] != "active":
            raise Refused(allowance["status"], "the server's own authority has ended")
        return allowance

    async def _as_listed(self, merchant: str) -> str:
        """A sub-grant must write a merchant as its parent does."""
        if MERCHANT_URN + merchant in self._authority.leaf.allowed_merchants:
            return MERCHANT_URN + merchant
        merchant = named.identifier if (named := self._payees.get(merchant)) else merchant
        return await self._validator.party_of(merchant) if merchant.startswith("did:") else merchant

    async def _forget_finished_grants(self) -> None:
        now, is_full = self._wallet.now().timestamp(), len(self._grants) >= MAX_GRANTS
        for hash, grant in list(self._grants.items()):
            if grant.leaf.expires_at <= now or (is_full and await self._is_finished(grant)):
                self._grants.pop(hash, None)

    async def _is_finished(self, grant: GrantChain) -> bool:
        """Whether it is spent or revoked, or has nothing left for as long as it lasts."""
        try:
            left = await self._validator.grant(grant.leaf.hash)
        except ValidatorError as error:
            return error.status == 404
        lasts = grant.leaf.expires_at - self._wallet.now().timestamp()
        return left.status != "active" or (not left.remaining and lasts < grant.leaf.period_seconds)
