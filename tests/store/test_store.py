import asyncio
import random

import pytest

from validator.mandates import Instrument
from validator.rules import Reservation
from validator.store import Store, StoreError, StoreUnavailable


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.db"


@pytest.fixture(params=["sqlite", "postgresql"])
def engine(request):
    return request.param


@pytest.fixture
def url(databases):
    return databases.new_database()


@pytest.fixture
def store(url):
    with Store(url) as opened:
        yield opened


@pytest.mark.parametrize("seed", range(5))
def test_totals_agree_with_adding_up_the_history(store, seed):
    chance, now, pending, settled = random.Random(seed), 0, {}, []
    with store.transaction() as tx:
        for number in range(400):
            now += chance.choice([0, 1, 7])
            if not pending or chance.random() < 0.5:
                pending[str(number)] = amount = chance.choice([1, 999, 2**127])
                tx.totals.reserve(str(number), Reservation(amount, ("total",)))
            else:
                amount = pending.pop(id := chance.choice(list(pending)))
                settles = chance.random() < 0.7
                settled += [(now, amount)] * settles
                for _ in range(2):  # Ending twice changes nothing.
                    tx.totals.settle(id, now) if settles else tx.totals.release(id)
            for period in 50, None:
                recent = sum(a for at, a in settled if period is None or now - at < period)
                assert tx.totals.spending("total", now, period) == (sum(pending.values()), recent)


def test_a_nonce_comes_back_only_if_its_certification_never_landed(store):
    with store.transaction() as tx:
        tx.totals.reserve("landed", Reservation(1, (), b"a"))
        tx.totals.reserve("lost", Reservation(1, (), b"b"))
        tx.totals.burn(b"a")
        tx.totals.release("landed")
        tx.totals.release("lost")
        assert [tx.totals.is_taken(nonce) for nonce in (b"a", b"b")] == [True, False]


async def test_a_failure_undoes_itself_and_not_what_shares_its_commit(store, url):
    def reserve(number):
        def work(tx):
            tx.totals.reserve(str(number), Reservation(number, ("total",)))
            if number % 2:
                raise KeyError(number)

        return store.run(work)

    results = await asyncio.gather(*map(reserve, range(100)), return_exceptions=True)
    assert [isinstance(each, KeyError) for each in results] == [False, True] * 50
    with Store(url) as other, other.transaction() as tx:
        assert tx.totals.spending("total", 0, None).pending == sum(range(0, 100, 2))


def test_commits_are_durable_and_the_file_is_private(path):
    with Store(f"sqlite:///{path}") as store:
        assert store._database.one("PRAGMA synchronous") == (2,)
    assert path.stat().st_mode & 0o777 == 0o600


def test_commits_are_durable_whatever_the_servers_default(postgres):
    with (
        Store(postgres.new_database() + "?options=-c%20synchronous_commit%3Doff") as store,
        store.transaction(),
    ):
        assert store._database.one("SHOW synchronous_commit") == ("on",)


async def test_connections_take_turns(store, url):
    def add_one(tx):
        count = tx.totals.spending("total", 0, None).pending
        tx.totals.reserve(str(count), Reservation(1, ("total",)))

    async def add_many(store):
        for _ in range(50):
            await store.run(add_one)

    with Store(url) as second, Store(url) as third:
        await asyncio.gather(*map(add_many, [store, second, third]))
    assert await store.run(lambda tx: tx.totals.spending("total", 0, None)) == (150, 0)


async def test_a_connection_that_freezes_in_a_transaction_loses_its_turn(postgres):
    with Store(url := postgres.new_database()) as frozen, Store(url) as other:
        with pytest.raises(StoreUnavailable), frozen.transaction() as tx:
            tx.totals.burn(b"a")
            assert not await other.run(lambda tx: tx.totals.is_taken(b"a"))
        assert not await frozen.run(lambda tx: tx.totals.is_taken(b"a"))


@pytest.mark.parametrize("password", ["hunter2", "hunter2%zz", "a/hunter2"])
def test_a_password_is_never_shown(postgres, password):
    with pytest.raises(StoreError) as caught:
        Store(postgres.url("missing").replace("postgres@", f"127.0.0.1:{password}@"))
    assert "hunter2" not in str(caught.value)


def test_what_is_no_database_is_named(path):
    path.write_text("hello " * 100)
    with pytest.raises(StoreError, match="not a database"):
        Store(f"sqlite:///{path}")
    with pytest.raises(StoreError, match="No such file"):
        Store(f"sqlite:///{path.parent}/missing/store.db")


def test_an_instruments_decimals_and_party_cannot_change(store):
    with store.transaction() as tx:
        tx.position.register(Instrument("a::b", "USDX"), 2, "a::b")
        with pytest.raises(StoreError, match="USDX with 2 decimals"):
            tx.position.register(Instrument("a::b", "USDX"), 10, "a::b")
        with pytest.raises(StoreError, match="sees another history"):
            tx.position.register(Instrument("a::b", "USDX"), 2, "provider::b")


def test_a_file_has_one_daemon(path):
    with Store(f"sqlite:///{path}") as first, Store(f"sqlite:///{path}") as second:
        first.claim()
        with pytest.raises(StoreError, match="another validator"):
            second.claim()


async def test_work_that_a_turn_has_no_time_for_keeps_its_order(store, monkeypatch):
    monkeypatch.setattr("validator.store.store._MAX_SECONDS_OF_A_TURN", 0)
    done = []
    await store.run_each(lambda _, number=number: done.append(number) for number in range(20))
    assert done == list(range(20))


async def test_low_priority_work_lets_later_work_pass(store):
    done = []
    flood = [store.run_low_priority(lambda _: done.append("flood")) for _ in range(600)]
    await asyncio.gather(*flood, store.run(lambda _: done.append("urgent")))
    assert (done.index("urgent"), len(done)) == (0, 601)


async def test_nothing_waits_for_ever_on_a_store_that_is_closed(databases):
    with Store(databases.new_database()) as store:
        queued = [asyncio.create_task(run(print)) for run in (store.run, store.run_low_priority)]
        await asyncio.sleep(0)
    for work in *queued, store.run(print):
        with pytest.raises(StoreUnavailable, match="closed"):
            await work
