"""What makes a test run cheaper without changing what any test sees."""

import os
import shutil
import tempfile
from functools import cache

import fastapi.dependencies.utils
import fastapi.routing
import typer.main
from cachetools import cached

from validator import cli
from validator.web import agents, app, approvals, monitoring, operator, owners, payments, webhooks

_MEMORY = "/dev/shm"
_ROOM_BYTES = 2 * 2**30


def keep_files_in_memory():
    """Each commit of a store waits for the disk, and no test cuts the power. TMPDIR overrides."""
    if "TMPDIR" in os.environ or not os.access(_MEMORY, os.W_OK):
        return
    runs_programs = not os.statvfs(_MEMORY).f_flag & os.ST_NOEXEC
    if runs_programs and shutil.disk_usage(_MEMORY).free > _ROOM_BYTES:
        os.environ["TMPDIR"] = tempfile.tempdir = _MEMORY


def share_response_schemas():
    """FastAPI would build the same schemas for each route of each of some hundred apps."""
    fastapi.routing.create_model_field = cache(fastapi.routing.create_model_field)

    def key(param_name, annotation, value, path_param_names):
        return param_name, id(annotation), id(value), frozenset(path_param_names)

    def analyze_param(*, analyze=fastapi.dependencies.utils.analyze_param, **parameter):
        return analyze(**parameter), parameter  # Keeping it stops its ids from being used again.

    shared = cached({}, key)(analyze_param)
    fastapi.dependencies.utils.analyze_param = lambda **parameter: shared(**parameter)[0]


def build_ahead():
    """Build the commands and the routes' schemas once, for all the forks of this process."""
    typer.main.get_command = cache(typer.main.get_command)
    typer.main.get_command(cli.app)
    share_response_schemas()
    api = app.registry_app([])
    for routes in agents, approvals, monitoring, operator, owners, payments, webhooks:
        api.include_router(routes.router)
    api.openapi()
