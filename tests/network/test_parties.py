"""Parties on a participant that has several synchronizers, or that checks its users' rights."""

import secrets

import pytest

from tests.support.command import canton_mandate
from tests.support.credentials import ADMINISTRATOR
from validator.ledger import Ledger, LedgerError, LedgerSettings
from validator.ledger.clock import ping
from validator.ledger.external import ExternalParties
from validator.mandates import party_hint
from validator.signing.topology import Topology, party_of
from validator.wallet import Key


async def enroll(world, did, *options):
    environment = world.environment(ADMINISTRATOR)
    arguments = "enroll", did, "--controller", Key.generate().did, "--config", world.config
    return await canton_mandate(*arguments, *options, env=environment)


async def can_act(world, user, party):
    async with Ledger(LedgerSettings(**world.connection(user))) as ledger:
        try:
            return bool(await ping(ledger, party))
        except LedgerError as error:
            assert error.code.name == "PERMISSION_DENIED"
            return False


async def test_an_enrolled_party_has_a_user_of_its_own_and_not_the_validators(world):
    if not world.credentials:
        pytest.skip("the participant checks no rights")
    did, named = Key.generate().did, f"agent-{secrets.token_hex(4)}"
    party = (await enroll(world, did)).stdout.strip()
    assert await can_act(world, party_hint(did), party)
    assert not await can_act(world, world.user, party)

    again = await canton_mandate(
        *("enroll", did, "--ledger-user", named, "--config", world.config),
        env=world.environment(ADMINISTRATOR),
    )
    assert (again.stdout.strip(), await can_act(world, named, party)) == (party, True)
    other = (await enroll(world, Key.generate().did, "--ledger-user", named)).stdout.strip()
    assert await can_act(world, named, other)


async def test_with_several_synchronizers_a_party_is_hosted_where_its_token_is(world):
    ledger = world.ledger.administrator or world.ledger
    if world.simulator:
        world.simulator.add_synchronizer()
    if len(connected := sorted(await ledger.synchronizers(""))) < 2:
        pytest.skip("the participant has one synchronizer")
    everywhere = await ledger.allocate_party(hint := f"shop-{secrets.token_hex(4)}")
    assert everywhere == await ledger.allocate_party(hint)
    assert sorted(await ledger.synchronizers(everywhere)) == connected

    agent, shop = await world.agent(), await world.shop()
    hosts = [sorted(await ledger.synchronizers(each)) for each in (agent.party, world.admin)]
    assert hosts[0] == hosts[1]
    async with world.certifier():
        assert await agent.buy(shop, 1) == "settled"

    world.configure(ledger={"synchronizer": connected[0]})
    party = (await world.enroll(Key.generate().did)).party
    assert await ledger.synchronizers(party) == connected[:1]


async def external_party(ledger):
    agent, owner = Key.generate(), Key.generate()
    keys = frozenset([agent.public_key, owner.public_key])
    party = party_of(agent.did, owner.public_key)
    topology = Topology(
        party=party, participant=await ledger.participant_id(), keys=keys, threshold=1
    )
    signatures = {key.public_key: key.sign(topology.hash) for key in (agent, owner)}
    synchronizer = (await ledger.synchronizers(""))[0]
    await ExternalParties(ledger, synchronizer).allocate(topology.transaction, signatures)
    return party


async def test_doctor_finds_an_admin_that_the_participant_cannot_submit_for(world):
    admins = [await external_party(world.ledger.administrator or world.ledger)]
    if world.simulator:
        world.simulator.network.confirm_only.add(world.admin)
        admins.append(world.admin)
    for admin in admins:
        await world.ledger.adopt(admin, world.user)
        world.configure(
            instruments=[{"admin": admin, "id": "USDX"}],
            external_parties={"time_party": world.admin},
        )
        said = await canton_mandate("doctor", "--config", world.config)
        assert said.exit_code == 1
        assert f"the participant cannot submit for {admin}" in said.stdout
