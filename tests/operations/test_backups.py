"""Export, import and confirm."""

import json
import re

import pytest

from tests.support.command import canton_mandate
from tests.support.stores import on_both
from tests.support.world import eventually
from validator.mandates.meta import PREFIX
from validator.rules import Revocation
from validator.wallet import PaymentState


@pytest.fixture
def cli(world):
    return lambda *arguments: canton_mandate(*arguments, "--config", world.config)


@on_both
async def test_a_new_store_takes_the_records_and_waits_for_the_operators_word(world, cli):
    agent, banned, shop = await world.agent(daily=150), await world.agent(), await world.shop()
    async with world.certifier():
        assert await agent.buy(shop, 100) == "settled"
    await world.store.run(
        lambda tx: tx.revocations.add(Revocation(banned.key.did, banned.owner.did))
    )
    await cli("suspend", "ab" * 32)
    exported = (await cli("export")).stdout
    (path := world.folder / "records.json").write_text(exported, "utf-16", newline="\r\n")

    world.replace_store()
    for refused in await cli("export"), await cli("confirm"):
        assert refused.exit_code == 1 and "canton-mandate import" in refused.stderr
    assert "canton-mandate confirm" in (await cli("import", path)).stdout
    for command in "export", "doctor":
        assert re.search("(?s)on hold.*mandate import.*confirm", (await cli(command)).output)
    async with world.certifier():
        payment = await agent.pay(shop, 50)
        await eventually(lambda: world.instruction(payment))
        assert (agent.spending(), world.instruction(payment).certification) == ((0, 100), None)
        await cli("confirm")
        assert await payment.verdict() is PaymentState.SETTLED
        assert [await agent.buy(shop, 1), await banned.buy(shop, 1)] == [
            "daily_limit_exceeded",
            "revoked",
        ]
    assert "confirm" not in (await cli("import", path)).stdout
    assert (await cli("export")).stdout == exported


async def test_a_bad_export_is_named_and_nothing_of_it_is_imported(world, cli):
    agent, other = await world.agent(), await world.agent()
    before, path = (await cli("export")).stdout, world.folder / "records.json"
    revocation = {"subject": "ab" * 32, "signer": None, "permanent": True}
    admin = world.token.instrument.admin
    for change, cause in (
        ({"controller": other.owner.did}, "use --update"),
        ({"party": other.party}, "is not a party of"),
        ({"requires": ["everything"]}, "enrolments.0.requires"),
        ({"instrument": {"admin": admin, "id": "USDY"}}, "instrument 'USDY@"),
        ({"instrument": {"admin": admin, "id": ""}}, "instrument '@"),
        ({"instrument": {"admin": other.party, "id": "USDX"}}, "which is not among USDX@"),
        ({"instrument": {}}, "instrument.admin: missing"),
        ({"instrument": ""}, "enrolments.0.instrument"),
        ({"controler": None}, "did you mean controller"),
    ):
        enrolment = {"did": agent.key.did, "party": agent.party} | change
        path.write_text(
            json.dumps({"version": 1, "enrolments": [enrolment], "revocations": [revocation]})
        )
        assert cause in (await cli("import", path)).stderr
    path.write_text(before[:200])
    assert "records.json: not JSON" in (await cli("import", path)).stderr
    assert (await cli("export")).stdout == before


@on_both
async def test_a_restore_under_a_running_daemon_is_no_fresh_budget(world, databases, cli, caplog):
    agent, shop = await world.agent(daily=150), await world.shop()
    async with world.certifier():
        backup = databases.dump(world.settings.store.url)
        await world.recorded(await agent.pay(shop, 100))
        databases.restore(world.settings.store.url, backup)
        await eventually(lambda: "canton-mandate confirm" in caplog.text)
        assert "canton-mandate import" in caplog.text
        await cli("confirm")
        assert await agent.buy(shop, 51) == "daily_limit_exceeded"


async def test_the_operator_can_say_that_a_store_is_restored(world):
    world.configure(api={"enabled": False})
    async with world.process("--restored", is_forked=True):
        assert (
            await eventually(lambda: world.store.run(lambda tx: tx.position.hold)) == "unconfirmed"
        )


async def test_a_payment_whose_bundle_was_lost_with_the_store_waits_for_it(
    world, databases, cli, caplog
):
    agent, shop = await world.agent(), await world.shop()
    backup, mandate = databases.dump(world.settings.store.url), agent.mandate(shop, 1)
    async with world.serving():
        uri = await (await world.client(agent.key)).hand_in(mandate.bundle())
    payment = await agent.wallet.pay(shop.party, 1, mandate, meta={PREFIX + "mandate_uri": uri})
    databases.restore(world.settings.store.url, backup)
    await cli("confirm")
    async with world.serving():
        await eventually(lambda: "must be handed in again" in caplog.text)
        await (await world.client(agent.key)).hand_in(mandate.bundle())
        assert await payment.verdict() is PaymentState.SETTLED
