"""Sending an agent funds from its owner's wallet, exactly once."""

import asyncio
import uuid
from contextlib import suppress

from validator.owner.agent_folder import AgentFolder, Funding
from validator.owner.session import Owner, terms_of
from validator.owner.terms import Terms
from validator.wallet import (
    OutcomeUnknown,
    Payment,
    PaymentState,
    ValidatorError,
    Wallet,
    WalletError,
)

WAIT_SECONDS = 60


class NoWallet(WalletError):
    """The owner's funds are in a wallet that we cannot use."""


async def fund(owner: Owner, name: str, amount: str) -> str:
    """Send the funds, and return the amount as text for people."""
    agent = owner.home.agent(name)
    terms = terms_of(agent, await owner.api.registry())
    units = terms.units("AMOUNT", amount)
    async with owner.home.locked():
        record = agent.record()
        if record.stage == "removing":
            raise WalletError(f"{agent.name} is being removed. Add a new agent instead.")
        if not record.funding and (await owner.api.agent(record.did)).status == "revoked":
            raise WalletError(f"{agent.name} is revoked for good. Add a new agent instead.")
        await send(owner, agent, units)
    return terms.show(units)


async def finish_interrupted(owner: Owner, agent: AgentFolder) -> None:
    """Finish an interrupted transfer, which would otherwise keep the owner's funds locked."""
    begun = (record := agent.record()).funding
    wallet = await own_wallet(owner, record.instrument) if begun else None
    if begun and wallet and await wallet.first_payment(begun.idempotency_key):
        try:
            await send(owner, agent, begun.amount)
        except WalletError:
            if agent.record().funding:  # Otherwise the funds are back with the owner.
                raise


async def send(owner: Owner, agent: AgentFolder, units: int) -> None:
    """Send funds.

    After an interruption, sending the same amount finishes the first transfer and makes no other.
    """
    record, terms = agent.record(), terms_of(agent, await owner.api.registry())
    if not (wallet := await own_wallet(owner, record.instrument)):
        raise NoWallet(
            f"your {terms.instrument.id} is in a wallet of your own. Use that to send"
            f" {terms.show(units)} to {record.party}, which accepts it by itself."
        )
    begun = record.funding
    was_sent = begun and await wallet.first_payment(begun.idempotency_key)
    if begun and was_sent and begun.amount != units:
        raise WalletError(
            f"an earlier transfer of {terms.show(begun.amount)} was interrupted. Finish it first:"
            f" `canton-mandate agent fund {agent.name} {terms.decimal(begun.amount)}`."
        )
    if not was_sent:
        await require_funds(wallet, terms, units)
    key = begun.idempotency_key if begun else str(uuid.uuid4())
    agent.update(funding=Funding(amount=units, idempotency_key=key))
    account = await owner.api.account_of(record.did, record.instrument)
    payment = await wallet.pay(account, units, idempotency_key=key)
    async with owner.wallet_of(agent) as (_, receiver):
        state = await deliver(payment, receiver)
    if state not in (PaymentState.SETTLED, PaymentState.REJECTED, PaymentState.RETURNED):
        raise OutcomeUnknown("the funds are still on their way. Run the same command again.")
    is_first = state is PaymentState.SETTLED and record.stage == "adding"
    agent.update(funding=None, stage="funded" if is_first else record.stage)
    if state is not PaymentState.SETTLED:
        raise WalletError(f"the funds are back with you: {payment.reason or state}. Try again.")


async def require_funds(wallet: Wallet, terms: Terms, units: int) -> None:
    if (balance := await wallet.balance()) < units:
        raise WalletError(f"you have only {terms.show(balance)}. Choose a smaller amount.")


async def own_wallet(owner: Owner, instrument: str) -> Wallet | None:
    """Return the owner's wallet, or `None` if it is not enrolled or keeps this token elsewhere."""
    try:
        return await owner.api.wallet(owner.ledger, instrument)
    except (WalletError, ValidatorError) as error:
        if isinstance(error, ValidatorError) and error.status != 404:
            raise
        return None


async def deliver(payment: Payment, receiver: Wallet | None) -> PaymentState:
    """Follow a payment to its end, accepting it if we have the receiver's wallet."""
    with suppress(TimeoutError):
        async with asyncio.timeout(WAIT_SECONDS):
            await payment.verdict()
            while receiver and await payment.refresh() is PaymentState.CERTIFIED:
                with suppress(WalletError):  # The receiver may not see it yet, or have taken it.
                    await receiver.accept(payment.contract_id)
                await asyncio.sleep(0.05)
    return payment.state
