import gc
import json
import os
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import fork_server, speed
from tests.support.coin_world import CoinWorld, simulated_coin
from tests.support.credentials import Credentials, write
from tests.support.host import Host
from tests.support.market import Market
from tests.support.postgres import Postgres
from tests.support.programs import lacking
from tests.support.provider_world import ProviderWorld
from tests.support.stores import SqliteFiles
from tests.support.world import World
from validator.sandbox import Simulator
from validator.x402.receipts import stark

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--ledger", metavar="HOST:PORT", help="run the ledger tests on this Canton")
    parser.addoption("--ledger-admin", metavar="HOST:PORT", help="its Admin API")
    parser.addoption("--second-ledger", metavar="HOST:PORT", help="another participant")
    parser.addoption("--second-ledger-admin", metavar="HOST:PORT", help="that one's Admin API")
    parser.addoption("--ledger-control", metavar="PROGRAM", help="stops and restores them")
    parser.addoption("--ledger-credentials", metavar="FOLDER", help="if it is authenticated")
    parser.addoption("--store", choices=["sqlite", "postgresql"], default="sqlite")
    parser.addoption("--dar", metavar="FILE", action="append", help="upload this to it first")


def pytest_configure(config):
    gc.disable()  # Collecting the tests makes many objects, and little garbage.
    speed.keep_files_in_memory()
    speed.share_public_roots()
    # The workers inherit the variable. The server imports nothing until a test needs it.
    stack = ExitStack()
    config.add_cleanup(stack.close)
    os.environ[fork_server.SHARED] = stack.enter_context(fork_server.commands_in())


@pytest.fixture(autouse=True, scope="session")
def state_home(tmp_path_factory):
    """The MCP server must not write to the home folder of whoever runs the tests."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def vector_folder():
    """The public test vectors are not ours to ship, so TEST_VECTORS names their folder."""
    folder = os.environ.get("TEST_VECTORS", "")
    if not folder or not Path(folder).is_dir():
        lacking("TEST_VECTORS names no folder")
    return Path(folder)


@pytest.fixture
def vectors(vector_folder):
    return lambda name: json.loads((vector_folder / name).read_bytes())


@pytest.fixture
def prover():
    if not stark.extension():
        lacking("the STARK extension is not installed: `make stark` builds it")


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


@pytest.fixture(scope="session")
def credentials(request, tmp_path_factory):
    """Those of the ledger under test. The simulator always has some, and Canton may."""
    if request.config.getoption("--ledger"):
        folder = request.config.getoption("--ledger-credentials")
        return Credentials(Path(folder)) if folder else None
    write(folder := tmp_path_factory.mktemp("credentials"))
    return Credentials(folder)


@pytest.fixture(scope="session")
def dars(request):
    """Emptied by the first test that uploads them."""
    return [Path(each) for each in request.config.getoption("--dar") or ()]


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def engine(request):
    return request.config.getoption("--store")


@pytest.fixture
def databases(request, engine, tmp_path):
    return SqliteFiles(tmp_path) if engine == "sqlite" else request.getfixturevalue("postgres")


@pytest.fixture
async def open_world(request, credentials, dars, databases, tmp_path, host):
    """Opens a world on the ledger under test: Canton, or a simulator with TLS and tokens."""
    async with AsyncExitStack() as stack:
        address, running = request.config.getoption("--ledger"), None
        if not address:
            running = await stack.enter_async_context(Simulator(**credentials.simulator))

        def enter(kind):
            (folder := tmp_path / kind.__name__).mkdir()
            opening = kind.open(
                address or running.address, running, folder, host, credentials, dars, databases
            )
            return stack.enter_async_context(opening)

        yield enter


@pytest.fixture
async def world(open_world):
    return await open_world(World)


@pytest.fixture
async def provided(open_world):
    return await open_world(ProviderWorld)


@pytest.fixture(params=[World, ProviderWorld], ids=["gate", "provider"])
async def either(request, open_world):
    return await open_world(request.param)


@pytest.fixture
async def simulated(simulator, databases, tmp_path, host):
    """A world whose `simulator` can be steered."""
    async with World.open(
        simulator.address, simulator, tmp_path, host, databases=databases
    ) as opened:
        yield opened


@pytest.fixture
async def coin():
    async with simulated_coin() as opened:
        yield opened


@pytest.fixture
async def coins(coin, tmp_path, databases):
    """A world in which the validator signs for a token with no gate."""
    async with CoinWorld.open(coin, tmp_path, databases) as opened:
        yield opened


@pytest.fixture
async def market(world):
    async with Market.open(world) as opened:
        yield opened


@pytest.fixture
async def simulated_market(simulated):
    async with Market.open(simulated, verify_seconds=0.5, settle_seconds=0.5) as opened:
        yield opened


def pytest_collection_finish():
    speed.collect_garbage_rarely()
    gc.enable()
