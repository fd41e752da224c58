"""The calls that we make to a participant."""

from __future__ import annotations

import asyncio
import time
import uuid
from collections.abc import AsyncGenerator, Callable, Collection, Iterable, Sequence
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Any, Self

import grpc

from validator.ledger import protos
from validator.ledger.channel import open_channel
from validator.ledger.errors import Fault, LedgerError
from validator.ledger.settings import LedgerSettings
from validator.ledger.tokens import Metadata, Tokens
from validator.ledger.values import Message, Name
from validator.mandates.dids import namespace_of

if TYPE_CHECKING:
    from validator.ledger.protos import admin, api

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
        self.tokens = Tokens(settings)
        self.on_submission: Callable[[str, int, bool], None] = lambda *_: None
        """Called after each submission.

        It gets the method, the request's bytes, and whether the submission was committed.
        """
        self.outages = 0
        """How often a call has found the participant unreachable."""
        self._user_id = settings.user_id or ("" if settings.is_authenticated else "canton-mandate")
        self._channel = open_channel(settings.address, settings.tls)
        self._admin_channel = settings.admin_address and open_channel(
            settings.admin_address, settings.admin_tls
        )
        self._commands = protos.api.CommandServiceStub(self._channel)
        self._state = protos.api.StateServiceStub(self._channel)
        self._updates = protos.api.UpdateServiceStub(self._channel)
        self._parties = protos.admin.PartyManagementServiceStub(self._channel)
        self._users = protos.admin.UserManagementServiceStub(self._channel)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.tokens.close()
        await self._channel.close(None)
        if self._admin_channel:
            await self._admin_channel.close(None)

    async def wait_until_reachable(self, seconds: float = 10) -> None:
        """Wait for a ledger that is just starting.

        If it does not come up, the next call says why.
        """
        with suppress(TimeoutError):
            await asyncio.wait_for(self._channel.channel_ready(), seconds)

    async def participant_id(self) -> str:
        request = protos.admin.GetParticipantIdRequest()
        return str((await self._call(self._parties.GetParticipantId, request)).participant_id)

    async def namespace(self) -> str:
        return namespace_of(await self.participant_id())

    async def lacks_party(self, party: str) -> bool:
        """Whether the participant says that there is no such party. Not every user may ask."""
        try:
            request = protos.admin.GetPartiesRequest(parties=[party])
            return not (await self._call(self._parties.GetParties, request)).party_details
        except LedgerError as error:
            if error.code is grpc.StatusCode.PERMISSION_DENIED:
                return False
            raise

    async def may_manage_parties(self) -> bool:
        """Whether our user may manage parties.

        Only an administrator is told that a party does not exist.
        """
        return await self.lacks_party(f"{uuid.uuid4().hex}::1220{'0' * 64}")

    async def version(self) -> str:
        service, request = (
            protos.api.VersionServiceStub(self._channel),
            protos.api.GetLedgerApiVersionRequest(),
        )
        response = await self._call(service.GetLedgerApiVersion, request, with_token=False)
        return str(response.version)

    async def rights(self) -> list[admin.Right]:
        """Return the rights of the access token's own user."""
        request = protos.admin.ListUserRightsRequest()
        return list((await self._call(self._users.ListUserRights, request)).rights)

    async def lacks_user(self, user: str) -> bool:
        """Whether the participant says that there is no such user.

        Only an administrator is told that.
        """
        request = protos.admin.ListUserRightsRequest(user_id=user)
        try:
            await self._call(self._users.ListUserRights, request)
        except LedgerError as error:
            if error.code not in (grpc.StatusCode.NOT_FOUND, grpc.StatusCode.PERMISSION_DENIED):
                raise
            return error.code is grpc.StatusCode.NOT_FOUND
        return False

    async def uploaded(self, interfaces: Iterable[Name]) -> list[Name]:
        """Return the interfaces that are uploaded.

        Asking for any other would fail the whole request.
        """
        service, request = (
            protos.api.PackageServiceStub(self._channel),
            protos.api.ListPackagesRequest(),
        )
        packages = set((await self._call(service.ListPackages, request)).package_ids)
        return [each for each in interfaces if each.package_id in packages]

    async def allocate_party(
        self, hint: str, *, synchronizers: Sequence[str] = (), user: str | None = None
    ) -> str:
        """The party with this hint in the participant's namespace, allocated where it is new.

        By default that is on `settings.synchronizer`, or else on each connected one. `user` may
        act as the party afterwards.
        """
        party = f"{hint}::{await self.namespace()}"
        wanted = synchronizers or await self._chosen_synchronizers()
        if user:
            await self._create_user(user)
        is_new = False
        for synchronizer in wanted:
            try:
                request = protos.admin.AllocatePartyRequest(
                    party_id_hint=hint, synchronizer_id=synchronizer, user_id=user
                )
                party = (await self._call(self._parties.AllocateParty, request)).party_details.party
                is_new = True
            except LedgerError as error:
                # Canton has no error id of its own for a party that exists.
                if error.fault is not Fault.INVALID or await self.lacks_party(party):
                    raise
                if len(wanted) > 1 and synchronizer not in await self.synchronizers(party):
                    raise
        if user and not is_new:
            await self.let_user_act(user, party)
        return party

    async def let_user_act(self, user: str, party: str) -> None:
        """Let a user act as a party, creating the user if it is new."""
        await self._create_user(user)
        fields: Message = {"user_id": user, "rights": [{"can_act_as": {"party": party}}]}
        await self._call(self._users.GrantUserRights, protos.admin.GrantUserRightsRequest(**fields))

    async def _create_user(self, user: str) -> None:
        """Create a user if we may.

        If we may not, the user may still exist and be able to allocate for itself.
        """
        fields: Message = {"user": {"id": user}}
        try:
            await self._call(self._users.CreateUser, protos.admin.CreateUserRequest(**fields))
        except LedgerError as error:
            if error.code not in (
                grpc.StatusCode.ALREADY_EXISTS,
                grpc.StatusCode.PERMISSION_DENIED,
            ):
                raise

    async def upload(self, dar: bytes) -> None:
        packages = protos.admin.PackageManagementServiceStub(self._channel)
        for synchronizer in await self._chosen_synchronizers():
            request = protos.admin.UploadDarFileRequest(dar_file=dar, synchronizer_id=synchronizer)
            await self._call(packages.UploadDarFile, request)

    async def _chosen_synchronizers(self) -> list[str]:
        """Choose where to allocate.

        If no synchronizer is connected, the participant is left to report that.
        """
        named = self.settings.synchronizer
        return [named] if named else await self.synchronizers("") or [""]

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
        request = protos.time.FetchTimeRequest(**fields)
        response = await self._call(service.FetchTime, request, with_token=False)
        return int(response.timestamp.ToMicroseconds())

    async def end(self) -> int:
        request = protos.api.GetLedgerEndRequest()
        return int((await self._call(self._state.GetLedgerEnd, request)).offset)

    async def pruned_up_to(self) -> int:
        request = protos.api.GetLatestPrunedOffsetsRequest()
        response = await self._call(self._state.GetLatestPrunedOffsets, request)
        return int(response.participant_pruned_up_to_inclusive)

    async def contracts(
        self, events: Message, at: int | None = None, *, limit: int | None = None
    ) -> list[api.ActiveContract]:
        """The contracts that are active at an offset, or at the ledger's end."""
        offset = await self.end() if at is None else at
        fields: Message = {"active_at_offset": offset, "event_format": events}
        request = protos.api.GetActiveContractsRequest(**fields)
        found = []
        stream = self._stream(self._state.GetActiveContracts, request, bounded=True)
        async with aclosing(stream):
            async for each in stream:
                if each.HasField("active_contract"):
                    found.append(each.active_contract)
                elif each.HasField("incomplete_unassigned"):
                    # The contract is being moved between synchronizers.
                    event = each.incomplete_unassigned.created_event
                    found.append(protos.api.ActiveContract(created_event=event))
                if len(found) == limit:
                    break
        return list({each.created_event.contract_id: each for each in found}.values())

    def updates(
        self, events: Message, after: int, until: int | None = None
    ) -> AsyncGenerator[api.GetUpdatesResponse, None]:
        """Stream transactions with their effects.

        Only a choice's result tells how a transfer ended.
        """
        transactions = {"event_format": events, "transaction_shape": _EFFECTS}
        fields: Message = {
            "begin_exclusive": after,
            "end_inclusive": until,
            "update_format": {
                "include_transactions": transactions,
                "include_reassignments": events,
            },
        }
        request = protos.api.GetUpdatesRequest(**fields)
        return self._stream(self._updates.GetUpdates, request, bounded=False)

    async def submit(
        self,
        party: str,
        commands: Collection[Message],
        command_id: str,
        disclosed: Iterable[Message] = (),
        send_by: float | None = None,
    ) -> None:
        """Submit commands as one transaction, and wait until it is committed.

        After `send_by`, on the monotonic clock, the request is neither sent nor sent again.
        """
        fields: Message = {"commands": self._envelope(party, commands, command_id, disclosed)}
        request = protos.api.SubmitAndWaitRequest(**fields)
        response = await self._send("submit", self._commands.SubmitAndWait, request, send_by)
        if not response.update_id:  # Another participant's rejection can carry any status.
            raise LedgerError(grpc.StatusCode.UNKNOWN, "the ledger answered with no update id")

    async def transact(
        self,
        party: str,
        commands: Collection[Message],
        *,
        disclosed: Iterable[Message] = (),
        command_id: str | None = None,
    ) -> api.Transaction:
        """As `submit`, but returns all that `party` sees of the transaction."""
        envelope = self._envelope(party, commands, command_id or uuid.uuid4().hex, disclosed)
        fields: Message = {
            "commands": envelope,
            "transaction_format": {
                "event_format": event_format([party]),
                "transaction_shape": _EFFECTS,
            },
        }
        request = protos.api.SubmitAndWaitForTransactionRequest(**fields)
        response: api.SubmitAndWaitForTransactionResponse = await self._send(
            "transact", self._commands.SubmitAndWaitForTransaction, request, None
        )
        return response.transaction

    def _envelope(
        self,
        party: str,
        commands: Collection[Message],
        command_id: str,
        disclosed: Iterable[Message],
    ) -> Message:
        return {
            "user_id": self._user_id,
            "command_id": command_id,
            "submission_id": uuid.uuid4().hex,
            "act_as": [party],
            "commands": list(commands),
            "disclosed_contracts": list(disclosed),
        }

    async def _send(self, name: str, method: Any, request: Any, send_by: float | None) -> Any:
        async def counted(*arguments: Any, **options: Any) -> Any:
            is_committed = False
            try:
                response, is_committed = await method(*arguments, **options), True
            finally:
                self.on_submission(name, request.ByteSize(), is_committed)
            return response

        return await self._call(counted, request, send_by=send_by)

    async def _call(
        self, method: Any, request: object, *, with_token: bool = True, send_by: float | None = None
    ) -> Any:
        """A refused token is replaced once: the request had no effect, so it can be repeated."""
        may_renew = True
        while True:
            metadata = await self.tokens.metadata() if with_token else ()
            if send_by is not None:
                self._require_immediate_send(send_by)
            try:
                return await method(
                    request, timeout=self.settings.timeout_seconds, metadata=metadata
                )
            except grpc.aio.AioRpcError as error:
                self.outages += error.code() is grpc.StatusCode.UNAVAILABLE
                if not (self._discard_if_refused(error, metadata) and may_renew):
                    raise LedgerError.of(error, self.settings.address) from None
                may_renew = False

    def _require_immediate_send(self, send_by: float) -> None:
        # gRPC queues a call while it connects, for as long as that takes.
        if self._channel.get_state(try_to_connect=True) is not grpc.ChannelConnectivity.READY:
            cause = f"the ledger at {self.settings.address} is not connected"
            raise LedgerError(grpc.StatusCode.UNAVAILABLE, f"nothing was sent: {cause}")
        if time.monotonic() >= send_by:
            cause = "getting a token took so long that the verdicts must be checked again"
            raise LedgerError(grpc.StatusCode.UNAVAILABLE, f"nothing was sent: {cause}")

    async def _stream(
        self, method: Any, request: object, *, bounded: bool
    ) -> AsyncGenerator[Any, None]:
        """If `bounded`, each response must come within the timeout.

        A token that is refused before the first response is replaced once, as for any other call.
        """
        seconds, may_renew = self.settings.timeout_seconds if bounded else None, True
        while True:
            metadata = await self.tokens.metadata()
            call = method(request, metadata=metadata)
            try:
                while True:
                    async with asyncio.timeout(seconds):
                        response = await call.read()
                    if response is grpc.aio.EOF:
                        return
                    may_renew = False
                    yield response
            except grpc.aio.AioRpcError as error:
                self.outages += error.code() is grpc.StatusCode.UNAVAILABLE
                failure = LedgerError.of(error, self.settings.address)
                is_replaced = self._discard_if_refused(error, metadata)
                if failure.has_lapsed or not (is_replaced and may_renew):
                    raise failure from None
                may_renew = False
            except TimeoutError:
                code = grpc.StatusCode.DEADLINE_EXCEEDED
                raise LedgerError(
                    code, "the ledger fell silent: its stream sent nothing within the timeout"
                ) from None
            finally:
                call.cancel()

    def _discard_if_refused(self, error: grpc.aio.AioRpcError, metadata: Metadata) -> bool:
        """Canton denies permission, too, to a token that expires while a request is checked."""
        is_refused = LedgerError.of(error, "").fault is Fault.CREDENTIALS
        return is_refused and self.tokens.discard(metadata)
