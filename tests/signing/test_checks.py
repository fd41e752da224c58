"""The hash and the checks, on transactions that Canton prepared for Amulet and a utility token."""

import base64
import json
from contextlib import suppress
from dataclasses import replace
from functools import cache

import pytest
from google.protobuf import json_format
from hypothesis import given
from hypothesis import strategies as st
from nacl.signing import SigningKey, VerifyKey

from tests.support.scenario import DATA
from validator.ledger import protos
from validator.ledger.external import fingerprint
from validator.ledger.standard import v1
from validator.mandates import Instrument
from validator.signing import checks
from validator.signing.checks import Expected, hash_to_sign, root_arguments
from validator.signing.hashing import transaction_hash
from validator.signing.prepared import Unsafe, decode
from validator.signing.topology import Topology, topology_hash

NAMES = sorted(path.stem for path in (DATA / "recordings").glob("signed-*"))
STRANGER = "stranger::1220" + "ab" * 32


@cache
def recording(name):
    return json.loads((DATA / "recordings" / f"{name}.json").read_bytes())


def message_of(shown):
    return json_format.ParseDict(
        shown["prepared_transaction"], protos.interactive.PreparedTransaction()
    )


def prepared_in(name):
    return [
        r
        for call in recording(name)["calls"]
        for r in call["responses"]
        if "prepared_transaction" in r
    ]


def decoded(message):
    return decode(message.SerializeToString())


def nodes(message, kind, entity=None):
    found = (getattr(n.v1, kind) for n in message.transaction.nodes if n.v1.HasField(kind))
    return [each for each in found if entity in (None, each.template_id.entity_name)]


def root(message):
    return next(
        n for n in message.transaction.nodes if n.node_id == message.transaction.roots[0]
    ).v1.exercise


def as_recorded(name):
    """Its first prepared transaction, and what whoever asked for it expected."""
    message = message_of(prepared_in(f"signed-{name}")[0])
    choice = next(
        (c for c in checks.SIGNABLE if c.name == root(message).choice_id), v1.START_TRANSFER
    )
    arguments = (
        root_arguments(decoded(message), choice) if choice.name == root(message).choice_id else {}
    )
    dso = next(each for each in root(message).stakeholders if each.startswith(("DSO", "registr")))
    return message, Expected(
        party=message.metadata.submitter_info.act_as[0],
        instrument=Instrument(dso, "USDX" if "utility" in name else "Amulet"),
        synchronizer=message.metadata.synchronizer_id.rpartition("::")[0],
        choice=choice,
        arguments=arguments,
        offer=root(message).contract_id,
        preapproval_packages=frozenset(
            [root(message).template_id.package_id] * ("utility" in name)
        ),
    )


def test_the_hash_is_cantons_for_every_recorded_transaction():
    schemes = []
    for name in NAMES:
        for shown in prepared_in(name):
            assert transaction_hash(decoded(message_of(shown)), 2) == base64.b64decode(
                shown["prepared_transaction_hash"]
            )
        keys = {
            each["fingerprint"]: SigningKey(bytes.fromhex(each["seed"]))
            for each in recording(name).get("keys", {}).values()
        }
        for call in recording(name)["calls"]:
            if "Execute" in call["method"] and "error" not in call:
                scheme = int(str(call["request"]["hashing_scheme_version"])[-1])
                hash = transaction_hash(decoded(message_of(call["request"])), scheme)
                signature = call["request"]["party_signatures"]["signatures"][0]["signatures"][0]
                if key := keys.get(signature["signed_by"]):
                    key.verify_key.verify(hash, base64.b64decode(signature["signature"]))
                    schemes.append(scheme)
    assert set(schemes) == {2, 3} and len(schemes) > 10


def test_a_recorded_partys_topology_is_read_and_hashed_as_canton_does():
    onboarding = recording("signed-onboarding")
    [signed] = onboarding["calls"][5]["request"]["onboarding_transactions"]
    wrapped = protos.versioning.UntypedVersionedMessage.FromString(
        data := base64.b64decode(signed["transaction"])
    )
    topology = Topology.read(
        protos.protocol.TopologyTransaction.FromString(wrapped.data).mapping.party_to_participant, 1
    )
    keys = {fingerprint(key): key for key in topology.keys}
    for each in signed["signatures"]:
        VerifyKey(keys[each["signed_by"]]).verify(
            topology_hash(data), base64.b64decode(each["signature"])
        )
    assert (len(keys), topology.threshold) == (3, 2)


@pytest.mark.parametrize(
    "name",
    [
        "pay-direct",
        "offer-accepted",
        "merge",
        "funding-offer",
        "offer-withdrawn",
        "utility-direct",
        "utility-offer",
    ],
)
def test_what_was_asked_for_passes(name):
    message, expected = as_recorded(name)
    assert len(hash_to_sign(decoded(message), expected, 2)) == 32


def test_a_command_that_moves_nothing_and_delegates_is_refused():
    message, expected = as_recorded("delegating-command")
    with pytest.raises(Unsafe, match="`choice`"):
        hash_to_sign(decoded(message), expected, 2)


def add_node(message, parent, **node):
    id = str(100 + len(message.transaction.nodes))
    message.transaction.nodes.add(node_id=id, v1=node)
    message.transaction.node_seeds.add(node_id=int(id), seed=bytes(32))
    parent.append(id)


def field(value, *labels):
    for label in labels:
        value = next(each.value for each in value.record.fields if each.label == label)
    return value


def second_root(message):
    add_node(message, message.transaction.roots, fetch=nodes(message, "fetch")[0])


def swap_parties_but_not_labels(message):
    sender, receiver = field(root(message).chosen_value, "transfer").record.fields[:2]
    sender.label, receiver.label = receiver.label, sender.label
    sender.value.party, receiver.value.party = receiver.value.party, sender.value.party


def consume_another(message):
    [archive] = nodes(message, "exercise", "Amulet")
    add_node(message, root(message).children, exercise=archive)
    message.transaction.nodes[-1].v1.exercise.contract_id = "00ff"


def sign_a_foreign_contract(message):
    foreign = {
        "contract_id": "00ff",
        "signatories": root(message).acting_parties,
        "argument": {"unit": {}},
    }
    add_node(message, root(message).children, create=foreign)


def change_of(message):
    return next(
        c
        for c in nodes(message, "create", "Amulet")
        if root(message).acting_parties[0] in c.signatories
    )


def assign(find, name, value):
    return lambda message: setattr(find(message), name, value)


def replace_signatories(find):
    return lambda message: find(message).signatories.__setitem__(slice(None), [STRANGER])


def metadata(message):
    return message.metadata


CHANGES = [
    ("one_root", "pay-direct", second_root),
    ("no_rollback", "pay-direct", lambda m: add_node(m, root(m).children, rollback={})),
    ("choice", "pay-direct", assign(lambda m: root(m).interface_id, "package_id", "ab" * 32)),
    ("offer", "funding-offer", assign(root, "contract_id", "00ff")),
    (
        "arguments",
        "pay-direct",
        assign(lambda m: field(root(m).chosen_value, "transfer", "amount"), "numeric", "13.0"),
    ),
    ("arguments", "pay-direct", swap_parties_but_not_labels),
    ("only_actor", "pay-direct", lambda m: root(m).acting_parties.append(STRANGER)),
    ("only_actor", "pay-direct", lambda m: m.metadata.submitter_info.act_as.append(STRANGER)),
    ("synchronizer", "pay-direct", assign(metadata, "synchronizer_id", f"{STRANGER}::35-0")),
    ("ledger_time", "pay-direct", lambda m: m.metadata.ClearField("max_ledger_effective_time")),
    ("ledger_time", "pay-direct", assign(metadata, "max_ledger_effective_time", 2**62)),
    ("record_time", "pay-direct", assign(metadata, "max_record_time", 2**62)),
    ("signed_by_admin", "pay-direct", replace_signatories(root)),
    (
        "signed_by_admin",
        "utility-direct",
        assign(lambda m: root(m).template_id, "package_id", "ab" * 32),
    ),
    ("signed_by_admin", "utility-direct", replace_signatories(root)),
    (
        "signed_by_admin",
        "utility-direct",
        replace_signatories(lambda m: nodes(m, "exercise", "TransferRule")[0]),
    ),
    ("consumed_contracts", "pay-direct", consume_another),
    (
        "inputs_consumed",
        "pay-direct",
        assign(lambda m: nodes(m, "exercise", "Amulet")[0], "consuming", False),
    ),
    ("created_contracts", "pay-direct", sign_a_foreign_contract),
    (
        "net_loss",
        "pay-direct",
        assign(
            lambda m: field(change_of(m).argument, "amount", "initialAmount"),
            "numeric",
            "87.4999999999",
        ),
    ),
    (
        "net_loss",
        "pay-direct",
        assign(lambda m: field(change_of(m).argument, "owner"), "party", STRANGER),
    ),
    (
        "net_loss",
        "merge",
        assign(
            lambda m: field(change_of(m).argument, "amount", "initialAmount"), "numeric", "149.0"
        ),
    ),
    (
        "net_loss",
        "offer-withdrawn",
        assign(lambda m: field(change_of(m).argument, "owner"), "party", STRANGER),
    ),
]


@pytest.mark.parametrize(("check", "name", "change"), CHANGES)
def test_each_check_alone_refuses_a_changed_transaction(check, name, change, monkeypatch):
    message, expected = as_recorded(name)
    message.metadata.max_record_time = 1
    change(message)
    expected = replace(expected, max_record_time=1)
    with pytest.raises(Unsafe, match=f"`{check}`"):
        hash_to_sign(decoded(message), expected, 2)
    monkeypatch.setattr(
        checks, "CHECKS", [each for each in checks.CHECKS if each.__name__ != check]
    )
    assert hash_to_sign(decoded(message), expected, 2)


def test_no_check_lacks_such_a_change():
    assert {each.__name__ for each in checks.CHECKS} == {check for check, *_ in CHANGES}


@cache
def original():
    message, expected = as_recorded("pay-direct")
    return message.SerializeToString(), expected


@given(
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), st.binary(max_size=8)), max_size=4),
    st.booleans(),
)
def test_any_damage_is_refused_or_harmless(edits, keeps_length):
    data, expected = original()
    for share, removed, added in edits:
        at = int(share * len(data))
        data = data[:at] + added + data[at + (len(added) if keeps_length else removed) :]
    with suppress(Unsafe):
        assert len(hash_to_sign(decode(data), expected, 3)) == 32


def nested(depth, innermost=b""):
    """Optional values, as the argument of an input contract."""

    def member(number, content):
        length, varint = len(content), b""
        while length > 127:
            varint, length = varint + bytes([length & 127 | 128]), length >> 7
        return bytes([number << 3 | 2]) + varint + bytes([length]) + content

    optional = protos.api.Value.DESCRIPTOR.fields_by_name["optional"].number
    for _ in range(depth):
        innermost = member(optional, member(1, innermost))
    return member(2, member(7, member(1, member(5, innermost))))


@pytest.mark.parametrize(
    ("data", "cause"), [(101, "too deeply"), (25_000, "too deeply"), (None, "more than")]
)
def test_size_and_depth_are_limited(data, cause):
    with pytest.raises(Unsafe, match=cause):
        transaction_hash(decode(nested(data) if data else bytes(600_000)), 2)


def test_a_node_with_two_parents_is_refused_so_hashing_cannot_explode():
    message, _ = as_recorded("pay-direct")
    root(message).children.append(root(message).children[0])
    with pytest.raises(Unsafe, match="two parents"):
        decoded(message)
