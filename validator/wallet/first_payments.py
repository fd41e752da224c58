"""Finding the payment that an idempotency key belongs to, from the validator or the ledger."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from validator.api import FirstPaymentInfo, IdempotencyKeyInfo
from validator.ledger import Ledger
from validator.mandates.idempotency import key_hash
from validator.mandates.times import SECOND
from validator.wallet.errors import ValidatorError
from validator.wallet.history import Start, find_first_start
from validator.wallet.payment import Payment, PaymentState

AskKey = Callable[[str], Awaitable[IdempotencyKeyInfo]]
"""From the hash of an idempotency key to what the validator knows of it."""

_SYNCHRONIZER_SKEW = 300 * SECOND


class FirstPayments:
    """This only saves sending a repeat, and reports results. The certifier is what refuses one."""

    def __init__(
        self, ledger: Ledger, sender: str, ask: AskKey | None, follow: Callable[[Start], Payment]
    ) -> None:
        self._ledger, self._sender, self._ask, self._follow = ledger, sender, ask, follow

    async def find(self, key: str, *, search_ledger: bool) -> Payment | None:
        """With `search_ledger`, also what the validator has not seen or cannot be asked about."""
        hash, known = key_hash(self._sender, key), IdempotencyKeyInfo(first=None, record_time=0)
        with suppress(ValidatorError):
            known = await self._ask(hash) if self._ask else known
        if known.first:
            payment = await self._from_report(known.first, hash)
        elif search_ledger and (start := await self._search(hash, known.record_time)):
            payment = self._follow(start)
            await payment.refresh()
        else:
            return None
        payment.idempotency_key, payment.is_repeat = key, True
        return payment

    async def _search(self, hash: str, since: int) -> Start | None:
        return await find_first_start(self._ledger, self._sender, hash, since - _SYNCHRONIZER_SKEW)

    async def _from_report(self, first: FirstPaymentInfo, hash: str) -> Payment:
        state = _state_of(first)
        # A restored store knows that a payment was rejected, and only the ledger knows why.
        lacks_reason = state is PaymentState.REJECTED and not first.reason
        start = (
            None
            if first.outcome and not lacks_reason
            else await self._search(hash, first.created_at)
        )
        if start and start.contract_id == first.id:
            payment = self._follow(start)
        else:
            offset = await self._ledger.pruned_up_to() + 1 if not first.outcome else 0
            payment = self._follow(
                Start(first.contract_id, offset, state, first.transfer, first.ended_by)
            )
            payment.id = first.id
            if state is PaymentState.REJECTED and first.reason:
                payment.reason = f"{first.reason}: {first.sentence}"
        if start or not first.outcome:
            await payment.refresh()
        return payment


def _state_of(first: FirstPaymentInfo) -> PaymentState:
    is_rejected = first.decision == "reject" and not first.shadow
    if first.outcome == "failed":
        return PaymentState.REJECTED if is_rejected else PaymentState.RETURNED
    if first.outcome:
        return PaymentState.SETTLED if first.outcome == "completed" else PaymentState.UNKNOWN
    return PaymentState.SUBMITTED if first.contract_id == first.id else PaymentState.CERTIFIED
