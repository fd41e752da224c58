import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.host import Host
from tests.support.world import World
from validator.ledger import Ledger, LedgerSettings
from validator.sandbox import Simulator

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--ledger", metavar="HOST:PORT", help="run the ledger tests on this Canton")
    parser.addoption("--ledger-admin", metavar="HOST:PORT", help="its Admin API")
    parser.addoption("--dar", metavar="FILE", help="upload the reference token to it first")


@pytest.fixture
def vectors():
    """Reads a public test vector. They are not ours to ship, so TEST_VECTORS names their folder."""
    folder = os.environ.get("TEST_VECTORS", "")
    if not folder or not Path(folder).is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("TEST_VECTORS names no folder")
    return lambda name: json.loads((Path(folder) / name).read_bytes())


@pytest.fixture
def host(tmp_path):
    with Host(tmp_path) as server:
        yield server


@pytest.fixture
async def simulator(request):
    """For tests that steer the ledger, which Canton does not allow."""
    if request.config.getoption("--ledger"):
        pytest.skip("it steers the simulator")
    async with Simulator() as running:
        yield running


@pytest.fixture
async def any_ledger(request):
    """The address of the ledger under test, and its simulator if it is one."""
    if address := request.config.getoption("--ledger"):
        if dar := request.config.getoption("--dar"):
            async with Ledger(LedgerSettings(address=address)) as ledger:
                await ledger.upload(Path(dar).read_bytes())
        yield address, None
    else:
        async with Simulator() as running:
            yield running.address, running


@pytest.fixture
async def world(any_ledger, tmp_path, host):
    async with World.open(*any_ledger, tmp_path, host) as opened:
        yield opened


@pytest.fixture
async def simulated(simulator, tmp_path, host):
    """A world whose `simulator` can be steered."""
    async with World.open(simulator.address, simulator, tmp_path, host) as opened:
        yield opened
