import json

import pytest

from tests.support.scenario import DATA
from validator.certifier.cases import check_file

CASES = sorted((DATA / "cases").glob("*.json"))


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_each_case_gets_its_verdict(path):
    expected, verdict = json.loads(path.read_bytes())["expect"], check_file(path)
    assert (verdict.decision, verdict.reason) == (expected["decision"], expected.get("reason"))
