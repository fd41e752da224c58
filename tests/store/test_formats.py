"""Stores of every format, of other programs, and from the past."""

import json
import shutil
from contextlib import closing, suppress
from itertools import count

import pytest

from tests.support.scenario import DATA
from tests.support.stores import on_both, on_postgresql
from validator.audit.cases import check_case
from validator.audit.explanations import entries, judge_again
from validator.rules import Revocation
from validator.store import Store, StoreError
from validator.store.database import SQLITE
from validator.store.history import Selection
from validator.store.position import Hold
from validator.store.schema import FORMAT, migrate
from validator.store.store import _open_database

REWRITTEN_IN_FORMAT_4 = {"verdicts", "listings", "instructions", "contracts", "bundles"}


def connect(url):
    return closing(_open_database(url, False))


def contents(url):
    with connect(url) as database:
        return {
            table: sorted(database.all(f"SELECT * FROM {table}"), key=repr)
            for table in database.tables()
        }


def load(url, version):
    """Each file has the schema and the rows of a store that a daemon of that format has run on."""
    stored = json.loads((DATA / "stores" / f"format-{version}.json").read_bytes())
    with connect(url) as database, database.transaction():
        for statement in stored["schema"]:
            database.execute(statement)
        for table, rows in stored["rows"].items():
            for row in rows:
                row = [bytes.fromhex(v["hex"]) if isinstance(v, dict) else v for v in row]
                database.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", *row)


def change(url, **options):
    """Returns the hold that it finds."""
    with Store(url, **options) as store, store.transaction() as tx:
        tx.revocations.add(Revocation(f"{tx.revocations.revision:064}"))
        hold, tx.position.hold = tx.position.hold, None
        return hold


@on_both
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_store_of_each_format_opens_whole(databases, version):
    load(url := databases.new_database(), version)
    before = contents(url)
    with Store(url) as store, store.transaction() as tx:
        [waiting], [refusal] = tx.instructions.open(), tx.verdicts.latest_refusals(9)
        assert tx.totals.pending(waiting.id).amount == 20
        assert check_case(tx.verdicts.get(refusal.hash).record).reason == "per_transaction_exceeded"
        listed = tx.history.page(Selection(), None, 99, newest_first=True)
        assert len(listed) == tx.history.count() == len(before["verdicts"])
        assert tx.history.instructions_named(waiting.created_by) == [waiting.id]
        hashes = [hash for _, hash in listed]
        assert [judge_again(each).reason for each in entries(tx, hashes)].count(None) >= 1
        for hash, *_, record in before["verdicts"] if version < 4 else ():
            assert tx.verdicts.get(hash).record == record
        for id, *_ in before.get("instructions", ()):
            assert tx.instructions.get(id).transfer.amount
    after = contents(url)
    assert dict(after["facts"])["format"] == str(FORMAT)
    before["facts"] = [each for each in before["facts"] if each[0] not in ("format", "mark")]
    for table in before.keys() - (REWRITTEN_IN_FORMAT_4 if version < 4 else set()):
        assert all(any(each[: len(row)] == row for each in after[table]) for row in before[table])
    Store(new := databases.new_database()).__exit__()
    assert after.keys() == contents(new).keys()


@on_both
def test_a_migration_that_is_interrupted_at_any_point_changes_nothing(databases):
    load(url := databases.new_database(), 3)
    before = contents(url)
    for fatal in count(0, 7):
        with connect(url) as database:
            send, trips = database._send, count()

            def dying(statements, send=send, trips=trips, fatal=fatal):
                if next(trips) == fatal:
                    raise KeyboardInterrupt
                return send(statements)

            database._send = dying
            with suppress(KeyboardInterrupt):
                migrate(database)
        if (after := contents(url)) != before:
            break
    assert fatal > 50 and dict(after["facts"])["format"] == str(FORMAT)
    assert len(after["verdicts"]) == len(before["verdicts"])


@on_both
@pytest.mark.parametrize(
    ("table", "message"), [("facts", "has format 99"), ("recipes", "another program's")]
)
def test_a_newer_or_foreign_database_is_refused_untouched(databases, table, message):
    with connect(url := databases.new_database()) as database:
        database.execute(f"CREATE TABLE {table} (name TEXT, value TEXT)")
        database.execute(f"INSERT INTO {table} VALUES ('format', '99')")
    with pytest.raises(StoreError, match=message):
        Store(url)
    assert contents(url) == {table: [("format", "99")]}


@on_both
def test_a_store_that_is_migrated_under_a_daemon_stops_it(databases):
    with Store(url := databases.new_database()) as store, connect(url) as other:
        other.execute("UPDATE facts SET value = '99' WHERE name = 'format'")
        with pytest.raises(StoreError, match="now has format 99"), store.transaction():
            pass


@on_both
def test_a_restore_is_noticed_once(databases):
    url = databases.new_database()
    assert change(url) is None
    backup = databases.dump(url)
    assert change(url) is None
    databases.restore(url, backup)
    assert [change(url), change(url)] == [Hold.UNCONFIRMED, None]
    databases.restore(url, backup)
    assert change(url) is Hold.UNCONFIRMED


def test_a_file_that_is_copied_elsewhere_is_noticed_and_a_new_one_is_not(tmp_path):
    change(f"{SQLITE}{tmp_path}/a.db"), change(f"{SQLITE}{tmp_path}/a.db")
    shutil.move(tmp_path / "a.db", tmp_path / "b.db")
    assert change(f"{SQLITE}{tmp_path}/b.db") is Hold.UNCONFIRMED
    assert [change(f"{SQLITE}{tmp_path}/a.db") for _ in range(2)] == [None, None]


@on_postgresql
def test_a_failover_is_noticed_unless_it_is_declared_lossless_and_a_restart_is_not(databases):
    cautious, assured = databases.new_database(), databases.new_database()
    change(cautious), change(assured)
    databases.kill(), databases.start()
    assert change(cautious) is None
    databases.fail_over()
    assert (change(cautious), change(assured, lossless_failover=True)) == (Hold.UNCONFIRMED, None)


def test_an_empty_store_in_between_does_not_hide_a_restore(tmp_path):
    change(url := f"{SQLITE}{tmp_path}/a.db")
    shutil.copy(tmp_path / "a.db", tmp_path / "backup.db")
    change(url)
    (tmp_path / "a.db").unlink()
    with Store(url) as store, store.transaction():
        pass
    shutil.copy(tmp_path / "backup.db", tmp_path / "a.db")
    assert change(url) is Hold.UNCONFIRMED


@on_both
def test_a_migration_reads_large_verdicts_a_few_at_a_time(databases):
    load(url := databases.new_database(), 3)
    with connect(url) as database:
        database.execute("UPDATE verdicts SET record = record || ?", " " * 4_000_000)
        send, most = database._send, []

        def measuring(statements):
            results = send(statements)
            most.append(sum(len(str(each.rows)) for each in results))
            return results

        database._send = measuring
        migrate(database)
    assert 4_000_000 < max(most) < 5_000_000
