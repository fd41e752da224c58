"""A delegation's threshold for approvals, and the carts that pass it."""

import pytest

from tests.support.scenario import AGENT, OWNER, PLATFORM, Scenario, party
from validator.mandates.dids import did_for_party

OVER, AT = "transfer;approve_over=1998", "transfer;approve_over=1999"
BARE = "merchant::1220" + "cd" * 32


def scenario(operations, issuer):
    made = Scenario()
    made.delegation["allowed_operations"] = operations
    made.signers["cart"] = issuer or OWNER
    return made if issuer else made.without_cart()


@pytest.mark.parametrize(
    ("operations", "issuer", "operation", "reason"),
    [
        ([AT], None, "transfer", None),
        ([OVER], OWNER, "transfer", None),
        ([OVER], None, "transfer", "approval_required"),
        ([OVER], PLATFORM, "transfer", "approval_required"),
        (["transfer;approve_over=0"], AGENT, "transfer", "approval_required"),
        (["transfer", AT, OVER], AGENT, "transfer", "approval_required"),
        ([OVER, "allocation"], AGENT, "allocation", "approval_required"),
        ([OVER], OWNER, "allocation", "scope_not_allowed"),
        (["transfer;approve_over=1.5"], OWNER, "transfer", "scope_not_allowed"),
    ],
)
def test_only_the_controllers_cart_passes_the_threshold(operations, issuer, operation, reason):
    made = scenario(operations, issuer)
    made.case["operation"] = operation
    assert made.reason() == reason


def test_naming_the_controller_as_issuer_is_not_enough():
    made = scenario([OVER], AGENT)
    made.meta["mandate_issuer"] = OWNER.did
    assert made.reason() == "signature_invalid"


@pytest.mark.parametrize(
    ("operations", "issuer", "receiver", "reason"),
    [
        ([OVER], OWNER, BARE, None),
        ([OVER], OWNER, "merchant::1220" + "ef" * 32, "counterparty_mismatch"),
        ([OVER], OWNER, party(did_for_party(BARE)), "counterparty_mismatch"),
        ([AT], AGENT, BARE, "counterparty_mismatch"),
        (["transfer"], OWNER, BARE, "counterparty_mismatch"),
    ],
)
def test_only_an_approval_may_name_a_bare_party(operations, issuer, receiver, reason):
    made = scenario(operations, issuer)
    made.cart["counterparty_did"], made.transfer["receiver"] = did_for_party(BARE), receiver
    assert made.reason() == reason
