"""Each of the three bodies is held to the root that the meta names."""

import pytest

from tests.support.scenario import Scenario


@pytest.mark.parametrize("profile", ["strict", "cip"])
@pytest.mark.parametrize("key", ["delegation_root", "intent_mandate_root", "cart_mandate_root"])
def test_each_body_must_hash_to_its_root(key, profile):
    scenario = Scenario()
    scenario.registry["profile"], scenario.meta[key] = profile, "00" * 32
    assert scenario.reason() == "root_mismatch"
