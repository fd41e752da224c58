"""A revocation reaches every live payment, whatever is purged and whoever controls the agent."""

import json
from dataclasses import replace

import pytest

from tests.support.command import canton_mandate
from tests.support.stores import on_both
from tests.support.world import CHAIN, HOUR
from validator.operations.backups import Export, export_records, import_records
from validator.wallet import (
    Key,
    Mandate,
    ValidatorError,
    issue_grant,
    make_delegation,
    save_key,
    sign,
)


def grant_to(agent, shop):
    return issue_grant(
        agent.owner,
        delegatee=agent.key.did,
        cap_per_tx=100,
        cap_per_period=9000,
        period=HOUR,
        merchants=[shop.party],
        currencies=["USDX"],
        expires_at=agent.world.now() + 99 * HOUR,
        max_chain_length=2,
    )


async def test_a_payment_whose_grant_has_given_its_place_back_is_still_revoked(simulated):
    simulated.configure(api={"grants_per_caller": 2})
    agent, shop = await simulated.agent(), await simulated.shop(preapproved=False)
    standing = Mandate(agent.key.did, agent.delegation, grant=grant_to(agent, shop))
    async with simulated.serving():
        api = await simulated.client(agent.key)
        payments = []
        for _ in range(3):
            once = await api.prepare(standing, shop.party, 1, simulated.now() + HOUR)
            payments.append(await agent.wallet.pay(shop.party, 1, once, expires_in=9 * HOUR))
            assert await payments[-1].verdict() == "certified"
            simulated.simulator.advance(2 * HOUR)
        await (await simulated.client(agent.owner)).revoke_grant(standing.grant)
        for each in payments:
            assert (await each.outcome(), each.reason_code) == ("rejected", "grant_revoked")


async def test_what_is_spent_rejected_or_revoked_gives_its_place_back(world):
    world.configure(api={"grants_per_caller": 2, "bundles_per_caller": 1})
    agent, shop = await world.agent(), await world.shop()
    async with world.serving():
        api, owner = await world.client(agent.key), await world.client(agent.owner)
        wallet, until = await api.wallet(world.ledger), world.now() + HOUR
        standing = Mandate(
            agent.key.did, agent.delegation, agent.intent, grant=grant_to(agent, shop)
        )
        for amount, state in [(1, "settled"), (101, "rejected")] * 2:
            once = await api.prepare(standing, shop.key.did, amount, until)
            assert await (await wallet.pay(shop.party, amount, once)).verdict() == state

        await api.hand_in((await api.prepare(standing, shop.key.did, 1, until)).bundle())
        for blocked in (
            api.prepare(standing, shop.party, 1, until),
            api.hand_in(agent.intent.to_bundle()),
        ):
            with pytest.raises(ValidatorError, match="still usable"):
                await blocked
        await owner.revoke([standing.grant.leaf.hash, agent.intent.body.root.hex()])
        renewed = Mandate(agent.key.did, agent.delegation, grant=grant_to(agent, shop))
        once = await api.prepare(renewed, shop.party, 1, until)
        assert await (await wallet.pay(shop.party, 1, once)).verdict() == "settled"


@pytest.mark.parametrize("subject", ["intent", "issuer"])
async def test_a_former_controllers_revocations_stay_for_its_agent_alone(world, subject):
    issuer, successor = Key.generate(), Key.generate()
    world.configure(registry={"trusted_issuers": [issuer.did]})
    agent, other, shop = await world.agent(), await world.agent(), await world.shop()
    agent, other = (replace(each, intent=sign(issuer, each.intent.body)) for each in (agent, other))
    limits = {"chain": CHAIN, "max_per_transaction": 9, "max_daily_spend": 9}
    delegation = make_delegation(controller=successor.did, agent=agent.key.did, **limits)
    async with world.serving():
        named = issuer.did if subject == "issuer" else agent.intent.body.root.hex()
        await (await world.client(agent.owner)).revoke([named])
        await world.enroll(agent.key.did, controller=successor.did, update=True)
        agent.delegation = sign(successor, delegation)
        assert (await agent.buy(shop, 1), await other.buy(shop, 1)) == ("revoked", "settled")
    exported = await world.store.run(export_records)
    world.reproduce_verdicts()
    world.replace_store()
    await world.store.run(
        lambda tx: import_records(tx, Export(**json.loads(exported)), update=False)
    )
    assert await world.store.run(export_records) == exported
    assert agent.key.did in [each.get("agent") for each in json.loads(exported)["revocations"]]


async def test_revoked_is_said_only_when_it_stops_something(world):
    agent = await world.agent()
    save_key(agent.owner, key := world.folder / "owner.key")
    as_operator, as_owner = ["--config", world.config], ["--key", key, "--validator", world.url]
    cut = agent.key.did[:-2]
    async with world.serving():
        for who in as_operator, as_owner:
            said = (await canton_mandate("revoke", cut, *who)).output
            assert "no payment is stopped" in said.splitlines()[0] and "Revoked" not in said
    assert len(await world.store.run(lambda tx: tx.revocations.among([cut]))) == 2
    world.configure(mode="shadow")
    async with world.serving():
        for who in as_operator, as_owner:
            said = (await canton_mandate("revoke", agent.key.did, *who)).output
            assert "shadow mode" in said.splitlines()[0] and "Revoked" not in said
    world.configure(mode="enforce")
    assert "Revoked" in (await canton_mandate("revoke", agent.key.did, *as_operator)).stdout


@on_both
@pytest.mark.parametrize("command", ["revoke", "suspend", "resume"])
async def test_a_store_that_does_not_exist_is_not_made(world, command):
    url = world.databases.new_database()
    for _ in range(2):
        elsewhere = {"CANTON_MANDATE_STORE__URL": url}
        result = await canton_mandate(
            command, "did:key:z6", "--config", world.config, env=elsewhere
        )
        assert (result.exit_code, "there is no store" in result.stderr) == (2, True)


async def test_replacing_the_requirements_says_what_it_removed_and_adding_keeps_them(world):
    agent = await world.agent()

    async def update(*options):
        arguments = "enroll", agent.key.did, "--update", "--config", world.config, *options
        said = (await canton_mandate(*arguments)).stderr
        return said, await world.store.run(lambda tx: tx.enrolments.of_party(agent.party).requires)

    await update("--require", "approved_cart")
    assert await update("--add-require", "grant") == ("", {"approved_cart", "grant"})
    said, requires = await update("--require", "grant")
    assert ("no longer required to have: approved_cart" in said, requires) == (True, {"grant"})
