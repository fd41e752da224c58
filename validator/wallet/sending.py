"""Sending a command that spends, and knowing afterwards whether it did."""

from __future__ import annotations

import asyncio
import uuid
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING

from validator.ledger import Ledger, LedgerError
from validator.ledger.client import event_format
from validator.ledger.errors import Fault
from validator.ledger.values import Message
from validator.wallet.errors import OutcomeUnknown, WalletError

if TYPE_CHECKING:
    from validator.ledger.protos import api

_ATTEMPTS = 5


async def send_once(
    ledger: Ledger, party: str, command: Message, disclosed: Sequence[Message]
) -> api.Transaction:
    """Raises `OutcomeUnknown` if it may have had an effect. After any other error it had none."""
    command_id, before, in_doubt = uuid.uuid4().hex, await ledger.end(), False
    for attempt in range(_ATTEMPTS):
        try:
            return await ledger.transact(
                party, [command], disclosed=disclosed, command_id=command_id
            )
        except LedgerError as error:
            failure = error
        in_doubt |= failure.fault in (Fault.TIMEOUT, Fault.DUPLICATE)
        if not in_doubt and (not failure.transient or failure.contracts):
            break
        await asyncio.sleep(0.2 * 2**attempt)
        if in_doubt and (transaction := await _find(ledger, party, command_id, before)):
            return transaction
    if in_doubt:
        raise OutcomeUnknown(f"the payment may yet be made; look before you pay again: {failure}")
    if failure.error_id == "UNKNOWN_INFORMEES":
        raise WalletError("the payee has no party on this ledger: the operator can enrol it")
    raise failure


async def _find(ledger: Ledger, party: str, command_id: str, after: int) -> api.Transaction | None:
    """Our transaction, if it was committed and only its answer was lost."""
    with suppress(LedgerError):  # The next attempt asks again.
        async with aclosing(
            ledger.updates(event_format([party]), after, await ledger.end())
        ) as found:
            async for response in found:
                if response.transaction.command_id == command_id:
                    return response.transaction
    return None
