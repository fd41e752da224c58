"""Revoking an agent permanently, and returning its funds to the owner."""

import asyncio
import time
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

from validator.ledger import LedgerError
from validator.mandates.dids import party_hint
from validator.owner import budgets, funds, status
from validator.owner.agent_folder import AgentFolder
from validator.owner.session import Owner, now_of, terms_of
from validator.owner.terms import Terms
from validator.wallet import (
    Account,
    Mandate,
    OutcomeUnknown,
    PaymentState,
    ValidatorClient,
    ValidatorError,
    Wallet,
    WalletError,
)

_OFFER_LASTS = timedelta(days=1)


async def remove(owner: Owner, name: str, to: str | None = None) -> str:
    """Returns a sentence about its funds. `to` is a party, by default the owner's enrolled one.

    Raises `OutcomeUnknown` while funds are on their way. Calling it again finishes the job.
    """
    agent = owner.home.agent(name)
    async with owner.home.locked():
        did, sentence = agent.record().did, "It had no funds."
        if other := next((e for e in owner.home.agents() if to and e.record().party == to), None):
            # A party alone does not name the account that the other's limits guard.
            raise WalletError(
                f"nothing was changed, since {other.name} is one of your agents. Send the funds to"
                " yourself, and then use `canton-mandate agent fund`."
            )
        if await _unless_unknown(owner, did):
            agent.update(stage="removing")
            await budgets.revoke_mandates(owner, agent, keep=_last_mandate(agent, to))
            await funds.finish_interrupted(owner, agent)
            sentence = await _bring_funds_home(owner, agent, to)
            await owner.api.revoke([did])
        elif agent.record().party:
            raise WalletError(
                f"nothing was changed, since the validator does not list {agent.name} as yours, and"
                " it may still have funds. Ask the operator whether its controller was changed, or"
                f" the store was restored. If it is no longer yours, move {agent.originals} away."
            )
        else:  # An unfinished enrolment may still count against the owner's quota.
            with suppress(ValidatorError):
                await owner.api.revoke([did])
        names = owner.home.names()
        names.identities = {n: e for n, e in names.identities.items() if e.did != did}
        names.write(owner.home.names_file)
        # Its key is kept, since funds can still be sent to its party.
        removed = owner.home.path / "removed" / f"{agent.name}-{party_hint(did)[:8]}"
        removed.parent.mkdir(exist_ok=True)
        with suppress(FileNotFoundError):
            agent.path.rename(removed.with_name(f"{removed.name}-copy"))
        agent.originals.rename(removed)
    return sentence


def _last_mandate(agent: AgentFolder, to: str | None) -> set[str]:
    """Return the closing mandate of an earlier call.

    Revoking it would take back the offer that was made under it.
    """
    record = agent.record()
    return set(record.closing) if to and to == record.closing_to else set()


async def _unless_unknown(owner: Owner, did: str) -> str | None:
    """The enrolled party of the owner or its agent."""
    try:
        return (await owner.api.agent(did)).enrolment.party
    except ValidatorError as error:
        if error.status == 404:
            return None
        raise


async def _bring_funds_home(owner: Owner, agent: AgentFolder, to: str | None) -> str:
    home, record = await _unless_unknown(owner, owner.key.did), agent.record()
    registry, goes_home = await owner.api.registry(), to in (None, home)
    terms = Terms(instrument=registry.instrument(record.instrument), ends=now_of(registry))
    # Returning funds to the owner needs no mandate, so the agent can be revoked first.
    if home and goes_home:
        await owner.api.revoke([record.did])
    async with owner.wallet_of(agent) as (api, wallet):
        await _withdraw_all(wallet, unless_to=to or home)
        receiver = await funds.own_wallet(owner, record.instrument) if goes_home else None
        for each in await wallet.under_way() if receiver else ():
            if receiver and each.transfer.receiver == home and each.awaits_receiver:
                await receiver.accept(each.contract_id)
        if units := await wallet.balance():
            if not (destination := to or home):
                raise WalletError(
                    f"{agent.name} can pay no more, and still has {terms.show(units)}. Say where"
                    f" that goes: `canton-mandate agent remove {agent.name} --to PARTY`."
                )
            account: Account | str = destination
            mandate = None
            if goes_home:
                account = await api.account_of(owner.key.did, record.instrument)
            else:
                mandate = await _closing_mandate(owner, api, agent, destination, units)
            payment = await wallet.pay(account, units, mandate, expires_in=_OFFER_LASTS)
            if await funds.deliver(payment, receiver) in (
                PaymentState.REJECTED,
                PaymentState.RETURNED,
            ):
                raise WalletError(
                    f"{agent.name} can pay no more, but its funds did not move:"
                    f" {payment.reason or payment.error}. Mend that, and run the command again."
                )
        if any(each.transfer.sender == wallet.party for each in await wallet.under_way()):
            raise OutcomeUnknown(
                f"{agent.name} can pay no more, and its funds are on their way. Accept them in"
                " your wallet within a day, and then run the same command again."
            )
    went = "came home" if goes_home else f"went to {to}"
    return f"Its {terms.show(units)} {went}." if units else "It has no funds left."


async def _withdraw_all(wallet: Wallet, *, unless_to: str | None) -> None:
    """Withdraw the open payments.

    Failures are waited out, since the validator is returning some of the payments itself.
    """
    deadline = time.monotonic() + funds.WAIT_SECONDS
    while time.monotonic() < deadline:
        own = [each for each in await wallet.under_way() if each.transfer.sender == wallet.party]
        if not (waiting := [each for each in own if each.transfer.receiver != unless_to]):
            return
        for each in waiting:
            with suppress(WalletError, LedgerError):
                await wallet.withdraw(each.contract_id)
        await asyncio.sleep(0.2)


async def _closing_mandate(
    owner: Owner, api: ValidatorClient, agent: AgentFolder, to: str, units: int
) -> Mandate:
    """Sign a mandate for one payment of all the agent's funds to one party.

    All its other mandates are revoked.
    """
    registry, did = await owner.api.registry(), agent.record().did
    report, now = await status.set_paused(owner, agent.name, False), now_of(registry)
    spent = max(
        (e.pending + e.settled for e in report.mandates if e.kind == "delegation"), default=0
    )
    terms = replace(
        terms_of(agent, registry),
        per_payment=units,
        daily=spent + units,
        approve_over=None,
        payees=(to,),
        ends=now + 2 * _OFFER_LASTS,
    )
    delegation, grant = terms.sign(owner.key, did, registry.chain, now)
    subjects = delegation.body.root.hex(), grant.leaf.hash
    agent.update(grants=(*agent.record().grants, grant.leaf.hash), closing=subjects, closing_to=to)
    await owner.api.hand_in(delegation.to_bundle())
    return await api.prepare(Mandate(did, delegation, grant=grant), to, units, terms.ends)
