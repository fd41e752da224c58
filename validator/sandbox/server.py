"""The simulator as its users see it: a server on loopback, and the faults that it can show."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

import grpc
from google.protobuf import message_factory
from google.protobuf.descriptor import MethodDescriptor

from validator.ledger import protos
from validator.mandates import Timestamp
from validator.sandbox.access import Access, Verify
from validator.sandbox.errors import Denied, Failure
from validator.sandbox.external import ExternalParties
from validator.sandbox.journal import Journal
from validator.sandbox.network import Network
from validator.sandbox.participant import Participant
from validator.sandbox.services import Faults, Services

_OPTIONS = (
    ("grpc.max_receive_message_length", 10 * 1024 * 1024),  # Canton's default.
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
    ("grpc.server.max_pending_requests", 100_000),
    ("grpc.server.max_pending_requests_hard_limit", 100_000),
)


class Simulator:
    """A simulated participant, for tests.

    Use it with `async with`. It serves the Ledger API, and the Admin API's time, on one port.
    """

    def __init__(
        self,
        port: int = 0,
        *,
        finality: float = 0,
        tls: grpc.ServerCredentials | None = None,
        verify: Verify | None = None,
        journal: Path | None = None,
    ) -> None:
        """With `verify`, each call needs a token whose user has the rights, as on Canton.

        With `journal`, that file keeps the ledger from one run to the next. It does not keep ledger
        users, or faults such as `prune` and `restore`.
        """
        self._tls, self._access = tls, Access(verify)
        self._port = port
        self._participant = Participant()
        self._external = ExternalParties(self._participant)
        self._faults = Faults(finality)
        if journal:
            topologies = self._external.topologies
            self._participant.journal = Journal(journal, self._participant, topologies)

    @property
    def address(self) -> str:
        """The host and port on which it listens."""
        return f"127.0.0.1:{self._port}"

    async def __aenter__(self) -> Self:
        """Starts serving. Entering again after leaving serves the same ledger on the same port."""
        handlers = list(
            rpc_handlers(
                Services(self._participant, self._faults, self._access, self._external),
                self._access,
            )
        )
        self._server = grpc.aio.server(handlers=handlers, options=_OPTIONS)
        try:
            if self._tls:
                self._port = self._server.add_secure_port(self.address, self._tls)
            else:
                self._port = self._server.add_insecure_port(self.address)
        except RuntimeError:
            raise OSError(f"cannot listen on {self.address}: is it in use?") from None
        if self._participant.journal:
            self._participant.journal.open()
        await self._server.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._server.stop(None)
        if self._participant.journal:
            self._participant.journal.close()

    def now(self) -> datetime:
        """The simulated synchronizer's time."""
        return datetime.fromisoformat(Timestamp.at(self._participant.now()).text)

    def advance(self, by: timedelta, *, announce: bool = True) -> None:
        """Move the clock forward. Streams learn of it only if `announce` sends a checkpoint."""
        self._participant.clock_lead += by // timedelta(microseconds=1)
        if announce:
            self._participant.announce()

    def delay_finality(self, seconds: float) -> None:
        """Set how long each later command takes between its interpretation and its commit."""
        self._faults.finality = seconds

    def drop_answers(self, count: int) -> None:
        """Commit the next `count` transactions, but tell their submitters that they timed out."""
        self._faults.answers_to_drop = count

    def drop_streams(self) -> None:
        """Break every open stream, as a lost connection would."""
        self._faults.stream_drops += 1
        self._participant.notify()

    def reassign(self, contract_id: str) -> None:
        """Show a contract as arriving from another synchronizer."""
        self._participant.announce(self._participant.contracts[contract_id])

    def prune(self, up_to: int | None = None) -> None:
        """Make history unreadable: by default, all of it so far."""
        self._participant.pruned_up_to = self._participant.end if up_to is None else up_to

    def restore(self, offset_step: int = 1) -> None:
        """Restore the participant from a backup: its updates get new offsets, this far apart."""
        self._participant.renumber(offset_step)
        self.drop_streams()

    def add_synchronizer(self) -> str:
        """Connect to another synchronizer, which has no contracts, and return its id."""
        id = f"other::1220{secrets.token_hex(32)}"
        self._participant.other_synchronizers[id] = set()
        return id

    @property
    def network(self) -> Network:
        """The simulated network: who is offline or lacks the token's package, and its limits."""
        return self._participant.network


def rpc_handlers(
    services: object, access: Access | None = None
) -> Iterator[grpc.GenericRpcHandler]:
    """Serve each method that `services` has under its gRPC name."""
    for service in protos.services():
        methods = {
            method.name: _handler(method, getattr(services, method.name), access or Access(None))
            for method in service.methods
            if hasattr(services, method.name)
        }
        yield grpc.method_handlers_generic_handler(service.full_name, methods)


def _handler(method: MethodDescriptor, serve: Callable[[Any], Any], access: Access) -> Any:
    request_type = message_factory.GetMessageClass(method.input_type)
    response_type = message_factory.GetMessageClass(method.output_type)

    async def once(request: object, context: grpc.aio.ServicerContext[Any, Any]) -> Any:
        try:
            access.check(method.name, request, context.invocation_metadata())
            return await serve(request)
        except (Failure, Denied) as failure:
            await failure.abort(context)

    async def stream(
        request: object, context: grpc.aio.ServicerContext[Any, Any]
    ) -> AsyncIterator[Any]:
        try:
            expires = access.check(method.name, request, context.invocation_metadata())
            responses = serve(request)
            while True:
                async with asyncio.timeout(expires and expires - time.time()):
                    response = await anext(responses, None)
                if response is None:
                    return
                yield response
        except TimeoutError:
            await Failure("ACCESS_TOKEN_EXPIRED", "The claims have expired").abort(context)
        except (Failure, Denied) as failure:
            await failure.abort(context)

    def serialize(fields: dict[str, Any]) -> bytes:
        return response_type(**fields).SerializeToString()

    if method.server_streaming:
        return grpc.unary_stream_rpc_method_handler(stream, request_type.FromString, serialize)
    return grpc.unary_unary_rpc_method_handler(once, request_type.FromString, serialize)
