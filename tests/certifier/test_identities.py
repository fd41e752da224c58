"""Real identities, end to end: TLS and JSON-RPC servers, the daemon, and a ledger."""

import asyncio
import uuid
from dataclasses import replace

import pytest

from resolvers import Document, ipfs
from tests.support.tenzro import ROUTE, Node
from tests.support.world import eventually
from validator.mandates.dids import canonical_did
from validator.operations.hand_in import hand_in
from validator.wallet import Key, Mandate, PaymentState, did_document, sign


@pytest.fixture
def node(world):
    node = Node(world.host)
    world.configure(
        registry={"did_methods": ["key", "web", "tenzro", "pdis"]},
        resolvers={"tenzro_node": node.settings},
    )
    return node


def identity(world, node, did, controller=None):
    if did == "did:key":
        return Key.generate()
    key = Key.generate(did)
    if did.startswith("did:web:"):
        path = "/".join(did.split(":")[3:]) or ".well-known"
        world.host.routes[f"/{path}/did.json"] = did_document(did, key.public_key)
    else:
        node.register(canonical_did(did), key.public_key, controller and canonical_did(controller))
    return key


@pytest.mark.parametrize(
    ("principal", "controller"),
    [
        ("did:tenzro:human:{a}", None),
        ("did:tenzro:machine:{c}:{a}", "did:tenzro:human:{c}"),
        ("did:tenzro:machine:{a}", None),
        ("did:pdis:guardian:{a}", None),
        ("did:pdis:agent:{c}:{a}", "did:pdis:guardian:{c}"),
        ("{web}:bob", "{web}"),
        ("did:key", "did:key"),
    ],
)
async def test_each_of_the_seven_did_forms_pays(world, node, principal, controller):
    names = {"a": uuid.uuid4(), "c": uuid.uuid4(), "web": world.host.did()}
    owner = controller and identity(world, node, controller.format(**names))
    key, shop = (
        identity(world, node, principal.format(**names), owner and owner.did),
        await world.shop(),
    )
    if owner:
        agent = await world.agent(key=key, owner=owner)
    else:
        model, party = (
            await world.agent(funds=[]),
            (await world.enroll(key.did, requires=["cart"])).party,
        )
        await world.token.mint(party, "100")
        intent = sign(key, replace(model.intent.body, principal_did=key.did))
        agent = replace(model, key=key, wallet=world.wallet(party), delegation=None, intent=intent)
    async with world.certifier():
        assert await agent.buy(shop, 1999) == "settled"
    assert await shop.wallet.balance() == 1999


async def tenzro_agent(world, node, **options):
    owner = identity(world, node, f"did:tenzro:human:{uuid.uuid4()}")
    key = identity(world, node, f"did:tenzro:machine:{uuid.uuid4()}", owner.did)
    return await world.agent(key=key, owner=owner, **options)


async def test_an_outage_decides_nothing_and_the_waiting_go_through_when_it_ends(world, node):
    agent, other, shop = (
        await tenzro_agent(world, node, funds=["1"] * 3),
        await world.agent(),
        await world.shop(),
    )
    world.host.routes[ROUTE] = lambda request: request.answer(503, connection="close")
    async with world.certifier():
        waiting = [await agent.pay(shop, 100) for _ in range(3)]
        assert await other.buy(shop, 1) == "settled"
        asked = world.host.requests.count(ROUTE)
        await eventually(lambda: world.host.requests.count(ROUTE) > asked + 2)
        assert [(k.certification, k.rejection) for k in map(world.instruction, waiting)] == [
            (None, None)
        ] * 3
        world.host.routes[ROUTE] = node.answer
        assert await asyncio.gather(*(p.verdict() for p in waiting)) == [PaymentState.SETTLED] * 3


async def test_a_suspension_at_the_node_counts_once_the_cache_has_aged(world, node):
    world.configure(resolvers={"cache_seconds": 0.2})
    agent, shop = await tenzro_agent(world, node), await world.shop()
    async with world.certifier():
        assert await agent.buy(shop, 1) == "settled"
        node.statuses[agent.owner.did] = "suspended"
        await asyncio.sleep(0.2)
        assert await agent.buy(shop, 1) == "revoked"
        node.statuses[agent.owner.did] = "active"
        assert await agent.buy(shop, 1) == "settled"


async def test_a_bundle_comes_through_an_ipfs_gateway(world):
    gateway = {"url": world.host.url(""), "ca_file": str(world.host.ca_file)}
    world.configure(resolvers={"hosts": [], "ipfs_gateways": [gateway]})
    agent, shop = await world.agent(), await world.shop()
    mandate = agent.mandate(shop, 1)
    uri = ipfs.uri_of(mandate.bundle())
    world.host.routes[f"/ipfs/{uri[7:]}"] = mandate.bundle()
    async with world.certifier():
        payment = await agent.wallet.pay(shop.party, 1, meta=mandate.meta(uri))
        assert await payment.verdict() is PaymentState.SETTLED


async def pay_without_uri(agent, shop):
    meta = Mandate(agent.key.did, agent.delegation).meta(None)
    payment = await agent.wallet.pay(shop.party, 1, meta=meta)
    state = await payment.verdict()
    return payment.reason_code or state


async def test_a_delegation_without_a_uri_is_found_among_those_handed_in(world):
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier() as runtime:
        assert await pay_without_uri(agent, shop) == "body_missing"
        await hand_in(runtime, agent.owner.did, agent.delegation.to_bundle())
        assert await pay_without_uri(agent, shop) == "settled"


async def test_or_at_the_documents_service_for_as_long_as_it_is_there(world, node):
    key, host = identity(world, node, world.host.did("agent")), world.host
    agent, shop = await world.agent(key=key), await world.shop()
    uris = host.url("/gone"), host.url("/delegation")
    document = Document(did=key.did, signing_keys=(key.public_key,), delegation_uris=uris)
    async with world.certifier():
        assert await pay_without_uri(agent, shop) == "body_missing"
        host.routes["/agent/did.json"] = document.to_json()
        host.routes["/delegation"] = agent.delegation.to_bundle()
        assert await pay_without_uri(agent, shop) == "settled"
        del host.routes["/delegation"]
        assert await pay_without_uri(agent, shop) == "body_missing"


async def test_the_limit_for_an_issuers_key_spans_its_agents(world):
    platform = Key.generate()
    limit = {"amount": "150", "period_seconds": 3600}
    world.configure(registry={"trusted_issuers": [platform.did], "issuer_key_limit": limit})
    first, second, shop = await world.agent(), await world.agent(), await world.shop()
    async with world.certifier():
        for agent, expected in (first, None), (second, "issuer_key_limit_exceeded"):
            mandate = agent.mandate(shop, 100)
            mandate = replace(mandate, cart=sign(platform, mandate.cart.body))
            await (payment := await agent.wallet.pay(shop.party, 100, mandate)).verdict()
            assert payment.reason_code == expected
