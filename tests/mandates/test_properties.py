"""Any input gives a value or `Malformed`, and what we write we can read."""

import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

from hypothesis import given
from hypothesis import strategies as st

from tests.support.scenario import Scenario
from validator.mandates import AgentMeta, Bundle, Cart, Delegation, Intent, Malformed, Timestamp
from validator.mandates import bundle as bundles
from validator.mandates.dids import alias_key, parse_did, party_hint
from validator.mandates.meta import relevant_part, unknown_key

CASE = json.loads(Scenario().to_json())
META, BUNDLE = CASE["transfer"]["meta"]["values"], json.dumps(CASE["bundle"])

any_text = st.text(st.characters(exclude_categories=()))
any_json = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | any_text,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(any_text, inner, max_size=3),
    max_leaves=6,
)


@st.composite
def near(draw, text):
    """`text` with a little of it replaced, which reaches deeper than noise does."""
    start = draw(st.integers(0, len(text)))
    insert = draw(st.text('0159:.-+%TZx"\\{}[],e', max_size=3) | any_text)
    return text[:start] + insert + text[start + draw(st.integers(0, 3)) :]


def read_all(data):
    with suppress(Malformed):
        bundle = Bundle.parse(data)
        for kind in Delegation, Intent, Cart:
            with suppress(Malformed):
                body = bundle.body(kind)
                assert kind.from_json(body.to_json()).root == body.root
            with suppress(Malformed):
                signature = bundle.signature(kind)
                assert signature is None or len(signature.value) == 64


@given(st.binary() | near(BUNDLE).map(lambda text: text.encode(errors="surrogatepass")))
def test_bundle_bytes(data):
    read_all(data)


@given(st.data(), any_json)
def test_bundle_members(data, value):
    bundle = json.loads(BUNDLE)
    part = bundle[data.draw(st.sampled_from(["delegation", "intent", "cart", "signatures"]))]
    part[data.draw(st.sampled_from(sorted(part)))] = value
    read_all(json.dumps(bundle).encode())


@given(st.data(), st.sampled_from(sorted(META)))
def test_meta(data, key):
    meta = META | {key: data.draw(near(META[key]) | any_text), data.draw(near(key)): META[key]}
    assert unknown_key(relevant_part(meta)) == unknown_key(meta)
    with suppress(Malformed):
        parsed = AgentMeta.parse(meta)
        assert AgentMeta.parse(parsed.to_meta()) == AgentMeta.parse(relevant_part(meta)) == parsed


@given(any_json | near("did:web:example.com%3A8443:bob") | near("did:pdis:agent:a:b"))
def test_did(value):
    with suppress(Malformed):
        assert parse_did(value) == value
        assert len(party_hint(value)) == 64
        assert alias_key(value).startswith("did:")


@given(any_json | near("2024-02-29T23:59:59.123456+05:30"))
def test_time(value):
    with suppress(Malformed):
        assert Timestamp.parse(value).text == value


@given(st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1)), st.integers(-1439, 1439))  # noqa: DTZ001
def test_time_agrees_with_the_standard_library(naive, minutes):
    moment = naive.replace(tzinfo=timezone(timedelta(minutes=minutes)))
    expected = (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    assert Timestamp.parse(moment.isoformat()).instant == expected
    assert Timestamp.parse(Timestamp.at(moment).text).instant == expected


_SPLICES = st.sampled_from(
    [b'"cart":{}', b'"cart": {"a":1}', b",", b"{", b"}", b"[", b'"', b"\\", b"\xff", b"\0", b"1.5"]
)


@given(st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 3), _SPLICES), max_size=2))
def test_the_quick_way_to_parse_a_bundle_agrees_with_the_whole_one(edits):
    data = original = BUNDLE.encode()
    for place, length, splice in edits:
        data = data[:place] + splice + data[place + length :]
    assert bundles._with_new_cart(original)
    if quick := bundles._with_new_cart(data):
        assert quick == bundles._parse_whole(data)
