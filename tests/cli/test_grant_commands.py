"""Issuing and listing grants, and names in the operator's and the owner's commands."""

import json
import shlex
from datetime import timedelta

import pytest

from tests.support.command import canton_mandate
from tests.support.credentials import ADMINISTRATOR
from tests.support.stores import on_both
from validator import home_folder
from validator.cli import grant_list
from validator.wallet import GrantChain, Key, issue_grant, save_key
from validator.wallet.grants import for_one_payment

ISSUE = "grant issue --key owner.key --per-payment 2 --per-period 10 -y "


@pytest.fixture
async def scene(world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    agent, shop = await world.agent(), await world.shop()
    world.configure(registry={"merchants": {"shop": shop.party}})
    save_key(agent.key, tmp_path / "agent.key")
    save_key(agent.owner, tmp_path / "owner.key")
    environment = {
        "CANTON_MANDATE_VALIDATOR": world.url,
        "CANTON_MANDATE_CONFIG": str(world.config),
    }
    environment |= world.environment(ADMINISTRATOR)
    async with world.serving():
        yield agent, shop, lambda line: canton_mandate(*shlex.split(line), env=environment)


@on_both
async def test_a_list_has_what_was_given_and_is_held(world, scene, tmp_path, monkeypatch):
    monkeypatch.setattr(grant_list, "MAX_GRANTS_LISTED", 1)
    (agent, shop, cli), stranger = scene, await world.agent()
    assert "hold none" in (await cli("grant list --key agent.key")).stdout
    issue = f"{ISSUE} --agent {agent.key.did} --merchant shop"
    once = await cli(f"{issue} --for 1d --out once.json")
    assert "warning: this grant pays only once" in once.stderr and "--depth 2" in once.stderr
    assert "once" not in (await cli(f"{issue} --for 2d --out many.json --depth 2")).stderr
    await cli("grant revoke once.json --key owner.key")

    many, end = GrantChain.parse((tmp_path / "many.json").read_bytes()), world.now() + timedelta(1)
    await (await world.client(agent.key)).register_grant(for_one_payment(agent.key, many, 1, end))
    terms = {"cap_per_tx": 1, "cap_per_period": 1, "merchants": [shop.party], "currencies": []}
    unasked = issue_grant(
        stranger.owner, delegatee=agent.key.did, period=timedelta(1), expires_at=end, **terms
    )
    await (await world.client(stranger.owner)).register_grant(unasked)

    for key in "owner.key", "agent.key":
        listed = json.loads((await cli(f"grant list --json --key {key}")).stdout)
        assert [(e["status"], e["remaining"]) for e in listed] == [
            ("active", "1000"),
            ("revoked", "0"),
        ]
    first = await cli("grant list --key owner.key --count 1")
    assert many.leaf.hash in first.stdout and "active, with 10.00 USDX left" in first.stdout
    assert "revoked" not in first.stdout and "Raise --count" in first.stderr

    with world.store.transaction() as tx:  # As the upgrade of an older store does.
        database, sql = world.store._database, "SELECT * FROM grant_listings ORDER BY hash"
        before = database.all(sql)
        database.execute("DELETE FROM grant_listings")
        tx.grants.note_all_listings()
        assert database.all(sql) == before and len(before) == 3


async def test_names_stand_for_dids_and_are_shown_beside_them(world, scene, tmp_path, monkeypatch):
    # No sandbox is starting here, and a name that is known must not wait for one.
    monkeypatch.setattr(home_folder, "find_soon", lambda: pytest.fail("it waits for `up`"))
    (agent, shop, cli), new, other = scene, Key.generate().did, Key.generate().did
    named = {"ada": agent.key.did, "boss": agent.owner.did, "new": new, "other": other}
    for name, did in (named | {"store": shop.key.did}).items():
        assert (await cli(f"name add {name} {did}")).exit_code == 0
    assert (await cli("enroll new --controller boss")).exit_code == 0
    (tmp_path / "a.csv").write_text("did,controller\nother,boss\n")
    assert (await cli("enroll --csv a.csv")).stdout.split()[1] == other
    for name in "new", "other":
        shown = (await cli(f"agents {name}")).stdout
        assert f"{name} ({named[name]})" in shown and f"boss ({agent.owner.did})" in shown

    await world.recorded(payment := await agent.pay(shop, 1))
    assert payment.id in (await cli("verdicts --agent ada")).stdout
    assert payment.id not in (await cli("verdicts --agent new")).stdout
    assert f"from     ada ({agent.key.did})" in (await cli(f"explain {payment.id}")).stdout

    issue = f"{ISSUE} --agent ada --for 1d --merchant"
    assert shop.party in (await cli(f"{issue} store --out a.json")).stdout
    await cli(f"name add shop {new}")
    clash = await cli(f"{issue} shop --out b.json")
    assert clash.exit_code == 2 and "and the operator's for" in clash.stderr
