"""Sending a command that spends, and knowing afterwards whether it did."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from itertools import count
from typing import TYPE_CHECKING

from validator.ledger import Ledger, LedgerError
from validator.ledger.errors import Fault
from validator.ledger.values import Message
from validator.wallet.errors import OutcomeUnknown, WalletError
from validator.wallet.history import transactions

if TYPE_CHECKING:
    from validator.ledger.protos import api

_ATTEMPTS = 5


async def send_once(
    ledger: Ledger, party: str, command: Message, disclosed: Sequence[Message], command_id: str
) -> api.Transaction:
    """The transaction with this command id, which another process may have sent.

    Raises `OutcomeUnknown` if it may have had an effect. After any other error it had none.
    """
    before, in_doubt = await ledger.end(), False
    deadline, attempts = time.monotonic() + ledger.settings.timeout_seconds, count(1)
    while True:
        try:
            return await ledger.transact(
                party, [command], disclosed=disclosed, command_id=command_id
            )
        except LedgerError as error:
            failure, attempt = error, next(attempts)
        in_doubt |= failure.may_have_succeeded
        is_final = not in_doubt and (not failure.transient or bool(failure.contracts))
        if not is_final:
            await asyncio.sleep(min(0.1 * 2**attempt, 2))
        # Even after a plain refusal: Canton may commit, and then fail to read the transaction back.
        try:
            if transaction := await _find(ledger, party, command_id, before):
                return transaction
        except (LedgerError, TimeoutError):
            if not failure.contracts:  # Nothing shows that it was not committed.
                in_doubt, is_final = True, False
        is_in_flight = failure.error_id == "SUBMISSION_ALREADY_IN_FLIGHT"
        has_tries = attempt < _ATTEMPTS or (is_in_flight and time.monotonic() < deadline)
        if is_final or not has_tries or failure.fault is Fault.DUPLICATE:
            break
    if in_doubt:
        raise OutcomeUnknown(f"the payment may have been made, or may yet be: {failure}")
    if failure.error_id == "UNKNOWN_INFORMEES":
        raise WalletError("the payee has no party on this ledger: the operator can enrol it")
    raise failure


async def _find(ledger: Ledger, party: str, command_id: str, after: int) -> api.Transaction | None:
    """Our transaction, if it was committed and only its answer was lost."""
    async with asyncio.timeout(ledger.settings.timeout_seconds):
        found = transactions(ledger, party, after, await ledger.end())
        return next(iter([each async for each in found if each.command_id == command_id]), None)
