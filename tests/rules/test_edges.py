"""Where the rules meet: what is not looked at, what an alias means, and who may go home."""

import pytest

from tests.support.scenario import (
    AGENT,
    NOW,
    OWNER,
    PLATFORM,
    SHOP,
    STRANGER,
    Scenario,
    document,
    party,
)
from validator.audit.cases import check_case
from validator.mandates import Timestamp
from validator.wallet import Key


@pytest.fixture
def s():
    return Scenario()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"total_amount": "1999"', '"total_amount": "1999", "total_amount": "1999"'),
        ('"total_amount": "1999"', '"total_amount": 1999.0'),
        ('"total_amount": "1999"', '"total_amount": ' + "9" * 10_000),
        ('"total_amount": "1999"', '"total_amount": "1999", "note": null'),
        ('"did:web:shop.example"', '"did:web:shop.example#key"'),
    ],
    ids=["repeated", "float", "huge", "unknown", "fragment"],
)
def test_a_bad_cart_is_invalid_only_if_it_is_needed(s, old, new):
    assert check_case(s.to_json().replace(old, new)).reason == "body_invalid"
    assert check_case(s.without_cart().to_json().replace(old, new)).reason is None


@pytest.mark.parametrize(
    "members",
    [
        {"version": 2},
        {"version": True},
        {"comment": "hello"},
        {"signatures": []},
        {"signatures": {"delegation": {"signer": OWNER.did, "value": "00"}}},
        {"intent": {"description": "\ud800"}},
        {"intent": "x" * 70_000},
    ],
    ids=lambda members: ascii(members)[:30],
)
def test_a_malformed_bundle_is_invalid(s, members):
    s.bundle.update(members)
    assert s.reason() == "body_invalid"


@pytest.mark.parametrize("junk", [5, {"signer": "did:nowhere:x", "value": "00" * 64}])
def test_an_intents_signature_is_not_looked_at_when_an_authority_signed_the_cart(s, junk):
    s.signatures["intent"] = junk
    assert s.reason() in ("body_invalid", "did_method_not_allowed")
    s.signers["cart"] = PLATFORM
    assert s.reason() is None


def test_an_intents_signer_is_resolved_and_can_be_revoked(s):
    s.signers["intent"] = PLATFORM
    assert s.reason() is None
    s.documents[PLATFORM.did]["deactivated"] = True
    assert s.reason() == "revoked"
    del s.documents[PLATFORM.did]
    assert s.reason() == "did_unresolvable"


def test_a_trusted_issuer_cannot_sign_a_delegation(s):
    s.signers["delegation"] = PLATFORM
    assert s.reason() == "delegation_unauthorized"


def test_naming_the_controller_as_signer_is_not_signing(s):
    for name in "intent", "delegation":
        s.signers[name] = Key(b"x" * 32, OWNER.did)
        assert s.reason() == f"{name}_unauthorized"


@pytest.mark.parametrize("root", ["delegation", "intent", "cart"])
def test_a_revoked_root_is_found_however_it_is_written(s, root):
    s.case["revoked"].append("0x" + s.roots()[root].hex().upper())
    assert s.reason() == "revoked"


@pytest.mark.parametrize(
    ("signer", "reason"),
    [(OWNER, "revoked"), (PLATFORM, "revoked"), (STRANGER, None), (AGENT, None)],
)
def test_a_signed_revocation_counts_only_from_an_authority(s, signer, reason):
    s.case["revoked"].append({"subject": s.roots()["intent"].hex(), "signer": signer.did})
    assert s.reason() == reason


def test_pdis_is_tenzro_for_revocation_and_needs_its_own_opt_in(s):
    issuer = Key(b"i" * 32, "did:pdis:guardian:abc")
    s.documents["did:tenzro:human:abc"] = document(Key(b"i" * 32, "did:tenzro:human:abc"))
    s.signers["cart"] = issuer
    s.registry.update(trusted_issuers=[issuer.did], did_methods=["web", "tenzro"])
    assert s.reason() == "did_method_not_allowed"
    s.registry["did_methods"] = ["web", "pdis"]
    assert s.reason() is None
    s.case["revoked"].append("did:tenzro:human:abc")
    assert s.reason() == "revoked"


@pytest.mark.parametrize(
    ("controller", "reason"),
    [
        (AGENT.did, None),
        ([AGENT.did, OWNER.did, PLATFORM.did], None),
        (PLATFORM.did, "controller_mismatch"),
        (5, "did_unresolvable"),
    ],
)
def test_the_documents_controller(s, controller, reason):
    s.documents[AGENT.did]["controller"] = controller
    assert s.reason() == reason


def test_the_cip_profile_ignores_a_delegation_without_a_controller(s):
    s.meta.update(controller_did=None, delegation_root="00" * 32)
    assert s.reason() == "missing_meta_key"
    s.registry["profile"] = "cip"
    assert s.reason() is None


def test_an_enrolled_payee_is_only_its_enrolled_party(s):
    s.case["enrolments"].append({"did": SHOP, "party": party(SHOP, "elsewhere")})
    assert s.reason() == "counterparty_mismatch"


def test_an_operator_can_override_the_instruments_hash(s):
    s.registry["instrument_id_hash"] = "99" * 32
    assert s.reason() == "instrument_mismatch"
    s.intent["instrument_id_hash"] = s.cart["instrument_id_hash"] = "99" * 32
    assert s.reason() is None


def test_a_bound_finer_than_the_ledgers_time_is_exact(s):
    s.cart["expires_at"] = "2026-06-01T12:00:00.0000000001Z"
    assert s.verdict().valid_until == Timestamp.parse(NOW).instant + 1
    s.intent["valid_from"] = s.cart["expires_at"]
    assert s.reason() == "intent_not_in_force"


@pytest.mark.parametrize(
    ("at", "reason"),
    [("2026-05-31T12:00:00Z", None), ("2026-05-31T12:00:00.000001Z", "daily_limit_exceeded")],
)
def test_a_settlement_counts_for_exactly_24_hours(s, at, reason):
    entry = {"principal_did": AGENT.did, "state": "settled"}
    s.case["history"] += [entry | {"amount": "1", "at": NOW}, entry | {"amount": "9000", "at": at}]
    assert s.reason() == reason


def test_funds_go_home_only_to_the_controllers_enrolled_party(s):
    s.without_keys().transfer["receiver"] = party(OWNER.did)
    assert s.reason() == "mandate_required"
    s.case["enrolments"].append({"did": OWNER.did, "party": party(OWNER.did)})
    s.case["revoked"].append(AGENT.did)
    assert s.reason() is None
    assert s.verdict().reservation is None
    s.case["revoked"].append(OWNER.did)
    assert s.reason() == "revoked"


@pytest.mark.parametrize("profile", ["strict", "cip"])
def test_nothing_is_certified_that_its_sender_did_not_sign(s, profile):
    s.without_keys().transfer["receiver"] = s.transfer["sender"]
    s.registry["profile"] = profile
    assert s.reason() is None
    s.case["signed_by_sender"] = False
    assert s.reason() == "principal_mismatch"


def test_a_certified_payment_outlives_its_cart_but_not_a_revocation(s):
    s.case["stage"], s.cart["expires_at"] = "certified", NOW
    assert s.reason() is None
    s.case["revoked"].append(AGENT.did)
    assert s.reason() == "revoked"
