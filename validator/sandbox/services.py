"""The Ledger API's methods, under their gRPC names. Each returns the fields of its response."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Coroutine
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from validator.ledger import protos
from validator.ledger.values import Message
from validator.sandbox.access import Access
from validator.sandbox.errors import Failure
from validator.sandbox.external import ExternalParties
from validator.sandbox.packages import PACKAGE_IDS
from validator.sandbox.participant import Entry, Participant
from validator.sandbox.projection import Projection, timestamp

if TYPE_CHECKING:
    from validator.ledger.protos import admin, api, interactive


@dataclass
class Faults:
    finality: float = 0
    answers_to_drop: int = 0
    stream_drops: int = 0


class Services:
    def __init__(
        self,
        participant: Participant,
        faults: Faults,
        access: Access,
        external: ExternalParties | None = None,
    ) -> None:
        self._access = access
        self._participant = participant
        self._faults = faults
        self._external = external or ExternalParties(participant)

    async def GetLedgerApiVersion(self, _: Any) -> Message:
        return {"version": "3.5-simulator", "features": {}}

    async def GetParticipantId(self, _: Any) -> Message:
        return {"participant_id": f"simulator::{self._participant.namespace}"}

    async def AllocateParty(self, request: admin.AllocatePartyRequest) -> Message:
        if request.user_id:
            self._access.grant(request.user_id, [], new=False)  # It must exist first.
        party = self._participant.allocate(request.party_id_hint, request.synchronizer_id)
        if request.user_id:
            right: Message = {"can_act_as": {"party": party}}
            self._access.grant(request.user_id, [protos.admin.Right(**right)], new=False)
        return {"party_details": _details(party)}

    async def AllocateExternalParty(self, request: admin.AllocateExternalPartyRequest) -> Message:
        for each in request.onboarding_transactions:
            party = self._external.add_topology(
                each.transaction, each.signatures, is_onboarding=True
            )
            return {"party_id": party}
        raise Failure("INVALID_ARGUMENT", "there is no onboarding transaction")

    async def AddTransactions(self, request: Any) -> Message:
        for each in request.transactions:
            self._external.add_topology(each.transaction, each.signatures, is_onboarding=False)
        return {}

    async def ListPartyToParticipant(self, request: Any) -> Message:
        found = filter(None, [self._external.topologies.get(request.filter_party)])
        return {"results": [{"context": {"serial": e.serial}, "item": e.mapping} for e in found]}

    async def PrepareSubmission(self, request: interactive.PrepareSubmissionRequest) -> Message:
        return {"prepared_transaction": self._external.prepare(request)}

    async def ExecuteSubmissionAndWait(self, request: Any) -> Message:
        entry = await self._finish(self._external.execute(request, self._faults.finality))
        return {"update_id": entry.id, "completion_offset": entry.offset}

    async def GetParties(self, request: admin.GetPartiesRequest) -> Message:
        hosted = self._participant.hosted.values()
        known = {party for party in request.parties if any(party in each for each in hosted)}
        return {"party_details": [_details(party) for party in known]}

    async def ListPackages(self, _: Any) -> Message:
        return {"package_ids": sorted(PACKAGE_IDS)}

    async def CreateUser(self, request: admin.CreateUserRequest) -> Message:
        self._access.grant(request.user.id, list(request.rights), new=True)
        return {"user": request.user}

    async def GrantUserRights(self, request: admin.GrantUserRightsRequest) -> Message:
        self._access.grant(request.user_id, list(request.rights), new=False)
        return {"newly_granted_rights": request.rights}

    async def ListUserRights(self, request: admin.ListUserRightsRequest) -> Message:
        if request.user_id and request.user_id not in self._access.rights:
            raise Failure("USER_NOT_FOUND", f"the user {request.user_id} is unknown")
        return {"rights": self._access.rights.get(request.user_id, [])}

    async def GetConnectedSynchronizers(self, request: Any) -> Message:
        connected = [
            {
                "synchronizer_alias": id.partition("::")[0],
                "synchronizer_id": id,
                "permission": "PARTICIPANT_PERMISSION_SUBMISSION",
            }
            for id, parties in self._participant.hosted.items()
            if not request.party or request.party in parties
        ]
        return {"connected_synchronizers": connected}

    async def GetLedgerEnd(self, _: Any) -> Message:
        return {"offset": self._participant.end}

    async def GetLatestPrunedOffsets(self, _: Any) -> Message:
        return {"participant_pruned_up_to_inclusive": self._participant.pruned_up_to}

    async def FetchTime(self, request: Any) -> Message:
        if request.synchronizer.id != self._participant.synchronizer:
            raise Failure("INVALID_ARGUMENT", "Synchronizer must be specified to lookup a time")
        if self._participant.external:  # Only their stream needs the checkpoint that this causes.
            self._participant.announce()
        return {"timestamp": timestamp(self._participant.now())}

    async def SubmitAndWait(self, request: api.SubmitAndWaitRequest) -> Message:
        entry = await self._submit(request.commands)
        return {"update_id": entry.id, "completion_offset": entry.offset}

    async def SubmitAndWaitForTransaction(
        self, request: api.SubmitAndWaitForTransactionRequest
    ) -> Message:
        shown = request.transaction_format
        if not request.HasField("transaction_format"):
            for party in (*request.commands.act_as, *request.commands.read_as):
                shown.event_format.filters_by_party[party].SetInParent()
        projection = Projection(shown.event_format, self._participant.synchronizer)
        entry = await self._submit(request.commands)
        return {"transaction": projection.transaction(entry, shown.transaction_shape)}

    async def GetActiveContracts(
        self, request: api.GetActiveContractsRequest
    ) -> AsyncIterator[Message]:
        projection = Projection(request.event_format, self._participant.synchronizer)
        self._participant.check_offset(at := request.active_at_offset)
        for contract in list(self._participant.contracts.values()):
            is_active = contract.offset <= at < (contract.archived_at or at + 1)
            if is_active and (active := projection.active(contract)):
                yield {"active_contract": active}

    async def GetUpdates(self, request: api.GetUpdatesRequest) -> AsyncIterator[Message]:
        participant, shown = self._participant, request.update_format.include_transactions
        projection = Projection(shown.event_format, participant.synchronizer)
        until = request.end_inclusive if request.HasField("end_inclusive") else None
        participant.check_offset(after := request.begin_exclusive)
        participant.check_offset(after if until is None else until)
        drops = self._faults.stream_drops
        while drops == self._faults.stream_drops:
            entry = participant.entry_after(after)
            if until is not None and (not entry or entry.offset > until):
                return
            if not entry:
                await participant.changed.wait()
                continue
            after = entry.offset
            if entry.assigned:
                wanted = request.update_format.HasField("include_reassignments")
                if wanted and (moved := projection.reassignment(entry, entry.assigned))["events"]:
                    yield {"reassignment": moved}
            elif not entry.nodes:
                yield {"offset_checkpoint": self._checkpoint(entry)}
            elif (transaction := projection.transaction(entry, shown.transaction_shape))["events"]:
                yield {"transaction": transaction}
        raise Failure("SERVICE_NOT_RUNNING", "The stream was dropped.")

    def _checkpoint(self, entry: Entry) -> Message:
        time = {
            "synchronizer_id": self._participant.synchronizer,
            "record_time": timestamp(entry.record_time),
        }
        return {"offset": entry.offset, "synchronizer_times": [time]}

    async def _submit(self, commands: api.Commands) -> Entry:
        return await self._finish(self._participant.submit(commands, self._faults.finality))

    async def _finish(self, work: Coroutine[Any, Any, Entry]) -> Entry:
        submission = asyncio.create_task(work)
        submission.add_done_callback(lambda task: task.cancelled() or task.exception())
        # A command that was received goes on, even if its client hangs up or dies.
        entry = await asyncio.shield(submission)
        if self._faults.answers_to_drop:
            self._faults.answers_to_drop -= 1
            raise Failure("REQUEST_TIME_OUT", "Timed out while awaiting a completion.")
        return entry


def _details(party: str) -> Message:
    return {"party": party, "is_local": True, "local_metadata": {"resource_version": "0"}}
