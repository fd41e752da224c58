"""Having a participant prepare an external party's transaction, and checking it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from validator.ledger import standard
from validator.ledger.external import ExternalParties
from validator.ledger.registry import Registry
from validator.ledger.standard import v1
from validator.ledger.values import Choice
from validator.mandates.times import SECOND
from validator.rules import Transfer
from validator.signing.checks import Expected, hash_to_sign
from validator.signing.hashing import best_scheme
from validator.signing.prepared import Prepared, decode

OFFER_CHOICES = {
    "accept": v1.ACCEPT_TRANSFER,
    "reject": v1.REJECT_TRANSFER,
    "withdraw": v1.WITHDRAW_TRANSFER,
}
_CLOCK_MARGIN = 300 * SECOND


class Checked(NamedTuple):
    """A transaction that has passed every check."""

    content: bytes
    prepared: Prepared
    scheme: int
    hash: bytes


def transfer_arguments(
    transfer: Transfer, inputs: Sequence[str], requested_at: int, extra_args: Mapping[str, Any]
) -> dict[str, Any]:
    terms = {
        "sender": transfer.sender,
        "receiver": transfer.receiver,
        "amount": transfer.amount,
        "instrumentId": asdict(transfer.instrument),
        "requestedAt": requested_at,
        "executeBefore": transfer.execute_before,
        "inputHoldingCids": list(inputs),
        "meta": {"values": dict(transfer.meta)},
    }
    return {"expectedAdmin": transfer.instrument.admin, "transfer": terms, "extraArgs": extra_args}


@dataclass(frozen=True, kw_only=True)
class Preparer:
    """For one transaction. It raises `LedgerError`, or `Unsafe` if the answers are not as asked."""

    external: ExternalParties
    registry: Registry
    party: str
    command_id: str
    max_record_time: int | None = None
    preapproval_packages: frozenset[str] = frozenset()
    scheme: int | None = None
    """By default, the newest that the synchronizer has."""

    async def transfer(
        self, transfer: Transfer, inputs: Sequence[str], now: int, meta: Mapping[str, str]
    ) -> Checked:
        """`meta` goes into the choice's `extraArgs`, which the receiver's offer does not keep."""
        # The token wants `requestedAt` in the past, by a clock that is not ours.
        arguments = transfer_arguments(transfer, inputs, now - _CLOCK_MARGIN, standard.extra_args())
        factory = await self.registry.factory(v1.START_TRANSFER, arguments)
        arguments["extraArgs"] = standard.extra_args(factory.context.values, meta)
        disclosed = factory.context.disclosed
        return await self._prepare(v1.START_TRANSFER, factory.contract_id, arguments, disclosed)

    async def answer_offer(self, verb: str, offer: str) -> Checked:
        context = await self.registry.context(choice := OFFER_CHOICES[verb], offer)
        arguments = {"extraArgs": standard.extra_args(context.values)}
        return await self._prepare(choice, offer, arguments, context.disclosed)

    async def _prepare(
        self, choice: Choice, contract_id: str, arguments: dict[str, Any], disclosed: list[Any]
    ) -> Checked:
        command = choice.command(contract_id, **arguments)
        content = await self.external.prepare(
            self.party, command, disclosed, self.command_id, self.max_record_time
        )
        expected = Expected(
            party=self.party,
            instrument=self.registry.instrument,
            synchronizer=await self.external.synchronizer(),
            choice=choice,
            arguments=arguments,
            offer=contract_id,
            max_record_time=self.max_record_time,
            preapproval_packages=self.preapproval_packages,
        )
        prepared = decode(content)
        scheme = self.scheme or best_scheme(prepared)
        return Checked(content, prepared, scheme, hash_to_sign(prepared, expected, scheme))
