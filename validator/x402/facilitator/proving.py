"""Making STARK proofs beside the event loop, one at a time, so that certifying keeps a core."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from threading import BoundedSemaphore

from validator.audit.cases import check_case
from validator.mandates.actions import pseudonym
from validator.mandates.forms import MAX_U128
from validator.rules import Reason
from validator.x402.intents import Intent
from validator.x402.receipts import stark

MAX_WAITING = 32


class Busy(Exception):
    """The queue is full."""


class Prover:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="prover")
        self._places = BoundedSemaphore(MAX_WAITING)

    async def prove(self, intent: Intent, case: str) -> stark.Proven:
        """`case` is the payment's certification. Raises `ValueError` if it is over its ceiling."""
        if not self._places.acquire(blocking=False):
            raise Busy(f"{MAX_WAITING} proofs are waiting")
        job = self._thread.submit(_prove, intent, case)
        job.add_done_callback(lambda _: self._places.release())  # Its caller may leave sooner.
        return await asyncio.wrap_future(job)


def _prove(intent: Intent, case: str) -> stark.Proven:
    terms = intent.accepted
    nonce = bytes.fromhex(intent.nonce)
    opening = stark.Opening.salted(terms.amount, pseudonym(intent.payer), nonce)
    return stark.prove(opening, terms.extra.instrumentId.model_dump(), _ceiling_in(case))


def _ceiling_in(case: str) -> int:
    """The delegation's ceiling. A cart's or a grant's often equals the amount, and shows it."""
    for check in check_case(case).checks:
        limit = check.compared.get("limit")
        if check.reason is Reason.PER_TRANSACTION_EXCEEDED and isinstance(limit, int):
            return limit
    return MAX_U128
