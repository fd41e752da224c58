"""The payments that wait for input holdings, so that those made at once do not collide."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from validator.ledger.views import Created
from validator.mandates.amounts import LEDGER_DECIMALS, from_units, to_units
from validator.wallet.coin_selection import SelfTransfer, plan
from validator.wallet.errors import WalletError
from validator.wallet.holdings import Holdings

MAX_WAIT_SECONDS = 30
"""For funds that payments of another process are holding."""
_POLL_SECONDS = 0.25
_MAX_FAILED_SELF_TRANSFERS = 3

SendToSelf = Callable[[SelfTransfer, Callable[[], None]], Awaitable[None]]
"""Makes a self-transfer, calls back once its inputs are consumed, and returns when it has ended."""


@dataclass(eq=False)
class _Request:
    amount: int
    inputs: asyncio.Future[list[str]] = field(default_factory=asyncio.Future)


class InputQueue:
    """One background task reads the holdings for all waiting payments, and shares them out.

    A payment only ever waits for its own future, and gives its inputs back without awaiting
    anything. So cancelling one at any point leaves nothing locked.
    """

    def __init__(self, holdings: Holdings, owner: str, unit: int, send: SendToSelf) -> None:
        self._holdings, self._owner, self._unit, self._send = holdings, owner, unit, send
        self._requests: list[_Request] = []
        self._in_use: dict[object, list[str]] = {}
        self._self_transfers: set[asyncio.Task[None]] = set()
        self._failures: list[Exception] = []
        self._changed = asyncio.Event()
        self._dispatcher: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def covering(self, amount: int) -> AsyncIterator[list[str]]:
        """Holdings worth at least `amount`, which no other payment gets until the block ends."""
        self._requests.append(request := _Request(amount))
        self._changed.set()
        self._dispatcher = self._dispatcher or asyncio.create_task(self._dispatch())
        try:
            yield await request.inputs
        finally:
            self._requests.remove(request)
            self._release(request)

    @property
    def _waiting(self) -> list[_Request]:
        return [each for each in self._requests if not each.inputs.done()]

    def _release(self, user: object) -> None:
        self._in_use.pop(user, None)
        self._changed.set()

    async def _dispatch(self) -> None:
        failure: Exception = WalletError(
            "nothing was sent: the connection to the ledger was closed"
        )
        try:
            idle_since = time.monotonic()
            while self._waiting:
                self._changed.clear()
                if await self._share_out(may_wait=time.monotonic() - idle_since < MAX_WAIT_SECONDS):
                    await self._changed.wait()
                    idle_since = time.monotonic()
                elif self._waiting:
                    await asyncio.sleep(_POLL_SECONDS)
        except Exception as error:
            failure = error
        finally:
            self._dispatcher = None
            self._failures.clear()
            for request in self._waiting:
                request.inputs.set_exception(failure)

    async def _share_out(self, *, may_wait: bool) -> bool:
        """Returns whether some payments still wait for work of ours that will wake the queue."""
        # What is in use as the read begins stays out, since the read may still show it as active.
        taken = {id for inputs in self._in_use.values() for id in inputs}
        expected, askers = len(self._in_use) + len(self._self_transfers), self._waiting
        unlocked, under_way = await self._holdings.read()
        outgoing = [each for each in under_way if each.transfer.sender == self._owner]
        # A provider's token locks nothing until the provider agrees.
        promised = {id for each in outgoing for id in each.inputs} & unlocked.keys() - taken
        free = {id: size for id, size in unlocked.items() if id not in taken and id not in promised}
        total = sum(unlocked.values()) + _coming_back(outgoing, unlocked)
        has = from_units(total, LEDGER_DECIMALS).rstrip("0").rstrip(".")
        _refuse([each for each in askers if each.amount > total], f"the wallet has only {has}")
        if waiting := self._waiting:
            self._carry_out(free, waiting, expected + len(promised))
        if self._in_use or self._self_transfers or self._changed.is_set():
            return bool(self._waiting)
        if not may_wait:
            _refuse(askers, "payments under way name the funds; withdraw one")
        return False

    def _carry_out(self, free: dict[str, int], waiting: list[_Request], expected: int) -> None:
        chosen = plan(
            free,
            [each.amount for each in waiting],
            expected=expected,
            unit=self._unit,
            may_split=not self._failures,
            may_merge=not self._self_transfers,  # Those under way may be all that is needed.
            in_order=bool(self._in_use),
        )
        if chosen.self_transfers and len(self._failures) >= _MAX_FAILED_SELF_TRANSFERS:
            cause = self._failures[-1]
            raise WalletError(f"nothing was sent: the wallet could not merge its holdings: {cause}")
        for place, inputs in chosen.inputs.items():
            self._in_use[waiting[place]] = inputs
            waiting[place].inputs.set_result(inputs)
        for transfer in chosen.self_transfers:
            self._in_use[user := object()] = transfer.inputs
            self._self_transfers.add(task := asyncio.create_task(self._rearrange(transfer, user)))
            task.add_done_callback(self._self_transfers.discard)
            task.add_done_callback(lambda _: self._changed.set())

    async def _rearrange(self, transfer: SelfTransfer, user: object) -> None:
        try:
            await self._send(transfer, lambda: self._release(user))
        except Exception as error:  # The funds stay the wallet's, whatever has failed.
            self._failures.append(error)
        finally:
            self._release(user)


def _refuse(requests: list[_Request], cause: str) -> None:
    for request in requests:
        if not request.inputs.done():
            request.inputs.set_exception(WalletError(f"nothing was sent: {cause}"))


def _coming_back(outgoing: list[Created], unlocked: dict[str, int]) -> int:
    """The funds that are locked in self-transfers, which another process may have begun."""
    return sum(
        to_units(each.transfer.amount, LEDGER_DECIMALS)
        for each in outgoing
        if each.transfer.receiver == each.transfer.sender
        and each.transfer.operation == "transfer"
        and not each.transfer.leaves_account
        and unlocked.keys().isdisjoint(each.inputs)
    )
