"""A gRPC proxy on loopback, which gives the errors of Canton that the simulator never does."""

from contextlib import asynccontextmanager

import grpc
from google.rpc import error_details_pb2, status_pb2

from validator.ledger.errors import STATUS_DETAILS


def canton_error(code, id=None, **metadata):
    status = status_pb2.Status(code=code.value[0], message=id or "An error occurred.")
    if id:
        status.details.add().Pack(error_details_pb2.ErrorInfo(reason=id, metadata=metadata))
    return code, status.message, ((STATUS_DETAILS, status.SerializeToString()),)


class Proxy(grpc.GenericRpcHandler):
    """`before` and `after` hold, by method, errors to give instead of a call or of its answer."""

    def __init__(self, channel):
        self._channel, self.before, self.after, self.calls = channel, {}, {}, []

    @classmethod
    @asynccontextmanager
    async def to(cls, address):
        async with grpc.aio.insecure_channel(address) as channel:
            server = grpc.aio.server(handlers=[proxy := cls(channel)])
            proxy.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
            await server.start()
            try:
                yield proxy
            finally:
                await server.stop(None)

    def service(self, details):
        method = details.method.rpartition("/")[2]

        async def forward(request, context):
            self.calls.append(method)
            if errors := self.before.get(method):
                await context.abort(*errors.pop())
            try:
                async for response in self._channel.unary_stream(details.method)(request):
                    if errors := self.after.get(method):
                        await context.abort(*errors.pop())
                    yield response
            except grpc.aio.AioRpcError as error:
                await context.abort(error.code(), error.details(), tuple(error.trailing_metadata()))

        return grpc.unary_stream_rpc_method_handler(forward)
