"""The guards on fetches. Names are looked up by a stand-in, and only loopback is ever dialled."""

import asyncio
import gzip
import json
import time
import tracemalloc
import zlib
from contextlib import AsyncExitStack

import httpcore
import pytest

from resolvers import Document, Oversized, Resolver, ResolverSettings, Unavailable, Unresolvable
from resolvers.concurrency import together
from resolvers.network import is_public
from tests.support.world import eventually


@pytest.fixture
async def resolver(host):
    """Makes a resolver that allows *.example.test, which is `host` under many names."""

    async def look_up(_):
        return ["127.0.0.1"]

    async with AsyncExitStack() as stack:

        async def make(entry=(), look_up=look_up, **settings):
            hosts = [host.allowed, host.allowed | {"name": "*.example.test"} | dict(entry)]
            made = Resolver(ResolverSettings(hosts=hosts, **settings), look_up=look_up)
            return await stack.enter_async_context(made)

        yield make


def get(resolver, host, path, name="a.example.test", sender=""):
    return resolver.fetch(host.url(path, name), limit=1000, sender=sender)


def serve_did(host, *path, key=b"k" * 32):
    document = Document(did=host.did(*path), signing_keys=(key,))
    host.routes[f"/{'/'.join(path) or '.well-known'}/did.json"] = document.to_json()
    return document


@pytest.mark.parametrize("path", [(), ("bob",), ("users", "bob")])
async def test_did_web_with_a_port_and_a_path(resolver, host, path):
    document = serve_did(host, *path)
    assert await (await resolver()).resolve(document.did) == document


@pytest.mark.parametrize(
    ("status", "failure"),
    [(404, Unresolvable), (410, Unresolvable), *((s, Unavailable) for s in (403, 429, 500, 503))],
)
async def test_not_found_and_cannot_tell_are_different_answers(resolver, host, status, failure):
    host.routes["/"] = lambda request: request.answer(status)
    with pytest.raises(failure, match=str(status)):
        await get(await resolver(), host, "/")


async def test_an_answer_that_is_cut_short_is_no_answer(resolver, host):
    def cut(request):
        request.answer(200, b"{", content_length=100)
        request.close_connection = True

    host.routes["/"] = cut
    with pytest.raises(Unavailable):
        await get(await resolver(), host, "/")


async def test_a_failed_look_up_is_no_answer(resolver, host):
    async def look_up(_):
        raise OSError("no such name")

    with pytest.raises(Unavailable, match="no such name"):
        await get(await resolver(look_up=look_up), host, "/")


@pytest.mark.parametrize(
    "url",
    [
        "http://a.example.test:{port}/",
        "https://user@a.example.test:{port}/",
        "https://example.test:{port}/",
        "https://a.example.test.other.test:{port}/",
        "https://notexample.test:{port}/",
        "https://127.0.0.1:{port}/",
    ],
)
async def test_only_https_to_a_listed_host_directly_or_by_redirect(resolver, host, url):
    url, made = url.format(port=host.port), await resolver()
    host.routes["/away"] = lambda request: request.answer(302, location=url)
    for start in url, host.url("/away"):
        with pytest.raises(Unresolvable):
            await made.fetch(start, limit=1000)
    assert host.requests == ["/away"]


async def test_redirects_within_the_list_are_followed_a_few_times(resolver, host):
    host.routes["/1"] = lambda request: request.answer(301, location="/2")
    host.routes["/2"] = lambda request: request.answer(307, location=host.url("/3"))
    host.routes["/3"] = b"here"
    host.routes["/loop"] = lambda request: request.answer(302, location="/loop")
    made = await resolver()
    assert await get(made, host, "/1") == b"here"
    with pytest.raises(Unresolvable, match="more than 3 redirects"):
        await get(made, host, "/loop")


async def test_loopback_is_refused_unless_it_is_allowed(resolver, host):
    host.routes["/"] = b"internal"
    with pytest.raises(Unresolvable, match="private address"):
        await get(await resolver({"allow_private": False}), host, "/")
    assert host.requests == []


async def test_the_address_that_was_checked_is_the_one_dialled(resolver, host, monkeypatch):
    """A name that changes its answer gets no second look-up. Nothing is really dialled."""
    answers, dialled = [["127.0.0.1", "93.184.216.34"], ["127.0.0.1"]], []

    async def look_up(_):
        return answers.pop(0)

    async def connect(_, address, *__):
        dialled.append(address)
        raise httpcore.ConnectError("stand-in")

    monkeypatch.setattr(httpcore.AnyIOBackend, "connect_tcp", connect)
    made = await resolver({"allow_private": False}, look_up)
    for failure in Unavailable, Unresolvable:
        with pytest.raises(failure):
            await get(made, host, "/")
    assert dialled == ["93.184.216.34"]


def test_which_addresses_are_public():
    private = (
        "0.0.0.0 10.0.0.1 100.64.0.1 127.0.0.2 169.254.1.1 172.16.0.1 192.0.0.192 192.168.0.1"
        " 224.0.0.1 255.255.255.255 :: ::1 ::7f00:1 ::ffff:127.0.0.1 64:ff9b::a00:1 2002:a00:1::"
        " fc00::1 fe80::1%eth0 fec0::1 ff0e::1"
    )
    assert [address for address in private.split() if is_public(address)] == []
    assert all(map(is_public, ["93.184.216.34", "2606:2800::1", "64:ff9b::5db8:d822"]))


async def test_the_certificate_must_be_trusted_pinned_and_the_hosts_own(resolver, host):
    host.routes["/"] = b"ok"
    for entry, name, cause in (
        ({"ca_file": None}, "a.example.test", "CERTIFICATE_VERIFY_FAILED"),
        ({}, "a.b.example.test", "mismatch"),
        ({"pins": ["00" * 32]}, "a.example.test", "not a pinned one"),
    ):
        with pytest.raises(Unavailable, match=cause):
            await get(await resolver(entry), host, "/", name)
    assert host.requests == []
    as_openssl_prints_it = bytes.fromhex(host.fingerprint).hex(":").upper()
    assert (
        await get(await resolver({"pins": ["00" * 32, as_openssl_prints_it]}), host, "/") == b"ok"
    )


async def test_a_huge_answer_or_a_compression_bomb_is_refused_in_little_memory(resolver, host):
    packer = zlib.compressobj(wbits=31)
    bomb = b"".join(packer.compress(bytes(10**6)) for _ in range(100)) + packer.flush()

    def endless(request):
        request.answer(200, content_length=10**8)
        for _ in range(1000):
            request.wfile.write(bytes(10**5))

    host.routes["/huge"] = endless
    host.routes["/bomb"] = lambda request: request.answer(200, bomb, content_encoding="gzip")
    host.routes["/fine"] = lambda r: r.answer(200, gzip.compress(b"ok"), content_encoding="gzip")
    made = await resolver()
    assert await get(made, host, "/fine") == b"ok"
    tracemalloc.start()
    for path in "/huge", "/bomb":
        with pytest.raises(Oversized):
            await made.fetch(host.url(path), limit=len(bomb))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5_000_000


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"[" * 100_000, "nested more than 32"),
        (b"[" * 33 + b"]" * 33, "nested more than 32"),
        (b"9" * 100_000, "not valid JSON"),
        (b"9" * 1_000_000, "more than 131072 bytes"),
        (b'{"id": 1, "id": 2}', "repeated"),
        (b"\xff", "not valid JSON"),
    ],
    ids=range(6),
)
async def test_a_hostile_document_is_unresolvable(resolver, host, content, cause):
    host.routes["/.well-known/did.json"] = content
    with pytest.raises(Unresolvable, match=cause):
        await (await resolver()).resolve(host.did())


async def test_a_document_reads_the_same_however_it_was_saved(resolver, host):
    document = serve_did(host)
    for encoding in "utf-8-sig", "utf-16":
        host.routes["/.well-known/did.json"] = json.dumps(document.to_json()).encode(encoding)
        assert await (await resolver()).resolve(document.did) == document


async def test_the_time_limit_is_for_the_whole_answer(resolver, host):
    def drip(request):
        request.answer(200, content_length=999)
        while not host.released.wait(0.05):
            request.wfile.write(b" ")

    host.routes["/"] = drip
    with pytest.raises(Unavailable, match=r"within 0\.3 s"):
        await get(await resolver(timeout_seconds=0.3), host, "/")


@pytest.mark.parametrize(("names", "at_once"), [("aaaaaa", 2), ("abcdef", 3)])
async def test_a_host_and_a_sender_get_only_their_share(resolver, host, names, at_once):
    host.routes.update({"/slow": host.hang, "/quick": b"ok"})
    made = await resolver(fetches_per_host=2, fetches_per_sender=3)
    stuck = [asyncio.create_task(get(made, host, "/slow", f"{n}.example.test", "x")) for n in names]
    await eventually(lambda: len(host.requests) >= at_once)
    assert await get(made, host, "/quick", "z.example.test", "y") == b"ok"
    assert host.requests.count("/slow") == at_once
    for task in stuck:
        task.cancel()
    await asyncio.wait(stuck)


async def test_a_sender_who_waits_for_its_share_holds_nothing_that_others_need(resolver, host):
    host.routes.update({"/slow": host.hang, "/quick": b"ok"})
    document, made = (
        serve_did(host),
        await resolver(fetches_per_host=1, fetches_per_sender=1, timeout_seconds=120),
    )
    stuck = [asyncio.create_task(get(made, host, "/slow", "slow.example.test", "x"))]
    await eventually(lambda: host.requests)
    stuck.append(asyncio.create_task(get(made, host, "/quick", sender="x")))
    stuck.append(asyncio.create_task(made.resolve(document.did, sender="x")))
    await asyncio.sleep(0.05)
    assert await get(made, host, "/quick", sender="y") == b"ok"
    assert await made.resolve(document.did, sender="y") == document
    assert not any(task.done() for task in stuck)
    for task in stuck:
        task.cancel()
    await asyncio.wait(stuck)


async def test_a_cancellation_survives_a_failure_at_the_same_moment():
    async def fail():
        task.cancel()
        raise KeyError

    task = asyncio.create_task(together(fail(), asyncio.Event().wait()))
    await asyncio.wait([task])
    assert task.cancelled()


async def test_concurrent_requests_for_a_did_make_one_fetch_and_it_is_cached(resolver, host):
    document, made = serve_did(host), await resolver()
    assert set(await asyncio.gather(*(made.resolve(document.did) for _ in range(50)))) == {document}
    await made.resolve(document.did)
    assert len(host.requests) == 1


async def test_a_cached_document_is_not_trusted_past_its_time_even_in_an_outage(resolver, host):
    document, made = serve_did(host), await resolver(cache_seconds=0.1)
    await made.resolve(document.did)
    host.routes["/.well-known/did.json"] = lambda request: request.answer(503)
    await asyncio.sleep(0.11)
    with pytest.raises(Unavailable):
        await made.resolve(document.did)


async def test_a_did_that_is_found_to_be_gone_leaves_the_cache(resolver, host):
    document, made = serve_did(host), await resolver()
    await made.resolve(document.did)
    host.routes.clear()
    for options in {"since": time.monotonic()}, {}:
        with pytest.raises(Unresolvable):
            await made.resolve(document.did, **options)


async def test_the_cache_is_bounded(resolver, host, monkeypatch):
    monkeypatch.setattr("resolvers.resolver._CACHE_BYTES", 2000)
    made, dids = await resolver(), [serve_did(host, name).did for name in "abcd"]
    for did in [*dids, dids[-1], dids[0]]:
        await made.resolve(did)
    assert host.requests[4:] == ["/a/did.json"]
