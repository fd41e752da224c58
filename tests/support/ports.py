import secrets
import socket
from contextlib import suppress


def free_port():
    """From below the ephemeral range, so that no outgoing connection takes it meanwhile."""
    while True:
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", 10_000 + secrets.randbelow(20_000))) as probe,
        ):
            return probe.getsockname()[1]
