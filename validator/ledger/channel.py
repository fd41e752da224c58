"""A gRPC channel to a participant."""

import grpc

from validator.ledger.settings import TlsSettings

_OPTIONS: tuple[tuple[str, object], ...] = (
    # Our side has no size limit, because one transaction over a limit would block the stream for
    # good. The participant's own limit still applies.
    ("grpc.max_receive_message_length", -1),
    ("grpc.max_metadata_size", 1024 * 1024),
    ("grpc.keepalive_time_ms", 40_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 2000),
    ("grpc.enable_http_proxy", 0),
    # gRPC would resend on a new connection by itself, after the check before sending has aged.
    ("grpc.enable_retries", 0),
)


def open_channel(address: str, tls: TlsSettings | None) -> grpc.aio.Channel:
    if not tls:
        return grpc.aio.insecure_channel(address, _OPTIONS)
    files = tls.ca_file, tls.key_file, tls.cert_file
    credentials = grpc.ssl_channel_credentials(*(f.read_bytes() if f else None for f in files))
    name = [("grpc.ssl_target_name_override", tls.server_name)] if tls.server_name else []
    return grpc.aio.secure_channel(address, credentials, [*_OPTIONS, *name])
