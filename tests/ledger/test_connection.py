"""TLS, tokens, and a connection that breaks."""

import asyncio
import random
from contextlib import suppress

import pytest

from tests.support.command import canton_mandate
from tests.support.credentials import SECRET
from tests.support.world import eventually
from validator.ledger import Ledger, LedgerError, LedgerSettings
from validator.ledger.errors import Fault


@pytest.fixture
def secured(world):
    if not world.credentials:
        pytest.skip("the ledger has no authentication")
    world.use_oauth()
    return world


def connect(world, **changes):
    return Ledger(LedgerSettings(**world.connection(world.user) | changes))


async def test_payments_go_on_while_token_after_token_expires(secured, caplog):
    agent, shop = await secured.agent(), await secured.shop()
    async with secured.certifier():
        while secured.oauth.issued.count(secured.user) < 5:
            assert await agent.buy(shop, 1) == "settled"
            await asyncio.sleep(0.3)
    assert "cannot follow" not in caplog.text
    assert SECRET not in caplog.text + repr(secured.settings)


async def test_a_token_is_renewed_early_and_once_and_outlasts_a_short_outage(secured):
    oauth = secured.oauth
    oauth.seconds = 4
    async with connect(
        secured, oauth=oauth.settings(secured.user) | {"client_auth": "basic"}
    ) as ledger:
        await asyncio.gather(*(ledger.end() for _ in range(20)))
        assert oauth.issued.count(secured.user) == 1
        oauth.is_down = True
        await asyncio.sleep(2.1)
        assert await ledger.end()
        await asyncio.sleep(2)
        with pytest.raises(
            LedgerError, match="cannot get a token: localhost answered 503"
        ) as caught:
            await ledger.end()
        assert caught.value.transient
        oauth.is_down = False
        assert await ledger.end()


async def test_a_fixed_token_and_a_token_file_that_is_replaced(secured):
    token, path = secured.credentials.token, secured.folder / "token"
    async with connect(secured, oauth=None, token=token(secured.user, 60)) as ledger:
        assert await ledger.end()
    path.write_text(token(secured.user, -60))
    async with connect(secured, oauth=None, token_file=path) as ledger:
        with pytest.raises(LedgerError, match="the token is missing or was refused") as caught:
            await ledger.end()
        assert (caught.value.fault, path.read_text() in str(caught.value)) == (
            Fault.CREDENTIALS,
            False,
        )
        path.write_text(token(secured.user, 60) + "\r\n", encoding="utf-8-sig")
        await asyncio.sleep(1)
        assert await ledger.end()


async def test_tls_is_checked_in_both_directions(secured):
    tls = secured.credentials.client_tls
    for changed in (
        None,
        {"ca_file": tls["ca_file"]},
        tls | {"ca_file": secured.host.ca_file},
        tls | {"server_name": "other.test"},
    ):
        async with connect(secured, tls=changed) as ledger:
            with pytest.raises(LedgerError, match="UNAVAILABLE"):
                await ledger.end()


def test_a_token_is_not_sent_in_the_clear_by_accident():
    with pytest.raises(ValueError, match="set tls"):
        LedgerSettings(address="participant.test:5001", token="t")
    assert LedgerSettings(address="participant.test:5001", token="t", tls=True).tls


async def test_cutting_the_connection_in_mid_flight_loses_nothing(world):
    agent, shop = await world.agent(funds=[], daily=30), await world.shop()
    payments, writers, chance = await agent.pay_many(shop, 1, 40), [], random.Random(5)

    async def relay(reader, writer):
        writers.append(writer)
        with suppress(ConnectionError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def connected(*near):
        far = await asyncio.open_connection(*world.address.split(":"))
        await asyncio.gather(relay(near[0], far[1]), relay(far[0], near[1]))

    def ended():
        return sum(bool(each and each.outcome) for each in map(world.instruction, payments))

    async with await asyncio.start_server(connected, "127.0.0.1") as proxy:
        address = f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
        world.configure(ledger={"address": address}, certifier={"max_in_flight": 3})
        if world.simulator:
            world.simulator.delay_finality(0.05)
        async with world.certifier():
            for goal in sorted(chance.sample(range(1, 35), 4)):
                await eventually(lambda goal=goal: ended() >= goal)
                while writers:
                    writers.pop().transport.abort()
            await world.recorded(*payments)
    assert (agent.spending(), await shop.wallet.balance()) == ((0, 30), 30)


async def doctor(world):
    result = await canton_mandate("doctor", "--config", world.config)
    lines = result.stdout.splitlines()
    failures = {
        line[6:20].strip(): lines[n + 1] for n, line in enumerate(lines) if line[:4] == "FAIL"
    }
    assert result.exit_code == bool(failures)
    assert SECRET not in result.stdout
    return failures


async def test_the_doctor_passes_a_healthy_validator(either):
    assert await doctor(either) == {}


@pytest.mark.parametrize(
    ("subject", "fix", "spoil"),
    [
        ("connection", "ledger.address", lambda w: w.configure(ledger={"address": "127.0.0.1:1"})),
        (
            "token",
            "client id and secret",
            lambda w: w.configure(
                ledger={"oauth": w.oauth.settings(w.user) | {"client_secret": "x"}}
            ),
        ),
        (
            "token",
            "Create the ledger user",
            lambda w: w.configure(ledger={"oauth": w.oauth.settings("nobody")}),
        ),
        (
            "rights",
            "CanActAs",
            lambda w: w.configure(instruments=[{"admin": "other::1220ab", "id": "X"}]),
        ),
        (
            "time",
            "ledger.admin_address",
            lambda w: w.configure(ledger={"admin_address": "127.0.0.1:1"}),
        ),
        ("resolvers", "resolvers.hosts", lambda w: w.configure(resolvers={"hosts": []})),
        (
            "resolvers",
            "resolvers.tenzro_node",
            lambda w: w.configure(resolvers={"tenzro_node": "http://127.0.0.1:1"}),
        ),
        (
            "store",
            "confirm",
            lambda w: w.store._database.execute("INSERT INTO facts VALUES ('hold', 'unconfirmed')"),
        ),
        (
            "store",
            "--skip-missing-history",
            lambda w: w.store._database.execute("INSERT INTO facts VALUES ('participant', 'x')"),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_the_doctor_says_how_to_fix_each_failure(secured, subject, fix, spoil):
    spoil(secured)
    assert fix in (await doctor(secured))[subject]


async def test_the_doctor_misses_a_package_and_a_registry_api(provided, monkeypatch):
    async def nothing(*_):
        return []

    [instrument] = provided._tables["instruments"]
    instrument["provider"]["registry_url"] += "/registry"
    provided.configure()
    monkeypatch.setattr(Ledger, "uploaded", nothing)
    assert list(await doctor(provided)) == ["packages", "registry API"]
