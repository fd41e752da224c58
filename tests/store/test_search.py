"""Searches that people start must not read a whole table."""

from validator.store import Store
from validator.store.database import SQLITE
from validator.store.history import Selection


def test_the_searches_by_payee_date_and_grant_holder_seek_in_an_index(tmp_path, monkeypatch):
    with Store(f"{SQLITE}{tmp_path}/a.db") as store, store.transaction() as tx:
        ask, steps = store._database.all, []

        def planned(sql, *values):
            steps.extend(row[3] for row in ask(f"EXPLAIN QUERY PLAN {sql}", *values))
            return ask(sql, *values)

        with monkeypatch.context() as patch:
            patch.setattr(store._database, "all", planned)
            days = Selection(sender="a::1", since=1, until=2)
            tx.history.paid_to("shop::1", days, None, 50)
            tx.history.page(Selection(since=1, until=2), None, 50, newest_first=True)
            tx.grants.listed("did:web:a", ["did:web:b"], None, 50)
    assert len(steps) == 7 and all(each.startswith("SEARCH") for each in steps), steps
