"""Giving agents external parties, and what their controllers can do with them."""

import asyncio
from datetime import timedelta

import httpx
import pytest

from tests.support.command import canton_mandate
from tests.support.world import OPERATOR_TOKEN, eventually
from validator.api import EnrolmentRequest
from validator.ledger import LedgerError
from validator.mandates import party_hint
from validator.operations.onboarding import onboard
from validator.runtime import Runtime
from validator.signing.topology import Signing, party_of
from validator.wallet import Key, Mandate, WalletError, load_key, make_delegation, save_key, sign


@pytest.fixture
def keys(tmp_path):
    made = {name: Key.generate() for name in ("owner", "agent", "new")}
    for name, key in made.items():
        save_key(key, tmp_path / f"{name}.key")
    return made


async def test_each_holder_can_sign_through_the_api(coins, keys, tmp_path):
    agent, owner = keys["agent"].did, keys["owner"].did

    def join(name):
        return canton_mandate(
            "join", agent, "--key", tmp_path / f"{name}.key", "--validator", coins.url, "--yes"
        )

    async with coins.serving(), httpx.AsyncClient(base_url=coins.url) as http:
        proposed = await http.post(
            "/v1/operator/enrolments",
            json={"did": agent, "controller": owner},
            headers={"Authorization": f"Bearer {OPERATOR_TOKEN}"},
        )
        assert proposed.json()["signing"] == "joint"
        forged = {
            "recovery_key": keys["new"].public_key.hex(),
            "signatures": {"controller": "00" * 64},
        }
        assert (
            await http.post("/v1/onboarding", params={"did": agent}, json=forged)
        ).status_code == 422
        assert "the controller signs first" in (await join("agent")).stderr
        assert "does not have" in (await join("new")).stderr
        first, last = await join("owner"), await join("agent")
        assert (first.exit_code, last.exit_code) == (3, 0), first.stderr + last.stderr
        assert load_key(tmp_path / "recovery.key").did in last.stdout and "Any two" in last.stdout
        assert await (await (await coins.client(keys["agent"])).wallet()).balance() == 0


async def test_what_would_leave_an_agent_unlimited_is_refused(coins, keys, tmp_path):
    agent, owner = keys["agent"].did, keys["owner"].did
    both = "--key", tmp_path / "owner.key", "--key", tmp_path / "agent.key"

    async def refusal(*arguments):
        result = await canton_mandate("enroll", *arguments, "--config", coins.config)
        return result.stderr if result.exit_code else None

    assert "limit nothing" in await refusal(
        agent, "--controller", owner, "--signing", "agent", *both
    )
    assert "needs a controller" in await refusal(agent, "--signing", "joint")
    ordinary = await coins.ledger.allocate_party(party_hint(agent))
    assert "namespace of its controller" in await refusal(
        agent, "--controller", owner, "--party", ordinary
    )
    assert await refusal(agent, "--controller", owner, *both) is None
    assert await refusal(agent, "--controller", owner, *both) is None
    assert "cannot change" in await refusal(agent, "--controller", keys["new"].did, "--update")
    assert "how that party signs" in await refusal(agent, "--signing", "certifier")
    assert await refusal(keys["new"].did) is None
    assert "ordinary party" in await refusal(keys["new"].did, "--controller", owner, "--update")
    doctor = await canton_mandate("doctor", "--config", coins.config)
    assert doctor.exit_code == 0 and "serves Amulet's admin" in doctor.stdout
    assert ("must exceed" if coins.simulator else "signs with the public key") in doctor.stdout


async def test_a_party_is_bound_only_in_its_own_form_and_with_its_history(coins):
    coins.configure(instruments=[coins.instrument(max_seconds=10)])
    agent, shop = await coins.agent(), await coins.person()
    async with coins.serving():
        assert await (await agent.connect()).buy(shop, 20) == "settled"
    coins.replace_store()
    bind = (
        "enroll",
        agent.key.did,
        "--controller",
        agent.owner.did,
        "--party",
        agent.party,
        "--config",
        coins.config,
    )
    assert "other keys" in (await canton_mandate(*bind, "--signing", "certifier")).stderr
    assert (await canton_mandate(*bind)).exit_code == 0
    async with coins.serving():
        await eventually(lambda: agent.spending() == (0, 20))


async def test_rekeying_voids_the_old_key(coins, keys, tmp_path):
    agent, shop = await coins.agent(), await coins.person()
    save_key(agent.owner, tmp_path / "controller.key")
    files = "--key", tmp_path / "controller.key", "--new-key", tmp_path / "new.key"
    addresses = "--ledger", coins.coin.address, "--admin-address", coins.coin.admin_address
    result = await canton_mandate(
        "rekey", agent.key.did, "--replace", agent.recovery.did, *files, *addresses
    )
    assert result.exit_code == 0, result.stderr
    await asyncio.sleep(0 if coins.simulator else 2)
    [offer] = (await agent.direct().holdings.read())[1]
    with pytest.raises(LedgerError, match="FAILED_TO_EXECUTE"):
        await agent.direct(agent.owner, agent.recovery).answer_offer("accept", offer.contract_id)
    options = (
        "--to",
        shop.party,
        "--registry-url",
        coins.coin.registry_url,
        "--instrument",
        coins.coin.instrument.id,
    )
    result = await canton_mandate(
        "recover", agent.key.did, *files[:2], "--key", files[3], *options, *addresses[:2]
    )
    assert result.exit_code == 0 and await coins.has(shop, 100), result.stderr


async def test_a_custodial_party_is_restored_and_recovered_but_not_rekeyed_by_its_controller(
    coins, keys, tmp_path
):
    agent, owner, shop = keys["agent"].did, keys["owner"].did, await coins.person()
    config, key = ("--config", coins.config), ("--key", tmp_path / "owner.key")
    enroll = "enroll", agent, *config, "--signing", "custodial", "--controller"
    proposed = await canton_mandate(*enroll, owner)
    assert proposed.exit_code == 3 and "cannot replace any key" in proposed.stderr
    async with coins.serving():
        joined = await canton_mandate("join", agent, *key, "--validator", coins.url, "--yes")
    assert joined.exit_code == 0 and "cannot replace any key" in joined.stdout
    party, signer = joined.stdout.split()[-1], load_key(coins.folder / "signer.key")
    assert party == party_of(agent, signer.public_key)
    await coins.top_up(party, 7)

    (tmp_path / "export.json").write_text((await canton_mandate("export", *config)).stdout)
    coins.replace_store()
    imported = await canton_mandate("import", tmp_path / "export.json", *config)
    with coins.store.transaction() as tx:
        assert tx.external_parties.get(party).signing == "custodial", imported.stderr
    coins.replace_store()
    bind = "--party", party
    assert "other keys" in (await canton_mandate(*enroll, keys["new"].did, *bind)).stderr
    other = await canton_mandate(*enroll, owner, *bind, "--signing", "certifier")
    assert "namespace of its controller" in other.stderr
    assert (await canton_mandate(*enroll, owner, *bind)).stdout.split() == [party]

    ledger = "--ledger", coins.coin.address
    rekey = "rekey", agent, *ledger, "--admin-address", coins.coin.admin_address
    rekey += "--new-key", tmp_path / "new.key", "--replace"
    refused = await canton_mandate(*rekey, signer.did, *key)
    assert refused.exit_code and "only the validator's key" in refused.stderr
    token = "--registry-url", coins.coin.registry_url, "--instrument", coins.coin.instrument.id
    recover = "recover", agent, *key, "--to", shop.party, *ledger, *token
    assert "as --party" in (await canton_mandate(*recover)).stderr
    assert "is not a party of" in (await canton_mandate(*recover, "--party", shop.party)).stderr
    result = await canton_mandate(*recover, *bind)
    assert result.exit_code == 0 and await coins.has(shop, 7), result.stderr
    validators = "--key", coins.folder / "signer.key"
    assert "cannot be replaced" in (await canton_mandate(*rekey, signer.did, *validators)).stderr
    assert (await canton_mandate(*rekey, owner, *validators)).exit_code == 0


async def test_with_agent_signing_a_gated_token_needs_no_ledger_connection(simulated, keys):
    world, agent, owner = simulated, keys["agent"], keys["owner"]
    async with Runtime.open(world.settings) as runtime:
        request = EnrolmentRequest(did=agent.did, controller=owner.did)
        party = (await onboard(runtime, request, Signing.AGENT, [owner, agent])).party
    await world.fund(party, ["100"])
    limits = {"max_per_transaction": 2000, "max_daily_spend": 2500}
    mandate = Mandate(
        agent.did,
        sign(
            owner,
            make_delegation(controller=owner.did, agent=agent.did, chain="canton:test", **limits),
        ),
    )
    shop, slow = await world.shop(), await world.shop(preapproved=False)
    async with world.serving():
        wallet = await (await world.client(agent)).wallet()
        assert await (await wallet.pay(shop.party, 2000, mandate)).verdict() == "settled"
        assert (await wallet.pay(shop.party, 2000, mandate)).reason_code == "daily_limit_exceeded"
        offer = await wallet.pay(slow.party, 500, mandate)
        assert await offer.verdict() == "certified"
        await wallet.withdraw(offer.contract_id)
        assert await offer.outcome() == "returned" and await wallet.balance() == 8000

        assert await (await wallet.pay(slow.party, 500, mandate)).verdict() == "certified"
        world.simulator.network.unvetted = {slow.party}
        world.simulator.advance(timedelta(days=2))
        wallet.now = world.now

        async def has_it_back():
            return await wallet.balance() == 8000

        await eventually(has_it_back)
        with world.store.transaction() as tx:  # So that only the expired lock can pay.
            free = (id for id, amount in tx.funds.spendable(party).items() if amount > 10**11)
            for id in list(free):
                tx.funds.remove_holding(id)
        assert await (await wallet.pay(shop.party, 500, mandate)).verdict() == "settled"


async def test_a_holder_does_not_sign_for_a_strangers_key_in_anothers_role(coins, keys):
    request = EnrolmentRequest(did=keys["agent"].did, controller=keys["owner"].did)
    async with coins.serving() as runtime:
        proposal = await onboard(runtime, request, Signing.JOINT)
        proposal.keys["agent"] = keys["new"].public_key.hex()
        own = {"controller": keys["owner"], "recovery": Key.generate()}
        with pytest.raises(WalletError, match="another key than the agent's"):
            await (await coins.client(keys["owner"])).sign_onboarding(proposal, own)


async def test_a_party_whose_history_is_pruned_is_not_bound(coins):
    agent = await coins.agent()
    coins.replace_store()
    coins.simulator.prune()
    terms = "--controller", agent.owner.did, "--party", agent.party, "--config", coins.config
    assert "cannot be replayed" in (await canton_mandate("enroll", agent.key.did, *terms)).stderr
