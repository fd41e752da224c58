import json

import pytest

from tests.support.scenario import DATA
from validator.audit.cases import check_file
from validator.rules import Reason
from validator.rules.verdict import Checklist, Refused

CASES = sorted((DATA / "cases").glob("*.json"))


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_each_case_gets_its_verdict(path):
    expected, verdict = json.loads(path.read_bytes())["expect"], check_file(path)
    assert (verdict.decision, verdict.reason) == (expected["decision"], expected.get("reason"))


def is_as_expected(path):
    try:
        return check_file(path).reason == json.loads(path.read_bytes())["expect"].get("reason")
    except KeyError:  # A later rule relied on the one that is gone.
        return False


@pytest.mark.parametrize("removed", Reason)
def test_without_any_one_rule_a_case_gets_the_wrong_verdict(removed, monkeypatch):
    require, refuse = Checklist.require, Checklist.refuse

    def passing(checklist, reason, clause, passed, /, **compared):
        require(checklist, reason, clause, passed or reason is removed, **compared)

    def ending(checklist, reason, clause, /, **compared):
        """Some rules leave nothing to go on with, so without them the judging just ends."""
        if reason is not removed:
            return refuse(checklist, reason, clause, **compared)
        require(checklist, reason, clause, True)
        return Refused()

    monkeypatch.setattr(Checklist, "require", passing)
    monkeypatch.setattr(Checklist, "refuse", ending)
    assert not all(map(is_as_expected, sorted(CASES, key=lambda path: removed not in path.stem)))
