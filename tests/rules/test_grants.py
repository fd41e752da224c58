"""A grant's forms, and the rules for grants beyond one spoiler each."""

import json
from datetime import UTC, datetime, timedelta
from hashlib import sha256

import pytest

from tests.support.scenario import (
    AGENT,
    BEFORE,
    NOW,
    NOW_SECONDS,
    OWNER,
    PLATFORM,
    SHOP,
    STRANGER,
    Link,
    Scenario,
    party,
)
from validator.audit.cases import check_case
from validator.mandates import Malformed
from validator.mandates.actions import FELT_PRIME, pseudonym
from validator.mandates.canonical import canonical
from validator.mandates.grants import Grant, GrantChain
from validator.mandates.meta import X402_PAYMENT
from validator.wallet import issue_grant, narrow_grant

CHAIN = issue_grant(
    OWNER,
    delegatee=AGENT.did,
    cap_per_tx=2**256 - 1,
    cap_per_period=77,
    period=timedelta(days=365),
    merchants=["urn:x402:merchant:shop"],
    currencies=["USDX"],
    expires_at=datetime(2030, 1, 1, tzinfo=UTC),
    max_chain_length=32,
    scope=["cafe\u0301"],
)


def test_the_pseudonym_of_the_drafts_example():
    assert pseudonym("did:web:agent-42.mcp.example.com") == (
        "2135628677421167145998806792344009243988178626512101026002496981146451327144"
    )


def test_the_public_grants_hash_as_they_say_and_are_not_of_the_drafts_form(vector_folder):
    for file in (files := sorted(vector_folder.glob("delegation-grant/*.json"))):
        vector = json.loads(file.read_bytes())
        for name in "delegation_grant", "settlement_receipt":
            digest = sha256(canonical(vector[name])).hexdigest()
            assert f"sha256:{digest}" == vector[f"expected_{name}_hash"]
        with pytest.raises(Malformed):
            Grant.from_json(vector["delegation_grant"])
    assert len(files) == 3


BAD_DECIMALS = ["1.0", "5", '"0x10"', '"010"', '"-1"', '"+1"', '"1e3"', '" 1"', '"\\u0661"', '""']


@pytest.mark.parametrize(
    ("field", "written"),
    [
        *((field, bad) for field in ("cap_per_tx", "delegation_nonce") for bad in BAD_DECIMALS),
        ("cap_per_period", f'"{2**256}"'),
        ("delegation_nonce", f'"{FELT_PRIME}"'),
        ("delegate_pseudonym", f'"{int(pseudonym(AGENT.did)) + FELT_PRIME}"'),
        ("delegate_pseudonym", '"1"'),
        *(("period_seconds", bad) for bad in ("60.0", "6e1", '"60"', "true", "0", "31536001")),
        ("max_chain_length", "33"),
        ("expires_at", str(2**53)),
        ("scope", '["cafe\\u0301"]'),
        ("allowed_merchants", '["urn:x402:merchant:Shop"]'),
        ("allowed_currencies", '["usdx"]'),
        ("parent_grant_hash", "null"),
        ("cap_per_tx", '"1", "cap_per_tx": "2"'),
        ("surplus", "1"),
    ],
)
def test_a_value_that_is_not_of_its_one_form_is_refused(field, written):
    members = json.loads(CHAIN.to_bytes())
    members["grants"][0]["grant"][field] = "HERE"
    with pytest.raises(Malformed, match=f"{field}|NFC"):
        GrantChain.parse(json.dumps(members).replace('"HERE"', written).encode())


def test_a_grant_needs_every_field():
    members = json.loads(CHAIN.to_bytes())["grants"][0]["grant"]
    for field in members:
        with pytest.raises(Malformed, match=field):
            Grant.from_json({name: members[name] for name in members.keys() - {field}})


def test_a_chain_is_32_deep_at_most_and_reads_back_however_it_was_saved():
    chain = CHAIN
    for _ in range(31):
        chain = narrow_grant(AGENT, chain)
    with pytest.raises(Malformed, match="has no sub-grants"):
        narrow_grant(AGENT, chain)
    assert (
        GrantChain.parse(chain.to_bytes().decode().replace("\n", "\r\n").encode("utf-16")) == chain
    )
    with pytest.raises(Malformed, match="lacks a link"):
        GrantChain.parse(GrantChain(chain.links[:5] + chain.links[6:]).to_bytes())


@pytest.fixture
def scenario():
    (scenario := Scenario()).with_grant()
    return scenario


@pytest.mark.parametrize(
    "terms",
    [
        {"cap_per_tx": "2001"},
        {"cap_per_period": "5001"},
        {"allowed_merchants": [party(SHOP), "urn:x402:merchant:other"]},
        {"allowed_currencies": ["USDX", "EURX"]},
        {"expires_at": NOW_SECONDS + 3601},
        {"delegation_nonce": "2"},
        {"delegator": OWNER.did},
    ],
    ids=lambda terms: next(iter(terms)),
)
def test_a_sub_grant_only_narrows(scenario, terms):
    scenario.grants[1].terms.update(terms)
    assert scenario.reason() == "grant_widened"


def test_a_grant_meets_its_requirement_and_shortens_the_certifications_deadline(scenario):
    scenario.enrolment["requires"] = ["grant"]
    scenario.grants[1].terms.update(expires_at=NOW_SECONDS + 1, allowed_currencies=["USDX"])
    assert scenario.verdict().valid_until == (NOW_SECONDS + 1) * 10**6


def test_a_merchants_name_is_the_operators(scenario):
    scenario.grants[1].terms["allowed_merchants"] = ["urn:x402:merchant:shop"]
    for named, reason in (SHOP, None), (STRANGER.did, "grant_merchant_not_allowed"):
        scenario.registry["merchants"] = {"shop": party(named)}
        assert scenario.reason() == reason


@pytest.mark.parametrize(("issuer", "reason"), [(PLATFORM, None), (AGENT, "grant_unauthorized")])
def test_a_root_is_an_authoritys(scenario, issuer, reason):
    scenario.grants[0] = Link(issuer, 2)
    assert scenario.reason() == reason


def test_whose_revocation_counts(scenario):
    def reason(depth, signer):
        for number, link in enumerate(scenario.grants):
            link.revoked_by = signer.did if number == depth else None
        return scenario.reason()

    assert [reason(0, AGENT), reason(1, STRANGER)] == [None, None]
    assert {reason(1, AGENT), reason(1, OWNER), reason(0, PLATFORM)} == {"grant_revoked"}


def test_a_revoked_agent_takes_the_grants_that_it_passed_on_with_it(scenario):
    scenario.grants[0].terms["delegatee"], scenario.grants[1] = STRANGER.did, Link(STRANGER, 1)
    assert scenario.reason() is None
    scenario.case["revoked"].append(STRANGER.did)
    assert scenario.reason() == "grant_revoked"


@pytest.mark.parametrize(
    ("is_x402", "recorded_at", "revoked_at", "stage", "reason"),
    [
        (True, BEFORE, "2026-06-01T11:50:01Z", "reserved", None),
        (True, BEFORE, "2026-06-01T11:50:00Z", "reserved", "grant_revoked"),
        (True, NOW, "2026-06-01T11:59:59Z", "new", "grant_revoked"),
        (True, BEFORE, None, "new", "grant_revoked"),
        (True, None, NOW, "new", "grant_revoked"),
        (False, BEFORE, NOW, "reserved", "grant_revoked"),
        (True, BEFORE, NOW, "certified", "grant_revoked"),
    ],
)
def test_the_grace_is_for_x402_payments_recorded_before(
    scenario, is_x402, recorded_at, revoked_at, stage, reason
):
    scenario.delegation["allowed_payment_protocols"].append("x402")
    scenario.grants[0].revoked_by, scenario.grants[0].revoked_at = OWNER.did, revoked_at
    scenario.case |= {"recorded_at": recorded_at, "stage": stage}
    case = json.loads(scenario.to_json())
    case["transfer"]["meta"]["values"] |= {X402_PAYMENT: "00" * 32} if is_x402 else {}
    assert check_case(json.dumps(case)).reason == reason
