"""RFC 9421 and RFC 9530 on payments and challenges."""

import base64
import json
import subprocess
import time
from contextlib import contextmanager
from dataclasses import replace
from hashlib import sha256, sha512

import httpx
import pytest
import trustme
from algovoi_rfc9421_verifier import verify_request
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from http_message_signatures import algorithms
from hypothesis import given
from hypothesis import strategies as st

from resolvers import ResolverSettings, Unavailable
from tests.support.host import Host
from tests.support.market import refusal
from tests.support.programs import program
from validator.mandates import Malformed
from validator.sandbox.hosting import free_port
from validator.wallet import Key, did_document
from validator.x402 import PaymentDeclined, SignaturePolicy
from validator.x402.message_signatures import signatures
from validator.x402.message_signatures.key_ids import key_id_of
from validator.x402.message_signatures.signatures import PAYMENT, Fields, Request
from validator.x402.message_signatures.verifier import MessageVerifier

KEY = Key(bytes(32))
TARGET = "/a%2Fb?q=a%20b"
UNSIGNED = Request(
    "POST", "https://shop.example", TARGET, Fields([("payment-signature", "e30=")]), b"{}"
)
COVERED = '("@method" "@authority" "@path" "@query" "content-digest" "payment-signature")'


def with_headers(message, headers):
    kept = [each for each in message.headers if each[0] not in headers]
    return replace(message, headers=Fields([*kept, *headers.items()]))


def signed(key=KEY, key_id=None, covering=PAYMENT.full, age=0, message=UNSIGNED):
    key_id, created = key_id or key_id_of(key.did), int(time.time()) - age
    return with_headers(message, signatures.sign(message, key, key_id, covering, created))


def digest_of(body):
    return f"sha-256=:{base64.b64encode(sha256(body).digest()).decode()}:"


def by_hand(sign, key_id, digest=None, authority="shop.example", payment="e30=", more=""):
    """With the label `x`, `keyid` first and no `alg`, and with none of our code."""
    digest = digest or digest_of(b"{}")
    parameters = f'{COVERED};keyid="{key_id}";created={int(time.time())}{more}'
    base = (
        f'"@method": POST\n"@authority": {authority}\n"@path": /a%2Fb\n"@query": ?q=a%20b\n'
        f'"content-digest": {digest}\n"payment-signature": {payment}\n'
        f'"@signature-params": {parameters}'
    )
    return {
        "payment-signature": payment,
        "content-digest": digest,
        "signature-input": f"x={parameters}",
        "signature": f"x=:{base64.b64encode(sign(base.encode())).decode()}:",
    }


def hand_signed(**options):
    return with_headers(UNSIGNED, by_hand(KEY.sign, KEY.did, **options))


async def verify(message, **policy):
    verifier = MessageVerifier(SignaturePolicy(**policy))
    try:
        return await verifier.verify(message)
    finally:
        await verifier.key_ids.close()


REFUSED = {
    "a swapped payment": (lambda: with_headers(signed(), {"payment-signature": "W10="}), "hold"),
    "a changed body": (lambda: replace(signed(), body=b"[]"), "its Content-Digest"),
    "a changed body with its digest": (
        lambda: with_headers(replace(signed(), body=b"[]"), {"content-digest": digest_of(b"[]")}),
        "hold",
    ),
    "only an unknown digest": (lambda: hand_signed(digest="md5=:AAAA:"), "neither sha-256"),
    "one of two digests wrong": (
        lambda: hand_signed(digest=digest_of(b"{}") + ", sha-512=:AAAA:"),
        "its Content-Digest",
    ),
    "a decoded path": (lambda: replace(signed(), target="/a/b?q=a%20b"), "hold"),
    "another query": (lambda: replace(signed(), target="/a%2Fb?q=a+b"), "hold"),
    "another method": (lambda: replace(signed(), method="PUT"), "hold"),
    "no time": (
        lambda: with_headers(
            message := signed(),
            {
                "signature-input": message.headers.get("signature-input").replace(
                    "created", "expires"
                )
            },
        ),
        "created",
    ),
    "another host": (lambda: replace(signed(), url="https://other.example"), "hold"),
    "another key": (lambda: signed(Key.generate(), KEY.did), "hold"),
    "another algorithm": (lambda: hand_signed(more=';alg="hmac-sha256"'), "hold"),
    "the bare minimum": (lambda: signed(covering=PAYMENT.minimum), "no signature covers"),
    "an old one": (lambda: signed(age=310), "is old"),
    "one from the future": (lambda: signed(age=-40), "is old"),
    "an expired one": (lambda: hand_signed(more=";expires=1"), "expired"),
    "half of one": (lambda: with_headers(UNSIGNED, {"signature": "x=:AA==:"}), "missing"),
    "a repeated component": (
        lambda: with_headers(
            message := signed(),
            {"signature-input": message.headers.get("signature-input").replace("(", '("@path" ')},
        ),
        "repeated",
    ),
    "a key id of another kind": (lambda: signed(key_id="key-1"), "DID URL or an HTTPS URL"),
    "a host that is not allowed": (lambda: signed(key_id="https://localhost/key"), "resolved"),
}


@pytest.mark.parametrize("name", REFUSED)
async def test_it_is_refused(name):
    make, cause = REFUSED[name]
    with pytest.raises(Malformed, match=cause):
        await verify(make())


@pytest.mark.parametrize(
    "change", [{"method": "PUT"}, {"url": "https://other.example"}, {"target": "/b?q=a%20b"}, {}]
)
async def test_a_challenge_holds_only_for_its_request_and_its_body(change):
    challenge = signatures.Response(402, Fields([("payment-required", "e30=")]), b"{}", UNSIGNED)
    challenge = signed(covering=signatures.CHALLENGE.full, message=challenge)
    assert (await verify(challenge)).key_id == key_id_of(Key(bytes(32)).did)
    if change:
        other = replace(challenge, request=replace(UNSIGNED, **change))
    else:
        other = with_headers(replace(challenge, body=b"[]"), {"content-digest": digest_of(b"[]")})
    with pytest.raises(Malformed, match="hold"):
        await verify(other)


@pytest.mark.parametrize("other", ["", 'cdn=("@path")', 'cdn=("content-digest")'])
async def test_we_state_the_time_and_sha_256_unless_another_signature_covers_the_digest(other):
    theirs = f"sha-512=:{base64.b64encode(sha512(b'{}').digest()).decode()}:"
    beside = {"signature-input": other, "signature": "cdn=:AA==:"} if other else {}
    message = signed(message=with_headers(UNSIGNED, {"content-digest": theirs} | beside))
    expected = theirs if "content-digest" in other else digest_of(b"{}")
    assert message.headers.get("content-digest") == expected
    assert f"x402={COVERED};created=" in message.headers.get("signature-input")
    assert await verify(message)


async def test_what_passes_and_by_which_setting():
    assert await verify(UNSIGNED) is None
    with pytest.raises(Malformed, match="one is required"):
        await verify(UNSIGNED, required=True)
    assert await verify(signed(covering=PAYMENT.minimum), accept_bare_minimum=True)
    assert await verify(hand_signed(digest=f"md5=:AAAA:, {digest_of(b'{}')}"))
    large = signed(message=replace(UNSIGNED, body=bytes(4096), target="/?a[]={|}"))
    assert "sha-512" in large.headers.get("content-digest") and await verify(large)
    beside = [("signature-input", 'proxy=("@path");created=1'), ("signature", "proxy=:AA==:")]
    assert await verify(replace(UNSIGNED, headers=Fields(beside + signed().headers)))

    verifier, message = MessageVerifier(SignaturePolicy()), signed()
    await verifier.verify(message)
    with pytest.raises(Malformed, match="presented before"):
        await verifier.verify(message)


PIECES = ['"@path"', '"@status"', '"@query-param"', '"a"', "a", "1", "?0", ":AA==:", "@1", '%"a"']


@given(st.lists(st.sampled_from([*PIECES, *"();= ,", ";req", ";name=", ";key=", ";bs", ";sf"])))
def test_no_signature_input_causes_anything_but_a_refusal(pieces):
    text = f"x=({''.join(pieces)});created=1"
    message = with_headers(UNSIGNED, {"signature-input": text, "signature": "x=:AA==:", "a": "b"})
    try:
        assert all(each.base(message) for each in signatures.signatures_of(message))
    except Malformed as error:
        assert "\n" not in str(error)


def pem_of(key):
    spki = serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_bytes(serialization.Encoding.PEM, spki).decode()


async def test_an_https_key_id_gives_a_document_or_a_pem_and_may_change_its_key(host):
    verifier = MessageVerifier(SignaturePolicy(resolvers=ResolverSettings(hosts=[host.allowed])))
    url, new, p256 = host.url("/key"), Key.generate(), ec.generate_private_key(ec.SECP256R1())
    host.routes["/key"] = did_document("did:web:shop.example", KEY.public_key)
    for _ in range(2):
        await verifier.verify(signed(key_id=url))
    assert host.requests == ["/key"]
    public = ed25519.Ed25519PublicKey.from_public_bytes(new.public_key)
    host.routes["/key"] = {"address": "shop", "public_key": pem_of(public)}
    await verifier.verify(signed(new, url))
    with pytest.raises(Malformed, match="hold"):
        await verifier.verify(signed(key_id=url))

    def sign(base):
        der = p256.sign(base, ec.ECDSA(hashes.SHA256()))
        return algorithms.ECDSA_P256_SHA256.signature_from_der(der)

    host.routes["/key"] = {"public_key": pem_of(p256.public_key())}
    await verifier.verify(with_headers(UNSIGNED, by_hand(sign, url)))
    host.routes["/key"] = lambda request: request.answer(503)
    with pytest.raises(Unavailable):
        await verifier.verify(signed(key_id=url))
    await verifier.key_ids.close()


class Tampering(httpx.AsyncHTTPTransport):
    def __init__(self, on_request=None, on_challenge=None):
        super().__init__(verify=False)
        self.on_request, self.on_challenge = on_request, on_challenge

    async def handle_async_request(self, request):
        if self.on_request and "payment-signature" in request.headers:
            request = self.on_request(request) or request
        response = await super().handle_async_request(request)
        if self.on_challenge and response.status_code == 402:
            self.on_challenge(response, request)
        return response


def signed_anew(key, message, headers, components):
    created = int(time.time())
    headers.update(signatures.sign(message, key, key_id_of(key.did), components, created))


def as_message(request):
    origin, fields = f"http://{request.url.netloc.decode()}", Fields.decode(request.headers.raw)
    return Request(request.method, origin, request.url.raw_path.decode(), fields, request.content)


async def test_the_buyer_pays_no_challenge_that_was_tampered_with(market):
    def dearer(response, _):
        challenge = json.loads(base64.b64decode(response.headers["payment-required"]))
        challenge["accepts"][0]["amount"] = "300"
        response.headers["payment-required"] = base64.b64encode(
            json.dumps(challenge).encode()
        ).decode()

    def by_a_stranger(response, request):
        dearer(response, request)
        message = signatures.Response(
            402, Fields.decode(response.headers.raw), b"{}", as_message(request)
        )
        signed_anew(KEY, message, response.headers, signatures.CHALLENGE.full)

    url = f"{await market.sell()}/goods"
    for change, cause in (dearer, "does not hold"), (by_a_stranger, "not signed by its merchant"):
        with pytest.raises(PaymentDeclined, match=cause):
            await (await market.buyer(wire=Tampering(on_challenge=change))).get(url)
    assert await market.balances() == (10_000, 0)


async def test_the_merchant_takes_no_request_that_was_tampered_with(market):
    def other_body(request):
        return httpx.Request("POST", request.url, headers=request.headers, content=b"9 tons")

    def stolen(request):
        signed_anew(KEY, as_message(request), request.headers, PAYMENT.full)

    def stripped(request):
        del request.headers["signature"], request.headers["signature-input"]

    url = await market.sell(signatures=SignaturePolicy(required=True), max_body_bytes=100)
    for change in other_body, stolen, stripped:
        buyer = await market.buyer(wire=Tampering(on_request=change))
        answer = await buyer.post(f"{url}/goods", content=b"1 tons")
        assert refusal(answer) == (401, None, "message_signature_invalid")
    too_large = await (await market.buyer()).post(f"{url}/goods", content=bytes(101))
    assert too_large.status_code == 413
    assert (market.handled, await market.balances()) == ([], (10_000, 0))


async def test_algovoi_accepts_our_request_when_it_does_not_cover_the_query(market):
    results = []

    def check(request):
        results.append(
            verify_request(
                method=request.method,
                authority=request.url.netloc.decode(),
                path=request.url.path,
                headers=dict(request.headers),
                body=request.content,
                public_key=market.agent.key.public_key,
            )
        )

    url = await market.sell(signatures=SignaturePolicy(accept_bare_minimum=True))
    buyer = await market.buyer(wire=Tampering(on_request=check), signing={"sign_query": False})
    assert (await buyer.post(f"{url}/goods", content=b"{}")).status_code == 200
    assert [(each.valid, each.errors) for each in results] == [(True, [])]


@contextmanager
def three_proxies(folder, upstream):
    """Three nginx processes in a row, each ending TLS. Gives the first one's URL and its CA."""
    nginx, authority, processes = program("nginx"), trustme.CA(), []
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(
        folder / "tls.pem"
    )
    try:
        for hop in range(3):
            port = free_port()
            temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            (config := folder / f"{hop}.conf").write_text(f"""
                daemon off; master_process off; pid {hop}.pid; events {{}}
                http {{
                    access_log {hop}.log;
                    {"".join(f"{each}_temp_path {each};" for each in temporary)}
                    server {{
                        listen 127.0.0.1:{port} ssl;
                        ssl_certificate tls.pem; ssl_certificate_key tls.pem;
                        gzip on; gzip_types application/json; gzip_proxied any;
                        location / {{
                            proxy_pass {upstream};
                            proxy_set_header Host $http_host;
                            proxy_buffer_size 16k; proxy_buffers 8 16k;
                        }}
                    }}
                }}""")
            processes.append(subprocess.Popen([nginx, "-p", folder, "-c", config, "-e", "stderr"]))
            while not (folder / f"{hop}.pid").exists():
                assert processes[-1].poll() is None
                time.sleep(0.01)
            upstream = f"https://127.0.0.1:{port}"
        with authority.cert_pem.tempfile() as ca_file:
            yield f"https://localhost:{port}", ca_file
    finally:
        for process in processes:
            process.terminate()
            process.wait()


async def test_signatures_survive_three_proxies_in_both_directions(market, tmp_path):
    try:
        home = Host(tmp_path, port=8443)
    except OSError:  # Another program has that port.
        home = Host(tmp_path)
    with home:
        home.routes["/.well-known/did.json"] = {
            "id": home.did(),
            "verificationMethod": [
                did_document(home.did(), market.agent.key.public_key)["verificationMethod"][0]
                | {"id": "#k"}
            ],
            "assertionMethod": ["#k"],
        }
        policy = SignaturePolicy(required=True, resolvers=ResolverSettings(hosts=[home.allowed]))
        with three_proxies(tmp_path, await market.sell(signatures=policy)) as (url, ca_file):
            wire, key_id = httpx.AsyncHTTPTransport(verify=ca_file), f"{home.did()}#k"
            buyer = await market.buyer(
                wire=wire, signing={"key_id": key_id}, receipt_format="hybrid-pqc"
            )
            bought = await buyer.post(url + TARGET, content=b"order")
            assert (bought.status_code, bought.json()) == (200, {"goods": "order"})

            payloads = [(await market.purchase(url + TARGET)).payload for _ in range(2)]
            own, other = (
                base64.b64encode(each.model_dump_json(exclude_none=True).encode()).decode()
                for each in payloads
            )
            headers = by_hand(market.agent.key.sign, key_id, authority=url[8:], payment=own)
            for sent, status in (headers | {"payment-signature": other}, 401), (headers, 200):
                answer = await market.http.post(url + TARGET, headers=sent, content=b"{}")
                assert answer.status_code == status
    assert all(TARGET in (tmp_path / f"{hop}.log").read_text() for hop in range(3))
