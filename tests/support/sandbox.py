"""All that `canton-mandate up` runs, in this process and in a folder of the test's."""

from contextlib import asynccontextmanager

from validator import home_folder
from validator.owner import Home
from validator.sandbox.up import open_sandbox


@asynccontextmanager
async def sandbox_in(folder):
    """Gives a `Sandbox`, on random ports. Opening the same folder again restarts it.

    Commands find it from `folder`, or with CANTON_MANDATE_HOME set to `sandbox.owner.home.path`.
    Run them in a thread or a subprocess, since the sandbox needs this event loop.
    """
    (path := folder / home_folder.NAME).mkdir(0o700, parents=True, exist_ok=True)
    with home_folder.running(path) as mark_ready:
        async with open_sandbox(Home(path), preferred_ports={}) as sandbox:
            mark_ready()
            yield sandbox
