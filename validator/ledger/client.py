"""The calls that we make to a participant."""

from __future__ import annotations

import asyncio
import uuid
from collections.abc import AsyncGenerator, Collection, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import grpc

from validator.ledger import protos
from validator.ledger.errors import LedgerError
from validator.ledger.settings import LedgerSettings
from validator.ledger.values import Message, Name
from validator.mandates.dids import namespace_of

if TYPE_CHECKING:
    from validator.ledger.protos import api

_CHANNEL_OPTIONS = (
    # One transaction over a limit would block the stream for good, so the participant's is ours.
    ("grpc.max_receive_message_length", -1),
    ("grpc.max_metadata_size", 1024 * 1024),
    ("grpc.keepalive_time_ms", 40_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 2000),
    ("grpc.enable_http_proxy", 0),
)
_EFFECTS = "TRANSACTION_SHAPE_LEDGER_EFFECTS"


def event_format(
    parties: Iterable[str],
    *,
    interfaces: Iterable[Name] = (),
    templates: Iterable[Name] = (),
    blobs: bool = False,
) -> Message:
    """What to read. With `blobs`, each contract comes in the form that discloses it to others."""
    blob: Message = {"include_created_event_blob": blobs}
    filters: list[Message] = [
        {"interface_filter": {"interface_id": name.by_name, "include_interface_view": True} | blob}
        for name in interfaces
    ]
    filters += [{"template_filter": {"template_id": name.by_name} | blob} for name in templates]
    return {"filters_by_party": {party: {"cumulative": filters} for party in parties}}


class Ledger:
    """A connection to a participant, as an async context manager. Calls raise `LedgerError`."""

    def __init__(self, settings: LedgerSettings) -> None:
        self.settings = settings
        self._channel = grpc.aio.insecure_channel(settings.address, _CHANNEL_OPTIONS)
        self._admin_channel = settings.admin_address and grpc.aio.insecure_channel(
            settings.admin_address, _CHANNEL_OPTIONS
        )
        self._commands = protos.api.CommandServiceStub(self._channel)
        self._state = protos.api.StateServiceStub(self._channel)
        self._updates = protos.api.UpdateServiceStub(self._channel)
        self._parties = protos.admin.PartyManagementServiceStub(self._channel)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._channel.close(None)
        if self._admin_channel:
            await self._admin_channel.close(None)

    async def wait_until_reachable(self, seconds: float = 10) -> None:
        """For a ledger that is just starting. If it does not come, the next call says why."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._channel.channel_ready(), seconds)

    async def participant_id(self) -> str:
        request = protos.admin.GetParticipantIdRequest()
        return str((await self._call(self._parties.GetParticipantId, request)).participant_id)

    async def namespace(self) -> str:
        return namespace_of(await self.participant_id())

    async def knows_party(self, party: str) -> bool:
        request = protos.admin.GetPartiesRequest(parties=[party])
        return bool((await self._call(self._parties.GetParties, request)).party_details)

    async def allocate_party(self, hint: str) -> str:
        """The party with this hint in the participant's namespace, allocated if it is new."""
        try:
            request = protos.admin.AllocatePartyRequest(party_id_hint=hint)
            return str((await self._call(self._parties.AllocateParty, request)).party_details.party)
        except LedgerError as error:
            # Canton has no error id of its own for a party that exists.
            if not error.transient and await self.knows_party(
                party := f"{hint}::{await self.namespace()}"
            ):
                return party
            raise

    async def upload(self, dar: bytes) -> None:
        packages = protos.admin.PackageManagementServiceStub(self._channel)
        await self._call(packages.UploadDarFile, protos.admin.UploadDarFileRequest(dar_file=dar))

    async def synchronizers(self, party: str) -> list[str]:
        request = protos.api.GetConnectedSynchronizersRequest(party=party)
        response = await self._call(self._state.GetConnectedSynchronizers, request)
        return [each.synchronizer_id for each in response.connected_synchronizers]

    async def fetch_time(self, synchronizer: str) -> int:
        """A synchronizer's time, from the Admin API, at most a second old."""
        if not self._admin_channel:
            raise RuntimeError("fetch_time needs an admin_address")
        service = protos.time.SynchronizerTimeServiceStub(self._admin_channel)
        fields: Message = {"synchronizer": {"id": synchronizer}, "freshness_bound": {"seconds": 1}}
        response = await self._call(service.FetchTime, protos.time.FetchTimeRequest(**fields))
        return int(response.timestamp.ToMicroseconds())

    async def end(self) -> int:
        request = protos.api.GetLedgerEndRequest()
        return int((await self._call(self._state.GetLedgerEnd, request)).offset)

    async def pruned_up_to(self) -> int:
        request = protos.api.GetLatestPrunedOffsetsRequest()
        response = await self._call(self._state.GetLatestPrunedOffsets, request)
        return int(response.participant_pruned_up_to_inclusive)

    async def contracts(self, events: Message, at: int | None = None) -> list[api.ActiveContract]:
        """The contracts that are active at an offset, or at the ledger's end."""
        offset = await self.end() if at is None else at
        fields: Message = {"active_at_offset": offset, "event_format": events}
        request = protos.api.GetActiveContractsRequest(**fields)
        responses = self._stream(self._state.GetActiveContracts, request, bounded=True)
        return [
            each.active_contract async for each in responses if each.HasField("active_contract")
        ]

    def updates(
        self, events: Message, after: int, until: int | None = None
    ) -> AsyncGenerator[api.GetUpdatesResponse, None]:
        """Transactions as their effects: only a choice's result tells how a transfer ended."""
        transactions = {"event_format": events, "transaction_shape": _EFFECTS}
        fields: Message = {
            "begin_exclusive": after,
            "end_inclusive": until,
            "update_format": {"include_transactions": transactions},
        }
        request = protos.api.GetUpdatesRequest(**fields)
        return self._stream(self._updates.GetUpdates, request, bounded=False)

    async def submit(self, party: str, commands: Collection[Message], command_id: str) -> None:
        """Submit commands as one transaction, and wait until it is committed."""
        fields: Message = {"commands": self._envelope(party, commands, command_id)}
        await self._call(self._commands.SubmitAndWait, protos.api.SubmitAndWaitRequest(**fields))

    async def transact(
        self,
        party: str,
        commands: Collection[Message],
        *,
        disclosed: Iterable[Message] = (),
        command_id: str | None = None,
    ) -> api.Transaction:
        """As `submit`, but returns all that `party` sees of the transaction."""
        envelope = self._envelope(party, commands, command_id or uuid.uuid4().hex)
        fields: Message = {
            "commands": envelope | {"disclosed_contracts": list(disclosed)},
            "transaction_format": {
                "event_format": event_format([party]),
                "transaction_shape": _EFFECTS,
            },
        }
        request = protos.api.SubmitAndWaitForTransactionRequest(**fields)
        response: api.SubmitAndWaitForTransactionResponse = await self._call(
            self._commands.SubmitAndWaitForTransaction, request
        )
        return response.transaction

    def _envelope(self, party: str, commands: Collection[Message], command_id: str) -> Message:
        return {
            "user_id": self.settings.user_id,
            "command_id": command_id,
            "submission_id": uuid.uuid4().hex,
            "act_as": [party],
            "commands": list(commands),
        }

    async def _call(self, method: Any, request: object) -> Any:
        try:
            return await method(request, timeout=self.settings.timeout_seconds)
        except grpc.aio.AioRpcError as error:
            raise LedgerError.of(error, self.settings.address) from None

    async def _stream(
        self, method: Any, request: object, *, bounded: bool
    ) -> AsyncGenerator[Any, None]:
        """If `bounded`, each response must come within the timeout."""
        call = method(request)
        try:
            while True:
                async with asyncio.timeout(self.settings.timeout_seconds if bounded else None):
                    response = await call.read()
                if response is grpc.aio.EOF:
                    return
                yield response
        except grpc.aio.AioRpcError as error:
            raise LedgerError.of(error, self.settings.address) from None
        except TimeoutError:
            raise LedgerError(grpc.StatusCode.DEADLINE_EXCEEDED, "the ledger fell silent") from None
        finally:
            call.cancel()
