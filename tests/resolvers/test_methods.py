import base64
import json
import sys
from urllib.parse import quote

import pytest

from resolvers import Document, Resolver, ResolverSettings, Unavailable, Unresolvable, did_key, ipfs
from resolvers.resolver import lacking_for
from tests.support.tenzro import ROUTE, Node
from validator.wallet import Key

KEY = Key(b"k" * 32).public_key
HUMAN, MACHINE = "did:tenzro:human:c", "did:tenzro:machine:c:" + "ab" * 32
DOCUMENT, IDENTITY = "tenzro_resolveDidDocument", "tenzro_resolveIdentity"

needs_didkit = pytest.mark.skipif(sys.version_info >= (3, 13), reason="didkit has no wheel")


async def resolve(did, **settings):
    async with Resolver(ResolverSettings(**settings)) as resolver:
        return await resolver.resolve(did)


def endpoint(host, path=""):
    return {"url": host.url(path), "ca_file": str(host.ca_file)}


@pytest.fixture
def node(host):
    node = Node(host)
    node.register(HUMAN, KEY)
    return node


@pytest.mark.parametrize("late", [False, True])
async def test_each_shape_of_a_tenzro_document(node, late):
    node.register(MACHINE, KEY, HUMAN, late=late)
    expected = Document(did=MACHINE, signing_keys=(KEY,), controllers=(HUMAN,))
    assert await resolve(MACHINE, tenzro_node=node.settings) == expected
    assert sorted(node.calls) == [(DOCUMENT, MACHINE), (IDENTITY, MACHINE)]


@pytest.mark.parametrize("status", ["suspended", "revoked"])
async def test_the_status_call_shows_what_the_document_hides(node, status):
    node.statuses[HUMAN] = status
    assert not (await resolve(HUMAN, tenzro_node=node.settings)).active


async def test_each_way_in_which_a_node_says_not_found(node):
    with pytest.raises(Unresolvable):
        await resolve(MACHINE, tenzro_node=node.settings)
    node.errors = {key: {"code": -32404, "message": "not found"} for key in [DOCUMENT, IDENTITY]}
    with pytest.raises(Unresolvable):
        await resolve(HUMAN, tenzro_node=node.settings)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda node: node.errors.update({DOCUMENT: {"code": -32000, "message": "disk full"}}),
        lambda node: node.errors.update({IDENTITY: {"code": -32000, "message": "disk full"}}),
        lambda node: node.errors.update({IDENTITY: {"code": -32601, "message": "no method"}}),
        lambda node: node.errors.update({DOCUMENT: {"code": -32602, "message": "no did"}}),
        lambda node: node.errors.update({DOCUMENT: "broken"}),
        lambda node: node.statuses.update({HUMAN: "frozen"}),
        lambda node: node.documents.clear(),
        lambda node: node.settings.update(url=node.settings["url"] + "/mistyped"),
        lambda node: node.settings.update(pins=["00" * 32]),
    ],
)
async def test_a_nodes_fault_is_no_answer(node, spoil):
    spoil(node)
    with pytest.raises(Unavailable):
        await resolve(HUMAN, tenzro_node=node.settings)


async def test_an_endpoint_is_closed_to_senders_and_cannot_redirect_away(node, host):
    async with Resolver(ResolverSettings(tenzro_node=node.settings)) as resolver:
        with pytest.raises(Unresolvable, match="not among the allowed hosts"):
            await resolver.fetch(host.url(ROUTE), limit=1000)
        host.routes[ROUTE] = lambda r: r.answer(
            307, location=host.url("/", "127.0.0.1"), connection="close"
        )
        with pytest.raises(Unavailable, match="another origin"):
            await resolver.resolve(HUMAN)


DID = "did:example:a%2Fb"
BARE = Document(did=DID, signing_keys=(KEY,))


@pytest.mark.parametrize(
    ("status", "answer", "expected"),
    [
        (200, {"didDocument": BARE.to_json(), "didResolutionMetadata": {}}, BARE),
        (200, BARE.to_json(), BARE),
        (200, {"didDocument": {}, "didDocumentMetadata": {"deactivated": True}}, False),
        (410, b"", False),
        (200, {"didDocument": {"id": "did:example:other"}}, Unresolvable),
        (404, {"didResolutionMetadata": {"error": "notFound"}}, Unresolvable),
        (
            400,
            {"didResolutionMetadata": {"error": {"type": "https://w3.example#INVALID_DID"}}},
            Unresolvable,
        ),
        (404, b"<h1>No such page</h1>", Unavailable),
        (501, {"didResolutionMetadata": {"error": "methodNotSupported"}}, Unavailable),
        (503, {"didResolutionMetadata": {"error": "internalError"}}, Unavailable),
    ],
)
async def test_a_universal_resolvers_answers(host, status, answer, expected):
    host.routes[f"/base/1.0/identifiers/{quote(DID, ':')}"] = lambda r: r.answer(status, answer)
    resolving = resolve(DID, universal_resolver=endpoint(host, "/base/?key=secret"))
    if isinstance(expected, type):
        with pytest.raises(expected) as caught:
            await resolving
        assert "secret" not in str(caught.value)
    else:
        assert await resolving == (expected or Document(did=DID, active=False))
    assert host.requests[0].endswith("?key=secret")


async def test_tenzro_is_never_sent_to_a_resolver_that_hides_revocation(host):
    settings = {"universal_resolver": endpoint(host)}
    with pytest.raises(Unresolvable):
        await resolve(HUMAN, **settings)
    assert host.requests == []
    assert lacking_for("pdis", ResolverSettings(**settings)) == "resolvers.tenzro_node"


@needs_didkit
async def test_did_jwk():
    def encode(data):
        return base64.urlsafe_b64encode(data).decode().rstrip("=")

    jwk = json.dumps({"kty": "OKP", "crv": "Ed25519", "x": encode(KEY)})
    assert (await resolve(f"did:jwk:{encode(jwk.encode())}")).signing_keys == (KEY,)
    with pytest.raises(Unresolvable):
        await resolve("did:jwk:abc")


@needs_didkit
async def test_did_key_agrees_with_didkit():
    import didkit

    for number in range(20):
        did = Key(bytes([number]) * 32).did
        theirs = json.loads(await didkit.resolve_did(did, "{}"))
        assert did_key.resolve(did) == Document.parse(did, theirs)
        assert (
            didkit.key_to_did("key", json.dumps(theirs["verificationMethod"][0]["publicKeyJwk"]))
            == did
        )


def test_a_content_address_is_the_one_that_ipfs_gives():
    assert ipfs.uri_of(b"") == "ipfs://bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (None, b"bundle", b"bundle"),
        (b"forged", b"bundle", b"bundle"),
        (None, None, Unresolvable),
        (b"forged", None, Unavailable),
        (lambda request: request.answer(504), None, Unavailable),
    ],
)
async def test_ipfs_gateways_are_tried_in_turn_and_not_believed(host, first, second, expected):
    uri = ipfs.uri_of(b"bundle")
    host.routes.update({f"/1/ipfs/{uri[7:]}": first, f"/2/ipfs/{uri[7:]}": second})
    settings = ResolverSettings(ipfs_gateways=[endpoint(host, "/1"), endpoint(host, "/2")])
    async with Resolver(settings) as resolver:
        if isinstance(expected, bytes):
            assert await resolver.fetch(uri, limit=100) == expected
        else:
            with pytest.raises(expected):
                await resolver.fetch(uri, limit=100)


@pytest.mark.parametrize(
    "rest", ["/../../api/v0/id", "/..", "/%2e%2e/x", "?format=tar", "#x", "//x"]
)
async def test_an_ipfs_uri_cannot_leave_the_gateways_ipfs_path(host, rest):
    async with Resolver(ResolverSettings(ipfs_gateways=[endpoint(host)])) as resolver:
        with pytest.raises(Unresolvable):
            await resolver.fetch(ipfs.uri_of(b"") + rest, limit=100)
    assert host.requests == []
