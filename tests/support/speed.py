"""What makes a test run cheaper without changing what any test sees."""

import gc
import os
import shutil
import tempfile
from functools import cache

import httpx
import typer.main

from resolvers.network import tls_context
from validator import cli

_MEMORY = "/dev/shm"
_ROOM_BYTES = 2 * 2**30


def keep_files_in_memory():
    """Each commit of a store waits for the disk, and no test cuts the power. TMPDIR overrides."""
    if "TMPDIR" in os.environ or not os.access(_MEMORY, os.W_OK):
        return
    runs_programs = not os.statvfs(_MEMORY).f_flag & os.ST_NOEXEC
    if runs_programs and shutil.disk_usage(_MEMORY).free > _ROOM_BYTES:
        os.environ["TMPDIR"] = tempfile.tempdir = _MEMORY


def share_public_roots():
    """Each HTTP client would read every public root certificate again, and none needs them."""
    transports = httpx._transports.default
    transports.create_ssl_context = cache(transports.create_ssl_context)


def collect_garbage_rarely():
    """A full collection goes through all that the tests have imported and reported so far."""
    gc.freeze()
    gc.set_threshold(50_000, 5, 50)


def build_ahead():
    """Build the commands once, for all the forks of this process."""
    typer.main.get_command = cache(typer.main.get_command)
    typer.main.get_command(cli.app)
    share_public_roots()
    tls_context(None)
