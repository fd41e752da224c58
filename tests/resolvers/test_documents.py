import base64

import base58
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from hypothesis import given
from hypothesis import strategies as st

from resolvers import Document, Unresolvable, did_key, did_web
from resolvers.documents import multikey
from validator.mandates import Signature
from validator.wallet import Key

DID, KEY = "did:web:example.test", bytes(range(32))
BASE58 = base58.b58encode(KEY).decode()
JWK = {"kty": "OKP", "crv": "Ed25519", "x": base64.urlsafe_b64encode(KEY).decode().rstrip("=")}
METHOD = {"id": "#key", "type": "Multikey", "publicKeyMultibase": multikey(KEY)}
PEM = (
    Ed25519PublicKey.from_public_bytes(KEY)
    .public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    .decode()
)


def keys(**members):
    return Document.parse(DID, {"id": DID} | members).signing_keys


@pytest.mark.parametrize(
    ("method", "signs"),
    [
        (METHOD, True),
        ({"type": "JsonWebKey2020", "publicKeyJwk": JWK}, True),
        ({"type": "Ed25519VerificationKey2018", "publicKeyBase58": BASE58}, True),
        ({"type": "Ed25519VerificationKey2020", "public_key_multibase": "z" + BASE58}, True),
        ({"type": "Ed25519", "publicKeyMultibase": "z" + BASE58}, True),
        ({"type": "X25519KeyAgreementKey2020", "publicKeyMultibase": "z" + BASE58}, False),
        ({"type": "JsonWebKey2020", "publicKeyJwk": JWK | {"crv": "X25519"}}, False),
        ({"type": "MlDsa65VerificationKey2026", "publicKeyMultibase": "z" + "2" * 2665}, False),
        ({"type": "Ed25519", "publicKeyMultibase": "z0"}, False),
        ({"type": "Ed25519", "publicKeyHex": f"0x{KEY.hex().upper()}"}, True),
        ({"type": "Multikey", "publicKeyMultibase": f"fed01{KEY.hex()}"}, True),
        ({"type": "Ed25519", "publicKeyMultibase": f"u{JWK['x']}"}, True),
        ({"type": "Ed25519", "publicKeyBase64url": JWK["x"]}, True),
        ({"type": "Ed25519", "publicKeyHex": f"0x{KEY.hex()}".upper()}, True),
        ({"type": "Ed25519", "publicKeyBase64": base64.b64encode(KEY).decode()}, True),
        ({"publicKeyPem": PEM}, True),
        ({"type": "EcdsaSecp256k1VerificationKey2019", "publicKeyHex": KEY.hex()}, False),
        ({"type": "Ed25519", "publicKeyHex": "\u00e9" * 64}, False),
    ],
)
def test_only_ed25519_keys_sign(method, signs):
    assert keys(assertionMethod=[method]) == ((KEY,) if signs else ())


@pytest.mark.parametrize("id", ["#key", f"{DID}#key"])
@pytest.mark.parametrize("reference", ["#key", f"{DID}#key"])
def test_references_are_absolute_or_relative(id, reference):
    assert keys(verificationMethod=[METHOD | {"id": id}], assertionMethod=[reference]) == (KEY,)


def test_authentication_counts_only_without_an_assertion_method():
    assert keys(authentication=[METHOD], assertionMethod=[]) == (KEY,)
    assert keys(authentication=[METHOD], assertionMethod=["#gone"]) == ()
    assert keys(verificationMethod=[METHOD]) == ()


def test_a_document_is_its_dids_own_and_has_few_keys():
    many = [{"publicKeyMultibase": multikey(bytes([n]) * 32)} for n in range(33)]
    for members, cause in ({"id": DID + ":x"}, "id is not"), ({"assertionMethod": many}, "at most"):
        with pytest.raises(Unresolvable, match=cause):
            keys(**members)


NAMES = (
    "id type controller verificationMethod assertionMethod authentication publicKeyJwk kty crv x"
)
_members = st.sampled_from([*NAMES.split(), "publicKeyMultibase", "service", "serviceEndpoint"])
_leaves = st.sampled_from([None, 1, "", DID, "#key", "OKP", "Ed25519", METHOD, JWK, "z" + BASE58])
_values = st.recursive(_leaves, lambda x: st.lists(x, max_size=3) | st.dictionaries(_members, x))


@given(st.dictionaries(_members, _values))
def test_any_document_parses_or_is_refused_and_what_parses_can_be_written(members):
    try:
        document = Document.parse(DID, members | {"id": DID})
    except Unresolvable:
        return
    assert Document.parse(DID, document.to_json()) == document


@pytest.mark.parametrize(
    "did",
    [
        "did:web:a%2Fb",
        "did:web:a%40b",
        "did:web:a:..",
        "did:web:a:%2e%2E",
        "did:web:a::b",
        "did:web::a",
    ],
)
def test_a_did_web_cannot_smuggle_another_host_or_path(did):
    with pytest.raises(Unresolvable):
        did_web.url_of(did)


def test_did_web_vectors(vectors):
    listed = vectors("did-web/urls.json")
    assert [did_web.url_of(each["did"]) for each in listed] == [each["url"] for each in listed]


def test_did_key_vectors(vectors):
    for did, entry in vectors("did-key/ed25519.json").items():
        first = entry["didDocument"]["verificationMethod"][0]
        [expected] = Document.parse(did, {"id": did, "assertionMethod": [first]}).signing_keys
        assert did_key.resolve(did).signing_keys == (expected,)
        assert Key(bytes.fromhex(entry["seed"])).did == did
    for did in vectors("did-key/p256.json") | vectors("did-key/secp256k1.json"):
        assert did_key.resolve(did).signing_keys == ()


def test_rfc_8032_vectors(vectors):
    for each in vectors("rfc8032/ed25519.json"):
        seed, public, message, signature = (
            bytes.fromhex(each[name]) for name in ("seed", "public_key", "message", "signature")
        )
        assert (Key(seed).public_key, Key(seed).sign(message)) == (public, signature)
        assert Signature("", signature).verifying_key(message, [KEY, public]) == public
        assert Signature("", signature).verifying_key(message + b"!", [public]) is None
