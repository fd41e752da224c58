"""A real PgBouncer in transaction mode, in front of a test's PostgreSQL."""

import os
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support.programs import program
from validator.sandbox.hosting import free_port

# It resets each connection after every transaction, so that nothing can rely on a session.
_SETTINGS = """
[databases]
* = host=127.0.0.1 port={server} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = {mode}
default_pool_size = 2
server_round_robin = 1
server_reset_query_always = 1
"""


@contextmanager
def pgbouncer(postgres, mode="transaction"):
    """Yields a function that turns a database's URL into the one through the pooler."""
    port = free_port()
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as file:
        Path(file.name).write_text(_SETTINGS.format(server=postgres.port, port=port, mode=mode))
        Path(file.name).chmod(0o644)
        user = "nobody" if os.geteuid() == 0 else None
        with subprocess.Popen([program("pgbouncer"), "-q", file.name], user=user) as process:
            try:
                _wait_for(port, process)
                yield lambda url: url.replace(f":{postgres.port}/", f":{port}/")
            finally:
                process.kill()


def _wait_for(port, process):
    while True:
        assert process.poll() is None, "PgBouncer did not start"
        with socket.socket() as probe:
            if not probe.connect_ex(("127.0.0.1", port)):
                return
        time.sleep(0.02)
