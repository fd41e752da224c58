"""The command, as a user runs it."""

import asyncio
import subprocess
import sys
from functools import cache

import typer.testing
from typer.testing import CliRunner

from tests.support.fork_server import python
from validator.cli import app

# The runner would build every command anew for each call.
typer.testing._get_command = cache(typer.testing._get_command)


def in_process(*arguments, **options):
    """Quick, for commands that need no event loop of ours to answer them."""
    return CliRunner().invoke(
        app, [str(each) for each in arguments], catch_exceptions=False, **options
    )


async def canton_mandate(*arguments, **options):
    """In a thread, so that a simulator in this event loop can answer."""
    return await asyncio.to_thread(in_process, *arguments, **options)


async def as_process(*arguments, is_forked=True, **options):
    command = [python() if is_forked else sys.executable, "-m", "validator", *map(str, arguments)]
    return await asyncio.to_thread(
        subprocess.run, command, capture_output=True, text=True, **options
    )
