"""Each rule alone, each pair of rules for precedence, and each rule in the `cip` profile."""

from itertools import combinations

import pytest

from tests.support.scenario import (
    AFTER,
    AGENT,
    BEFORE,
    NONCE,
    NOW,
    NOW_SECONDS,
    OWNER,
    STRANGER,
    Scenario,
    party,
)
from validator.rules import Reason

ZEROS = "00" * 32


def spend(scenario, **entry):
    scenario.case["history"].append({"state": "pending", "amount": "0"} | entry)


def limit_the_issuers_key(scenario):
    scenario.registry["issuer_key_limit"] = {"amount": "1998", "period_seconds": 60}


def require_a_grant(scenario):
    scenario.enrolment.update(requires=["grant"])
    scenario.cites_grant = False


def root(**changes):
    return lambda scenario: vars(scenario.with_grant()[0]).update(changes)


def leaf(**terms):
    return lambda scenario: scenario.with_grant()[1].terms.update(terms)


def repeat(**changes):
    def spoil(scenario):
        # The transfer's own terms may have been spoilt before this.
        first = {"instruction": "00ab", "instrument": scenario.transfer["instrumentId"]}
        first |= {name: scenario.transfer[name] for name in ("receiver", "amount")}
        scenario.case["first_payment"] = first | changes

    return spoil


SPOILERS = {
    "idempotency_key_conflict": repeat(amount="1"),
    "idempotency_key_repeated": repeat(),
    "unsupported_instruction": lambda s: s.case.update(unsupported="it has two paying legs"),
    "unknown_meta_key": lambda s: s.meta.update(priority="high"),
    "malformed_meta": lambda s: s.meta.update(mandate_uri="http://mandates.example/1.json"),
    "missing_meta_key": lambda s: s.meta.update(mandate_issuer=None),
    "mandate_required": require_a_grant,
    "invalid_amount": lambda s: s.transfer.update(amount="19.991"),
    "instruction_expired": lambda s: s.transfer.update(executeBefore=NOW),
    "principal_mismatch": lambda s: s.case.update(signed_by_sender=False),
    "principal_not_enrolled": lambda s: s.case.update(enrolments=[]),
    "did_method_not_allowed": lambda s: s.registry.update(did_methods=["key"]),
    "did_unresolvable": lambda s: s.documents.pop(AGENT.did),
    "revoked": lambda s: s.case["revoked"].append(OWNER.did),
    "controller_mismatch": lambda s: s.enrolment.update(controller=STRANGER.did),
    "body_missing": lambda s: s.bundle.update(cart=None),
    "body_invalid": lambda s: s.bundle.update(delegation=s.delegation | {"extra": 1}),
    "root_mismatch": lambda s: s.meta.update(delegation_root=ZEROS),
    "delegation_mismatch": lambda s: s.delegation.update(principal_did=STRANGER.did),
    "delegation_unauthorized": lambda s: s.signers.update(delegation=AGENT),
    "delegation_not_in_force": lambda s: s.delegation.update(time_bound_start=AFTER),
    "scope_not_allowed": lambda s: s.delegation.update(allowed_chains=["canton:other"]),
    "per_transaction_exceeded": lambda s: s.delegation.update(max_per_transaction="1998"),
    "intent_mismatch": lambda s: s.intent.update(principal_did=STRANGER.did),
    "intent_not_in_force": lambda s: s.intent.update(valid_until=NOW),
    "instrument_mismatch": lambda s: s.cart.update(instrument_id_hash=ZEROS),
    "cart_intent_mismatch": lambda s: s.cart.update(intent_mandate_root=ZEROS),
    "counterparty_mismatch": lambda s: s.transfer.update(receiver=party(STRANGER.did)),
    "signature_invalid": lambda s: s.meta.update(mandate_signature=ZEROS * 2),
    "issuer_unauthorized": lambda s: s.signers.update(cart=STRANGER),
    "intent_unauthorized": lambda s: s.signers.update(intent=AGENT),
    "cart_expired": lambda s: s.cart.update(expires_at=NOW),
    "amount_mismatch": lambda s: s.cart.update(total_amount="2000"),
    "outside_spending_window": lambda s: s.meta.update(spending_window_end=BEFORE),
    "grant_hash_mismatch": lambda s: s.with_grant()[1].edits.update(period_seconds=1),
    "grant_chain_broken": root(is_registered=False),
    "grant_depth_exceeded": leaf(max_chain_length=2),
    "grant_widened": leaf(cap_per_period="5001"),
    "grant_identity_mismatch": leaf(delegatee=STRANGER.did),
    "grant_unauthorized": root(signer=AGENT),
    "grant_revoked": root(revoked_by=OWNER.did),
    "grant_expired": leaf(expires_at=NOW_SECONDS),
    "grant_merchant_not_allowed": leaf(allowed_merchants=["urn:x402:merchant:shop"]),
    "grant_currency_not_allowed": leaf(allowed_currencies=[]),
    "grant_cap_exceeded": leaf(cap_per_tx="1998"),
    "approval_required": lambda s: s.delegation.update(
        allowed_operations=["transfer;approve_over=1998"]
    ),
    "nonce_replayed": lambda s: spend(s, nonce=NONCE, state="released"),
    "grant_nonce_replayed": lambda s: setattr(s.with_grant()[1], "paid", 1),
    "grant_period_exceeded": root(spent=3002),
    "daily_limit_exceeded": lambda s: spend(s, principal_did=AGENT.did, amount="8002"),
    "intent_budget_exceeded": lambda s: setattr(s, "intent_spent", 18_002),
    "issuer_key_limit_exceeded": limit_the_issuers_key,
}
STRICT_ONLY = {
    "mandate_required",
    "principal_not_enrolled",
    "controller_mismatch",
    "delegation_unauthorized",
    "scope_not_allowed",
    "approval_required",
    "intent_mismatch",
    "issuer_unauthorized",
    "intent_unauthorized",
    "outside_spending_window",
}


def spoilt(*reasons, profile="strict"):
    scenario = Scenario()
    scenario.registry["profile"] = profile
    for reason in reasons:
        SPOILERS[reason](scenario)
    return scenario


def test_the_table_has_every_reason_in_order():
    assert list(SPOILERS) == list(Reason)


@pytest.mark.parametrize("profile", ["strict", "cip"])
def test_the_unspoilt_scenario_is_certified(profile):
    assert spoilt(profile=profile).reason() is None


@pytest.mark.parametrize("reason", SPOILERS)
def test_each_rule_refuses_in_its_profiles(reason):
    assert spoilt(reason).reason() == reason
    assert spoilt(reason, profile="cip").reason() == (None if reason in STRICT_ONLY else reason)


def test_of_two_reasons_the_earlier_is_given():
    wrong = {
        (first, second): found
        for first, second in combinations(SPOILERS, 2)
        if (found := spoilt(second, first).reason()) != first
    }
    # Without an enrolment, nothing is required.
    assert wrong == {("mandate_required", "principal_not_enrolled"): "principal_not_enrolled"}


def test_a_verdict_names_its_rule_and_the_values_compared():
    assert spoilt("daily_limit_exceeded").verdict().to_json()["checks"][-1] == {
        "rule": "daily_limit_exceeded",
        "clause": "§6(b)(vi), F4",
        "passed": False,
        "compared": {"amount": "1999", "spent": "8002", "limit": "10000"},
    }
