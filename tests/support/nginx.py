"""A real nginx on loopback."""

import subprocess
import time
from contextlib import contextmanager

from tests.support.programs import program
from validator.sandbox.hosting import free_port


@contextmanager
def nginx(folder, upstream):
    """With its default limits. It also serves as a forward proxy to that one upstream."""
    port, kinds = free_port(), ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    (config := folder / f"{port}.conf").write_text(f"""
        daemon off; master_process off; pid {port}.pid; events {{}}
        http {{
            access_log off; {"".join(f"{each}_temp_path {each};" for each in kinds)}
            server {{
                listen 127.0.0.1:{port};
                location / {{ proxy_pass {upstream}; proxy_set_header Host $http_host; }}
            }}
        }}""")
    with subprocess.Popen([program("nginx"), "-p", folder, "-c", config, "-e", "stderr"]) as server:
        try:
            while not (folder / f"{port}.pid").exists():
                assert server.poll() is None
                time.sleep(0.01)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()
