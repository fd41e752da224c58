"""The calls for external parties, which act by signing and not through a participant's user."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping
from functools import cached_property
from hashlib import sha256
from typing import TYPE_CHECKING

import grpc

from validator.ledger import protos
from validator.ledger.client import Ledger
from validator.ledger.errors import LedgerError
from validator.ledger.values import Message
from validator.mandates.times import SECOND

if TYPE_CHECKING:
    from validator.ledger.protos import interactive, protocol

Signatures = Mapping[bytes, bytes]
"""Ed25519 signatures, by public key."""

_FINGERPRINT_PURPOSE = 12
_TOPOLOGY_WAIT_SECONDS = 20


def canton_hash(purpose: int, content: bytes) -> bytes:
    """SHA-256 as a multihash, with Canton's number for what is being hashed."""
    return b"\x12\x20" + sha256(purpose.to_bytes(4) + content).digest()


def fingerprint(public_key: bytes) -> str:
    return canton_hash(_FINGERPRINT_PURPOSE, public_key).hex()


def _signatures(signatures: Signatures) -> list[Message]:
    form = {
        "format": "SIGNATURE_FORMAT_CONCAT",
        "signing_algorithm_spec": "SIGNING_ALGORITHM_SPEC_ED25519",
    }
    return [form | {"signature": v, "signed_by": fingerprint(k)} for k, v in signatures.items()]


class ExternalParties:
    """The ledger calls for external parties. Each raises `LedgerError` on failure."""

    def __init__(self, ledger: Ledger, synchronizer: str | None = None) -> None:
        self._ledger, self._synchronizer = ledger, synchronizer or ledger.settings.synchronizer

    async def synchronizer(self) -> str:
        """Return the given synchronizer, or else the participant's only connected one."""
        if not self._synchronizer:
            if len(connected := await self._ledger.synchronizers("")) != 1:
                cause = (
                    f"the participant has {len(connected)} synchronizers: set ledger.synchronizer"
                )
                raise LedgerError(grpc.StatusCode.UNAVAILABLE, cause)
            [self._synchronizer] = connected
        return self._synchronizer

    async def prepare(
        self,
        party: str,
        command: Message,
        disclosed: Iterable[Message],
        command_id: str,
        max_record_time: int | None = None,
    ) -> bytes:
        """The transaction that a command would make. Its hash is for the signer to compute."""
        fields: Message = {
            "user_id": self._ledger._user_id,
            "command_id": command_id,
            "commands": [command],
            "act_as": [party],
            "disclosed_contracts": list(disclosed),
            "synchronizer_id": await self.synchronizer(),
            "estimate_traffic_cost": {"disabled": True},
        }
        if max_record_time:
            seconds, micros = divmod(max_record_time, SECOND)
            fields["max_record_time"] = {"seconds": seconds, "nanos": micros * 1000}
        try:
            request = protos.interactive.PrepareSubmissionRequest(**fields)
        except (ValueError, TypeError) as error:  # A registry API has supplied parts of it.
            raise LedgerError(grpc.StatusCode.INVALID_ARGUMENT, f"the command: {error}") from None
        response = await self._ledger._call(self._interactive.PrepareSubmission, request)
        return bytes(response.prepared_transaction.SerializeToString())

    async def execute(
        self,
        party: str,
        transaction: interactive.PreparedTransaction,
        hashing_scheme: int,
        signatures: Signatures,
        send_by: float | None = None,
    ) -> str:
        """Wait until it is committed, and return its update's id."""
        signed = {"party": party, "signatures": _signatures(signatures)}
        fields: Message = {
            "prepared_transaction": transaction,
            "party_signatures": {"signatures": [signed]},
            "submission_id": uuid.uuid4().hex,
            "user_id": self._ledger._user_id,
            "hashing_scheme_version": hashing_scheme,
        }
        request = protos.interactive.ExecuteSubmissionAndWaitRequest(**fields)
        method = self._interactive.ExecuteSubmissionAndWait
        if not (id := (await self._ledger._send("execute", method, request, send_by)).update_id):
            raise LedgerError(grpc.StatusCode.UNKNOWN, "the ledger answered with no update id")
        return str(id)

    async def allocate(self, topology: bytes, signatures: Signatures) -> None:
        """Allocate a party.

        If a signature is missing, the call can succeed and allocate nothing, so check afterwards.
        """
        signed: Message = {"transaction": topology, "signatures": _signatures(signatures)}
        fields: Message = {"synchronizer": await self.synchronizer()}
        fields["onboarding_transactions"] = [signed]
        request = protos.admin.AllocateExternalPartyRequest(**fields)
        await self._ledger._call(self._ledger._parties.AllocateExternalParty, request)

    async def let_user_execute(self, user: str, party: str) -> None:
        rights = [{"can_read_as": {"party": party}}, {"can_execute_as": {"party": party}}]
        fields: Message = {"user_id": user, "rights": rights}
        request = protos.admin.GrantUserRightsRequest(**fields)
        await self._ledger._call(self._ledger._users.GrantUserRights, request)

    async def read_topology(self, party: str) -> tuple[protocol.PartyToParticipant, int] | None:
        """A party's hosts and keys with their serial number, from the Admin API."""
        query = {"store": await self._store(), "head_state": {}}
        fields: Message = {"base_query": query, "filter_party": party}
        request = protos.topology.ListPartyToParticipantRequest(**fields)
        service = protos.topology.TopologyManagerReadServiceStub(self._admin_channel)
        found = await self._ledger._call(service.ListPartyToParticipant, request, with_token=False)
        ours = (each for each in found.results if each.item.party == party)
        return next(((each.item, each.context.serial) for each in ours), None)

    async def write_topology(self, topology: bytes, signatures: Signatures) -> None:
        fields: Message = {
            "transactions": [{"transaction": topology, "signatures": _signatures(signatures)}],
            "store": await self._store(),
            "wait_to_become_effective": {"seconds": _TOPOLOGY_WAIT_SECONDS},
        }
        request = protos.topology.AddTransactionsRequest(**fields)
        service = protos.topology.TopologyManagerWriteServiceStub(self._admin_channel)
        await self._ledger._call(service.AddTransactions, request, with_token=False)

    async def _store(self) -> Message:
        return {"synchronizer": {"id": await self.synchronizer()}}

    @cached_property
    def _interactive(self) -> interactive.InteractiveSubmissionServiceStub:
        return protos.interactive.InteractiveSubmissionServiceStub(self._ledger._channel)

    @property
    def _admin_channel(self) -> grpc.aio.Channel:
        if not self._ledger._admin_channel:
            cause = "a party's keys are read from the Admin API: set ledger.admin_address"
            raise LedgerError(grpc.StatusCode.FAILED_PRECONDITION, cause)
        return self._ledger._admin_channel
