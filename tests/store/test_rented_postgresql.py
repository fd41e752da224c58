"""PostgreSQL as providers offer it: behind a pooler, with few rights, and far away."""

import secrets
from contextlib import closing

import psycopg
import pytest

from tests.support.pgbouncer import pgbouncer
from tests.support.postgres import Postgres
from tests.support.stores import on_postgresql
from validator.store import Store, StoreError, postgresql
from validator.store.database import Statement
from validator.store.position import Hold

_WITHHELD = "pg_control_system()", "pg_current_wal_insert_lsn()", "pg_walfile_name(pg_lsn)"


async def assert_the_limit_holds_with_two_validators(world):
    agent, shop = await world.agent(funds=[], daily=25), await world.shop()
    async with world.certifier(), world.certifier():
        await world.recorded(*await agent.pay_many(shop, 1, 40))
    assert agent.spending() == (0, 25)
    assert await world.store.run(lambda tx: tx.position.hold) is None


@on_postgresql
async def test_it_works_behind_pgbouncer_in_transaction_mode(simulated, postgres):
    with pgbouncer(postgres) as pooled:
        simulated.configure(store={"url": pooled(postgres.new_database())})
        await assert_the_limit_holds_with_two_validators(simulated)
        simulated.configure(store={"url": postgres.new_database()})


def test_a_pooler_that_allows_no_transactions_is_refused(postgres):
    with (
        pgbouncer(postgres, "statement") as pooled,
        pytest.raises(StoreError, match="statement pooling"),
    ):
        Store(pooled(postgres.new_database()))


def with_few_rights(postgres, grant="ALL"):
    url, role = postgres.new_database(), f"tenant_{secrets.token_hex(4)}"
    postgres.administer(f"CREATE ROLE {role} LOGIN; GRANT {grant} ON SCHEMA public TO {role}", url)
    postgres.administer(f"REVOKE EXECUTE ON FUNCTION {', '.join(_WITHHELD)} FROM PUBLIC", url)
    return url.replace("postgres@", f"{role}@")


@on_postgresql
async def test_it_needs_no_superuser_and_no_wal_functions(simulated, postgres):
    simulated.configure(store={"url": with_few_rights(postgres)})
    await assert_the_limit_holds_with_two_validators(simulated)


def test_a_role_that_cannot_create_tables_is_refused_with_the_cause(postgres):
    with pytest.raises(StoreError, match="permission denied for schema"):
        Store(with_few_rights(postgres, "USAGE"))


def test_a_standby_is_refused_and_a_failover_is_noticed_without_wal_functions():
    with Postgres() as server:
        with Store(url := with_few_rights(server)) as store, store.transaction() as tx:
            tx.position.record_time = 1
        server.restart_as_standby()
        with pytest.raises(StoreError, match="read-only standby"):
            Store(url)
        server.promote()
        with Store(url) as store, store.transaction() as tx:
            assert tx.position.hold is Hold.UNCONFIRMED


@on_postgresql
async def test_a_backlog_takes_less_than_one_round_trip_for_each_payment(simulated):
    agent, shop = await simulated.agent(funds=[]), await simulated.shop()
    payments, trips = await agent.pay_many(shop, 1, 200, hand_in=True), []
    async with simulated.certifier() as runtime:
        send = (database := runtime.store._database)._send
        database._send = lambda statements: trips.append(1) or send(statements)
        await simulated.recorded(*payments)
    assert agent.spending() == (0, 200) and len(trips) < 200


def test_a_holder_that_froze_in_a_large_read_is_ended(postgres, monkeypatch):
    for name in "_SETTINGS", "_END_FROZEN_HOLDER":
        text = getattr(postgresql, name).replace("'10s'", "'1s'").replace("'5.0s'", "'0.5s'")
        monkeypatch.setattr(postgresql, name, text)
    monkeypatch.setattr(
        postgresql,
        "_BEGIN",
        (postgresql._BEGIN[0], Statement(postgresql._SETTINGS), postgresql._BEGIN[2]),
    )
    with Store(url := postgres.new_database()) as store, closing(psycopg.connect(url)) as frozen:
        frozen.execute(postgresql._BEGIN[2].sql)
        frozen.pgconn.send_query(b"SELECT repeat('x', 1000) FROM generate_series(1, 100000)")
        with pytest.raises(StoreError, match="lock timeout"), store.transaction():
            pass
        with store.transaction() as tx:
            assert tx.position.hold is None
