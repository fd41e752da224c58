import pytest

from validator.mandates import Cart, Delegation, Intent, Malformed, Timestamp, party_hint
from validator.mandates.amounts import from_units, to_units
from validator.mandates.dids import alias_key, canonical_did, parse_did, parse_party
from validator.mandates.documents import member_text, parse_json
from validator.mandates.forms import parse_bytes32, parse_u128

P, T = "did:tenzro:machine:c:m", Timestamp.parse("2027-01-01T00:00:00Z")
UUID = "b027321a-e489-479f-96c8-ec647d79fc4c"


def test_roots_match_those_of_bincode_1_3_3():
    delegation = Delegation(
        principal_did=P,
        controller_did="did:tenzro:human:c",
        max_per_transaction=300,
        max_daily_spend=2**64,
        allowed_operations=("transfer",),
        allowed_payment_protocols=("ap2", "x402"),
        allowed_chains=(),
        time_bound_end=T,
    )
    intent = Intent(
        principal_did=P,
        description="caf\u00e9",
        item_set_root=b"\x11" * 32,
        max_amount=1000,
        instrument_id_hash=b"\x22" * 32,
        valid_from=Timestamp.parse("2026-01-01T00:00:00Z"),
        valid_until=T,
    )
    cart = Cart(
        intent_mandate_root=intent.root,
        counterparty_did="did:web:example.com",
        cart_items_root=b"\x33" * 32,
        total_amount=250,
        instrument_id_hash=b"\x22" * 32,
        nonce=b"\x44" * 32,
        expires_at=T,
    )
    assert party_hint(P) == "4feeb0fad6e828da9260e26ca1bdd97867081e96c6a98e527b940f0b652c8d2d"
    assert [(len(body.to_bincode()), body.root.hex()) for body in (delegation, intent, cart)] == [
        (182, "be88e8c145fe9e73f20e221335a05fb61f78fde0baad7c83b82dc4ab7a1a09f0"),
        (180, "c7430fcb320818f035ba65631cb1b4d98742f87880ee535e64be82154627ae9c"),
        (200, "14e0749c360f76862c6c34053069c8ce2ef0aa41cd134201917f9a7a6ce95551"),
    ]


def test_each_of_the_seven_did_forms_has_a_hint_of_its_own():
    dids = [
        f"did:tenzro:human:{UUID}",
        f"did:tenzro:machine:{UUID}:{UUID}",
        f"did:tenzro:machine:{UUID}",
        f"did:pdis:guardian:{UUID}",
        f"did:pdis:agent:{UUID}:{UUID}",
        "did:web:localhost%3A8443:bob",
        "did:key:z6MkiTBz1ymuepAQ4HEHYSF1H8quG5GLVVQR3djdX3mDooWp",
    ]
    assert len({party_hint(parse_did(did)) for did in dids}) == 7
    assert [canonical_did(did) for did in dids[3:5]] == dids[:2]


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("did:pdis:agent:a:b", "did:tenzro:machine:A:b", True),
        ("did:web:Example.com%3a443", "did:web:example.com.", True),
        ("did:web:example.com:%62ob", "did:web:example.com:bob", True),
        ("did:web:example.com:.well-known", "did:web:example.com", True),
        ("did:web:example.com:Bob", "did:web:example.com:bob", False),
        ("did:web:example.com%3A8443", "did:web:example.com", False),
    ],
)
def test_aliases(one, other, same):
    assert (alias_key(one) == alias_key(other)) is same


@pytest.mark.parametrize(
    ("parse", "value"),
    [
        *(
            (parse_did, v)
            for v in ("DID:web:a", "did:Web:a", "did:web:", "did:web:a:", "did:web:é")
        ),
        *((parse_did, f"did:web:a{v}") for v in ("/b", "?b", "#b", "\n", "%3", "a" * 2048)),
        *((parse_party, v) for v in ("alice", "a::b::c", "a::", "::b", "a::b\n")),
        *((parse_bytes32, v) for v in ("ab" * 31, "ab" * 33, " " + "ab" * 32, "ab " * 32, 5)),
        *(
            (parse_u128, v)
            for v in (-1, 2**128, str(2**128), True, "1.0", "+1", "1_0", "\u0661", "")
        ),
        *(
            (Timestamp.parse, v)
            for v in (
                "2026-01-01T00:00:00",
                "2026-01-01 00:00:00Z",
                "2016-12-31T23:59:60Z",
                "2026-02-29T00:00:00Z",
                "2026-01-01T24:00:00Z",
                "2026-01-01T00:00:00+24:00",
                "2026-01-01T00:00:00.Z",
                "2026-01-01T00:00:00Z\n",
            )
        ),
    ],
    ids=lambda value: ascii(value)[:30] if not callable(value) else value.__name__,
)
def test_what_is_not_of_its_form_is_refused(parse, value):
    with pytest.raises(Malformed):
        parse(value)


@pytest.mark.parametrize(
    ("text", "instant"),
    [
        ("1970-01-01t01:30:00+01:30", 0),
        ("1969-12-31T23:00:00.5-01:00", 500_000),
        ("1970-01-01T00:00:00.000001000z", 1),
        ("1970-01-01T00:00:00." + "0" * 5000 + "1Z", 1),
        ("0000-03-01T00:00:00Z", -719_468 * 86_400 * 10**6),
    ],
    ids=range(5),
)
def test_a_time_is_an_instant_rounded_up_and_keeps_its_text(text, instant):
    assert Timestamp.parse(text) == Timestamp(text, instant)


def test_amounts_are_exact():
    assert to_units("19.99", 2) == to_units("19.9900000000", 2) == 1999
    assert to_units(from_units(2**128 - 1, 10), 10) == 2**128 - 1
    assert from_units(5, 2) == "0.05"
    for amount in "19.991", "-1", "1e3", "1,000", "NaN", from_units(2**128, 2):
        with pytest.raises(Malformed):
            to_units(amount, 2)


def test_brackets_within_text_are_not_nesting():
    assert parse_json('["[[[[\\"[[[["]', max_depth=1) == ['[[[["[[[[']
    with pytest.raises(Malformed, match="nested more than 1"):
        parse_json("[[]]", max_depth=1)


def test_a_member_is_found_as_it_was_written():
    text = '{"a": {"b": "\\"b\\": 1"}, "b" :\n {"x": 1.0, "x": 2}, "c": 3}'
    assert member_text(text, "b") == '{"x": 1.0, "x": 2}'
    assert member_text(text, "x") is None
