"""The HTTP API, over real HTTP, beside a running daemon."""

import asyncio
import json
import time
from dataclasses import replace

import httpx
import pytest
import trustme

from resolvers import ipfs
from tests.support.command import as_process
from tests.support.world import HOUR, OPERATOR_TOKEN
from validator.mandates.statements import revocation_digest
from validator.wallet import (
    Key,
    PaymentState,
    Signed,
    ValidatorClient,
    ValidatorError,
    did_document,
    sign,
)
from validator.web import guard, listening

OPERATOR = {"Authorization": f"Bearer {OPERATOR_TOKEN}"}


@pytest.fixture
async def http(world):
    async with httpx.AsyncClient(base_url=world.url, verify=False, trust_env=False) as client:
        yield client


async def status_of(awaitable):
    with pytest.raises(ValidatorError) as caught:
        await awaitable
    return caught.value.status


async def test_an_agent_pays_with_no_hosting_and_reads_its_verdict_and_budget(world):
    agent, shop = await world.agent(daily=3000, budget=9000), await world.shop(preapproved=False)
    async with world.serving():
        api = await world.client(agent.key)
        wallet, receiver = await api.wallet(world.ledger), await api.account_of(shop.key.did)
        good, bad = [await wallet.pay(receiver, 2000, agent.mandate(shop, 2000)) for _ in range(2)]
        await good.verdict(), await bad.verdict()
        assert (await api.verdict(good.id)).decision == "certify"
        refusal = await api.verdict(bad.id)
        assert refusal.check.compared == {"amount": "2000", "spent": "2000", "limit": "3000"}
        assert [(m.kind, m.pending, m.remaining) for m in (await api.agent()).mandates] == [
            ("delegation", 2000, 1000),
            ("intent", 2000, 7000),
        ]
    assert world.host.requests == []


async def test_only_an_agent_and_its_controller_see_its_affairs(world):
    agent, other, shop = await world.agent(), await world.agent(), await world.shop()
    async with world.serving():
        await (payment := await agent.pay(shop, 1)).verdict()
        for key, status in (other.key, 404), (other.owner, 404), (Key.generate(), 401):
            api = await world.client(key)
            assert await status_of(api.agent(agent.key.did)) == status
            assert await status_of(api.verdict(payment.id)) == status
        owner = await world.client(agent.owner)
        assert (await owner.agent(agent.key.did)).enrolment.party == agent.party
        assert (await owner.verdict(payment.id)).decision == "certify"


async def test_a_request_counts_only_as_it_was_signed_once_and_soon(world, http, monkeypatch):
    agent = await world.agent()
    target = f"/v1/agent?did={agent.key.did}"

    async def status(request, url=None, **headers):
        headers = {"Authorization": request.headers["Authorization"]} | headers
        return (await http.get(url or request.url, headers=headers)).status_code

    async with world.serving():
        api = await world.client(agent.key)
        request = api._request(target, b"", signed=True)
        assert await status(request, target + "&more") == 401
        assert [await status(request) for _ in range(2)] == [200, 401]
        assert (await http.get(target)).status_code == 401

        impostor = await world.client(Key.generate(agent.key.did))
        assert await status_of(impostor.agent()) == 401
        async with ValidatorClient("https://other-validator.test", agent.key) as elsewhere:
            passed_on = elsewhere._request(target, b"", signed=True)
        assert await status(passed_on, target, Host="other-validator.test") == 401
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda now=time.time(): now - 400)  # noqa: B008
            old = api._request(target, b"", signed=True)
        assert await status(old) == 401


async def test_a_stranger_cannot_make_it_resolve_anything(world):
    async with world.serving():
        stranger = await world.client(Key.generate(world.host.did()))
        assert await status_of(stranger.agent()) == 401
        assert await status_of(stranger.revoke(["ab" * 32])) == 403
    assert world.host.requests == []


async def test_a_dry_run_gives_the_real_verdict_and_takes_nothing(world):
    agent, shop = await world.agent(), await world.shop()
    mandate = agent.mandate(shop, 1999)
    async with world.serving():
        api = await world.client(agent.key)
        for amount, under, reason in (
            ("19.99", mandate, None),
            ("19.99", mandate, None),
            ("19.98", mandate, "amount_mismatch"),
            ("19.99", None, "mandate_required"),
        ):
            assert (await api.dry_run(shop.party, amount, under)).reason == reason
        assert (agent.spending(), (await api.agent()).mandates) == ((0, 0), [])
        await (await agent.wallet.pay(shop.party, 1999, mandate)).verdict()
        assert (await api.dry_run(shop.party, "19.99", mandate)).reason == "nonce_replayed"


async def test_a_bundle_is_verified_on_the_way_in(world):
    agent, other, shop = await world.agent(), await world.agent(), await world.shop()
    good, delegation = agent.mandate(shop, 1), agent.delegation.body
    widened = Signed(replace(delegation, max_daily_spend=10**9), agent.delegation.signature)
    own = sign(agent.key, replace(delegation, controller_did=agent.key.did))
    async with world.serving():
        api = await world.client(agent.key)
        for bundle, status in (
            (widened.to_bundle(), 422),
            (own.to_bundle(), 422),
            (sign(agent.key, delegation).to_bundle(), 422),
            (sign(agent.key, agent.intent.body).to_bundle(), 422),
            (replace(good, intent=None).bundle(), 422),
            (replace(good, intent=other.intent).bundle(), 422),
            (good.cart.to_bundle(), 422),
            (other.delegation.to_bundle(), 403),
            (b'{"version": 2}', 400),
            (b'{"version": 1}' + b" " * 70_000, 400),
        ):
            assert await status_of(api.hand_in(bundle)) == status
        assert (await api.agent()).mandates == []
        for encoding in "utf-8", "utf-8-sig", "utf-16":
            saved = good.bundle().decode().replace("\n", "\r\n").encode(encoding)
            assert await api.hand_in(saved) == ipfs.uri_of(saved)
            payment = await agent.wallet.pay(shop.party, 1, meta=good.meta(ipfs.uri_of(saved)))
            await payment.verdict()
            assert payment.reason_code == (None if encoding == "utf-8" else "nonce_replayed")


async def test_an_intent_that_nobody_signed_is_not_shown_as_a_budget(world):
    agent, shop = await world.agent(), await world.shop()
    unsigned = json.loads(agent.mandate(shop, 1).bundle())
    del unsigned["signatures"]["intent"]
    async with world.serving():
        api = await world.client(agent.key)
        await api.hand_in(json.dumps(unsigned).encode())
        assert [each.kind for each in (await api.agent()).mandates] == ["delegation"]
        unsigned["signatures"]["padding"] = [{}] * 5000
        assert await status_of(api.hand_in(json.dumps(unsigned).encode())) == 400


async def test_the_quota_is_for_bundles_that_can_still_be_used(world):
    world.configure(api={"bundles_per_caller": 2})
    agent, shop = await world.agent(), await world.shop()
    first, second, third = (agent.mandate(shop, 1) for _ in range(3))
    async with world.serving():
        api = await world.client(agent.key)
        for mandate in agent.mandate(shop, 1, -HOUR), first:
            await api.hand_in(mandate.bundle())
        await world.recorded(await agent.pay(shop, 1))  # The store learns the time.
        for mandate in second, second:
            await api.hand_in(mandate.bundle())
        assert await status_of(api.hand_in(third.bundle())) == 409
        await (await world.client(agent.owner)).hand_in(agent.delegation.to_bundle())
        await world.recorded(await (await api.wallet(world.ledger)).pay(shop.party, 1, first))
        await api.hand_in(third.bundle())


@pytest.mark.parametrize("subject", ["agent", "delegation", "intent"])
async def test_a_controller_revokes(world, subject):
    agent, shop = await world.agent(), await world.shop()
    named = agent.key.did if subject == "agent" else getattr(agent, subject).body.root.hex()
    async with world.serving():
        assert await agent.buy(shop, 1) == "settled"
        await (await world.client(agent.owner)).revoke([named])
        assert await agent.buy(shop, 1) == "revoked"


async def test_nobody_else_revokes(world, http):
    agent, other, shop = await world.agent(), await world.agent(), await world.shop()
    root = agent.delegation.body.root.hex()
    async with world.serving():
        theirs = await world.client(other.owner)
        assert await status_of(theirs.revoke([agent.key.did])) == 403
        assert await status_of((await world.client(other.key)).revoke([root])) == 403
        assert await theirs.revoke([root]) == [root]  # It is unseen, and counts for its own agents.
        await (await world.client(agent.owner)).hand_in(agent.delegation.to_bundle())
        assert [await status_of(theirs.revoke([each])) for each in (root, agent.owner.did)] == [
            403,
            403,
        ]
        signature = agent.owner.sign(revocation_digest(agent.owner.did, ["ab" * 32])).hex()
        altered = {"signer": agent.owner.did, "subjects": [root], "signature": signature}
        assert (await http.post("/v1/revocations", json=altered)).status_code == 403
        assert await agent.buy(shop, 1) == "settled"
        assert (await (await world.client(agent.key)).agent()).status == "active"


async def test_revoking_another_spelling_revokes_the_enrolled_one(world):
    key = Key.generate(world.host.did("agent"))
    world.host.routes["/agent/did.json"] = did_document(key.did, key.public_key)
    agent, shop = await world.agent(key=key), await world.shop()
    async with world.serving():
        await (await world.client(agent.owner)).revoke([key.did.replace("localhost", "LocalHost")])
        assert await agent.buy(shop, 1) == "revoked"


async def test_a_full_quota_of_revocations_never_protects_an_agent(world):
    world.configure(api={"revocations_per_signer": 1})
    agent = await world.agent()
    async with world.serving():
        owner = await world.client(agent.owner)
        await owner.revoke(["01" * 32])
        assert await status_of(owner.revoke(["02" * 32])) == 409
        await owner.revoke([agent.key.did])
        assert (await owner.agent(agent.key.did)).status == "revoked"


@pytest.mark.parametrize(("keep_earlier", "expected"), [(False, "revoked"), (True, "settled")])
async def test_a_new_delegation_revokes_those_before_it(world, keep_earlier, expected):
    agent, shop = await world.agent(), await world.shop()
    narrower = sign(agent.owner, replace(agent.delegation.body, max_daily_spend=5))
    async with world.serving():
        assert await agent.buy(shop, 1) == "settled"  # It was hosted, and never handed in.
        for _ in range(2):
            await (await world.client(agent.owner)).delegate(narrower, keep_earlier=keep_earlier)
        assert await agent.buy(shop, 1) == expected
        assert await replace(agent, delegation=narrower).buy(shop, 1) == "settled"


async def test_nothing_is_sent_after_a_revocation_is_acknowledged(world, monkeypatch):
    """The daemon stalls between its last check and its send, while the controller revokes."""
    for module in "certifier.check", "operations.revoke":
        monkeypatch.setattr(f"validator.{module}.SEND_WITHIN_SECONDS", 0.3)
    agent, shop, stalled, acknowledged = (
        await world.agent(),
        await world.shop(),
        asyncio.Event(),
        asyncio.Event(),
    )
    async with world.serving() as runtime:
        read = runtime.store.read

        async def stalling(work):
            if (result := await read(work)) == [True]:  # The check before sending has passed.
                stalled.set()
                await acknowledged.wait()
            return result

        runtime.store.read = stalling
        payment = await agent.pay(shop, 1)
        await stalled.wait()
        await (await world.client(agent.owner)).revoke([agent.key.did])
        acknowledged.set()
        assert await payment.outcome() is PaymentState.REJECTED


async def test_the_operators_routes(world, http):
    agent, shop = await world.agent(), await world.shop()
    subjects = {"subjects": [agent.key.did]}

    async def post(route, body=subjects):
        return (await http.post(f"/v1/operator/{route}", json=body, headers=OPERATOR)).status_code

    async with world.serving():
        assert await post("enrolments", {"did": shop.key.did, "party": shop.party}) == 200
        listed = (await http.get("/v1/operator/enrolments", headers=OPERATOR)).json()
        assert {(e["party"], e["governed"]) for e in listed} == {
            (agent.party, True),
            (shop.party, False),
        }
        for route, status, verdict in (
            ("suspend", 200, "revoked"),
            ("resume", 200, "settled"),
            ("revoke", 200, "revoked"),
            ("suspend", 200, "revoked"),
            ("resume", 422, "revoked"),
        ):
            assert (await post(route), await agent.buy(shop, 1)) == (status, verdict)


@pytest.mark.parametrize("has_token", [True, False])
async def test_every_route_in_the_openapi_document_is_public_on_purpose_or_guarded(
    world, http, has_token
):
    if not has_token:
        del world._tables["api"]["operator_token"]
        world.configure()
    async with world.serving():
        for path, methods in (await http.get("/openapi.json")).json()["paths"].items():
            for method, operation in methods.items():
                is_public = path in (
                    "/v1/registry",
                    "/v1/revocations",
                    "/v1/onboarding",
                ) or path.startswith("/registry/")
                assert ("security" in operation) != is_public, path
                for header in (
                    "Bearer wrong",
                    "Bearer ",
                    "Bearer é".encode(),
                    OPERATOR["Authorization"][:-1],
                ):
                    answer = await http.request(
                        method, path, headers={"Authorization": header.strip()}
                    )
                    assert (answer.status_code == 401) != is_public, path


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b" " * 300_000, 413, "at most 262144 bytes"),
        (b"[" * 100_000, 400, "nested more than 32"),
        (b'{"signer": ' + b"9" * 100_000 + b"}", 400, ""),
        (b'{"signer": "a", "signer": "b"}', 400, "repeated"),
        (b'{"signer": "did:key:\\ud800"}', 400, "signer"),
        (b"\xff", 400, "not valid utf-8"),
    ],
    ids=range(6),
)
async def test_a_bad_body_gets_a_short_answer(world, http, body, status, cause):
    async with world.serving():
        answer = await http.post(
            "/v1/revocations", content=body, headers={"Content-Type": "application/json"}
        )
    assert answer.status_code == status
    assert cause in answer.json()["error"]
    assert len(answer.content) < 300


@pytest.mark.parametrize(
    "sent",
    [b"", b"GET /v1/reg", b"POST /v1/dry-run HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{"],
)
async def test_a_request_that_never_ends_is_dropped(world, monkeypatch, sent):
    for module in guard, listening:
        monkeypatch.setattr(module, "READ_SECONDS", 0.2)
    async with world.serving():
        reader, writer = await asyncio.open_connection(*world.settings.api.address.split(":"))
        writer.write(sent)
        assert (await reader.read())[:12] in (b"", b"HTTP/1.1 408")
        writer.close()


async def test_a_flood_is_limited_and_cannot_keep_a_controller_from_revoking(world, http):
    world.configure(api={"requests_per_second": 0.01})
    agent = await world.agent()
    async with world.serving():
        assert [(await http.get("/v1/registry")).status_code for _ in range(3)] == [200, 429, 429]
        assert await (await world.client(agent.owner)).revoke([agent.key.did]) == []


async def test_it_serves_tls(world):
    authority, folder = trustme.CA(), world.folder
    authority.cert_pem.write_to_path(folder / "api-ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        folder / "api.pem"
    )
    world.configure(api={"cert_file": "api.pem", "key_file": "api.pem"})
    agent, url = await world.agent(), world.url.replace("http", "https")
    async with (
        world.serving(),
        ValidatorClient(url, agent.key, ca_file=folder / "api-ca.pem") as api,
    ):
        assert (await api.agent()).enrolment.party == agent.party


async def test_an_address_in_use_gets_one_line(world):
    async with world.serving():
        world.replace_store()
        result = await as_process("run", "--config", world.config)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "api.address: cannot listen" in result.stderr
