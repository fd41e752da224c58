"""An owner who is not the operator gives agents budgets, at the gate and in a token with none."""

import asyncio
import json
from dataclasses import replace

import pytest

from tests.support.command import canton_mandate
from tests.support.desk import LIMITS, desk_in
from tests.support.stores import on_both
from tests.support.world import eventually
from validator import home_folder
from validator.cli.acting import Acting
from validator.cli.mcp import _authority_of
from validator.cli.owners import as_owner
from validator.ledger import protos
from validator.mcp import Tools
from validator.operations import onboarding, revoke
from validator.owner import budgets, funds
from validator.owner.terms import Changes
from validator.runtime.errors import Refusal
from validator.wallet import Key, ValidatorClient, ValidatorError, WalletError


@pytest.fixture
async def desk(world, tmp_path, monkeypatch):
    for name, value in world.environment(world.wallet_user).items():
        monkeypatch.setenv(name, value)
    if world.credentials:
        world.configure(external_parties={"ledger_user": world.user})
        rights = {"user_id": world.user, "rights": [{"participant_admin": {}}]}
        await world.ledger.administer(
            "GrantUserRights", protos.admin.GrantUserRightsRequest(**rights)
        )
    async with desk_in(world, tmp_path, monkeypatch) as desk:
        party = (await world.enroll(desk.key.did)).party
        await world.fund(party, ["100"])
        desk.wallet, desk.shop = world.wallet(party), await world.shop()
        await desk.run("name", "add", "shop", desk.shop.key.did)
        yield desk


@pytest.fixture
def plain(request):
    """A world on Canton, or else on a simulator that asks for no tokens."""
    return request.getfixturevalue("world" if request.config.getoption("--ledger") else "simulated")


@on_both
async def test_an_agent_is_added_limited_lowered_paused_and_removed(desk, tmp_path):
    added = await desk.add("ada", "--fund", 50)
    assert "up to 5.00 USDX at a time" in added.stderr and "only shop (" in added.stderr
    assert json.loads(added.stdout)["mcpServers"]["ada"]["args"][-1].startswith(str(tmp_path))
    stranger = (await desk.world.shop()).party
    paid = [await desk.pay(4), await desk.pay(6), await desk.pay(1, to=stranger)]
    assert paid == ["settled", "per_transaction_exceeded", "grant_merchant_not_allowed"]
    assert (await desk.run("balance", "--agent", "ada")).stdout == "46.00 USDX\n"
    assert await desk.pay(5) == "daily_limit_exceeded"

    folder, old = desk.home.agent("ada"), {}
    for flag, file in ("--mandate", folder.delegation_file), ("--grant", folder.grant_file):
        (old.setdefault(flag, tmp_path / file.name)).write_bytes(file.read_bytes())
    await desk.run("agent", "set", "ada", "--daily", 6, "--yes")
    assert await desk.pay(3) == "daily_limit_exceeded"
    new = {"--mandate": folder.delegation_file, "--grant": folder.grant_file}
    for flag, reason in ("--mandate", "revoked"), ("--grant", "grant_revoked"):
        files = [each for pair in (new | {flag: old[flag]}).items() for each in pair]
        assert await desk.pay(1, "--key", folder.key_file, *files) == reason

    await desk.run("agent", "pause", "ada")
    assert await desk.pay(1) == "revoked"
    await revoke.revoke(desk.runtime, [did := folder.record().did], permanent=False)
    assert "only the operator" in (await desk.run("agent", "resume", "ada", status=1)).stderr
    assert (await desk.pay(1), (await desk.show())["state"]) == ("revoked", "suspended")
    await revoke.resume(desk.runtime, [did])
    assert await desk.pay(1) == "settled"

    await desk.run("agent", "fund", "ada", 10)
    shown = await desk.show()
    assert (shown["left"], shown["balance"], len(shown["payments"])) == ("100", "5500", 10)
    assert "1.00 USDX to shop, settled" in (await desk.run("agent", "show", "ada")).stdout
    assert "1.00 USDX of 6.00 USDX" in (await desk.run("agent", "list")).stdout
    assert "55.00 USDX came home" in (await desk.run("agent", "remove", "ada", "--yes")).stdout
    assert (await desk.wallet.balance(), desk.home.agents()) == (9500, [])
    assert (await (await desk.world.client(desk.key)).agent(did)).status == "revoked"


async def test_adding_is_finished_after_an_interruption_at_any_request(desk, monkeypatch):
    fetch, interrupted = ValidatorClient._fetch, set()

    async def failing(self, target, body, signed):
        answer = await fetch(self, target, body, signed)
        if body and target not in interrupted:
            interrupted.add(target)
            raise asyncio.CancelledError
        return answer

    changes = Changes(per_payment="5", daily="8", lasting="1d", payees=["shop"])
    async with as_owner(desk.world.url, None, None) as owner:
        with monkeypatch.context() as patched:
            patched.setattr(ValidatorClient, "_fetch", failing)
            while not (plan := await budgets.plan_new(owner, "ada", changes, fund="50")).exists:
                await asyncio.gather(budgets.add(owner, plan), return_exceptions=True)
    assert len(interrupted) > 5
    assert "nothing has changed" in (await desk.add("ada", "--fund", 50)).stderr
    shown = await desk.show()
    assert (shown["state"], shown["balance"], await desk.wallet.balance()) == (
        "active",
        "5000",
        5000,
    )
    assert "agent set" in (await desk.add("ada", "--approve-over", 1, status=1)).stderr


async def test_neither_the_agents_files_nor_an_older_plan_undo_a_lowered_limit(desk):
    await desk.add("ada", "--fund", 50)
    ada, owners_key = desk.home.agent("ada"), desk.home.key_file.read_bytes()
    old = {each: each.read_bytes() for each in (ada.delegation_file, ada.grant_file)}
    async with as_owner(desk.world.url, None, None) as owner:
        stale = await budgets.plan_change(owner, "ada", Changes(lasting="9d"))
        await desk.run("agent", "set", "ada", "--per-payment", 1, "--yes")
        with pytest.raises(WalletError, match="changed meanwhile"):
            await budgets.change(owner, stale)
    for file, content in old.items():
        file.write_bytes(content)
    ada.record_file.unlink()
    ada.record_file.symlink_to(desk.home.key_file)
    await desk.run("agent", "set", "ada", "--for", "9d", "--yes")
    assert [await desk.pay(each) for each in (2, 1)] == ["per_transaction_exceeded", "settled"]
    assert desk.home.key_file.read_bytes() == owners_key

    # A store from before these changes has forgotten that the first mandates were revoked.
    await desk.runtime.store.run(lambda tx: tx.revocations._db.execute("DELETE FROM revocations"))
    assert (await desk.show())["state"] == "unfinished"
    await desk.run("agent", "set", "ada", "--yes")
    ada.grant_file.write_bytes(old[ada.grant_file])
    assert (await desk.pay(1), (await desk.show())["state"]) == ("grant_revoked", "active")
    assert "Give --agent" in (await desk.run("pay", 9, "--to", "shop", status=2)).stderr


async def test_no_funds_are_left_behind_or_sent_where_they_are_of_no_use(desk, monkeypatch):
    async def interrupted(payment, receiver):
        await payment.verdict()
        raise WalletError("interrupted")

    for name in "ada", "bob":
        await desk.add(name)
    with monkeypatch.context() as patched:
        patched.setattr(funds, "deliver", interrupted)
        await desk.run("agent", "fund", "ada", 7, status=1)
    remove = "agent", "remove", "--yes"
    assert "one of your agents" in (await desk.run(*remove, "ada", "--to", "bob", status=1)).stderr
    await desk.run(*remove, "ada")
    assert await desk.wallet.balance() == 10000

    await desk.add("ada")
    await revoke.revoke(desk.runtime, [desk.home.agent("ada").record().did])
    assert "revoked for good" in (await desk.run("agent", "fund", "ada", 1, status=1)).stderr
    bob = await desk.runtime.store.read(
        lambda tx: tx.enrolments.of_identity(desk.home.agent("bob").record().did)
    )
    await desk.runtime.store.run(
        lambda tx: tx.enrolments.put(replace(bob, controller=Key.generate().did))
    )
    listed = json.loads((await desk.run("agent", "list", "--json")).stdout)
    assert [each["state"] for each in listed] == ["revoked", "unknown"]
    assert "may still have funds" in (await desk.run(*remove, "bob", status=1)).stderr


async def test_settings_that_stop_an_enrolment_are_named(plain, request, tmp_path, monkeypatch):
    async def cut_short(*_):
        raise Refusal("cut short")

    async def doctor():
        return (await canton_mandate("doctor", "--config", world.config)).stdout

    world, admin_api = plain, request.config.getoption("--ledger-admin") or plain.address
    await world.ledger.let_user_act(world.user, world.admin)
    world.configure(external_parties={"ledger_user": "misspelt"})
    async with desk_in(world, tmp_path, monkeypatch) as desk:
        await desk.run("name", "add", "shop", (await world.shop()).party)
        assert "no user misspelt" in await doctor()
        assert "external_parties.ledger_user" in (await desk.add(status=1)).stderr
    world.configure(external_parties={"ledger_user": world.user})
    async with world.serving():
        assert "set ledger.admin_address" in await doctor()
        with monkeypatch.context() as patched:
            patched.setattr(onboarding, "_store", cut_short)
            await desk.add(status=1)
        assert "set ledger.admin_address" in (await desk.add(status=1)).stderr
    world.configure(ledger={"admin_address": admin_api})
    async with world.serving():
        await desk.add()


async def test_the_operator_decides_who_enrols_and_how_many(desk, tmp_path, monkeypatch):
    assert "--payee" in (await desk.run("agent", "add", "ada", *LIMITS, status=2)).stderr
    assert "stands for" in (await desk.add("shop", status=2)).stderr
    assert "only 100.00 USDX" in (await desk.add("ada", "--fund", 101, status=1)).stderr
    assert "cannot be held" in (await desk.add("ada", "--signing", "custodial", status=1)).stderr
    assert desk.home.agents() == []
    for name in "ada", "bob":
        await desk.add(name)
    assert "allows you 2 agents" in (await desk.add("cy", status=1)).stderr
    await desk.run("agent", "remove", "bob", "--yes")
    with monkeypatch.context() as patched:
        patched.setattr("validator.operations.permissions._TURNOVER", 1)
        assert "you have had 2 agents" in (await desk.add("cy", status=1)).stderr
    await desk.add("cy")

    client, ada = await desk.world.client(desk.key), desk.home.agent("ada")
    await desk.run("agent", "remove", "cy", "--yes")
    claim = json.dumps({"did": Key.generate().did, "consent": "00" * 64}).encode()
    with pytest.raises(ValidatorError, match="has not signed"):
        await client._fetch("/v1/agents", claim, True)
    await desk.run("agent", "pause", "ada")
    own = await desk.world.client(ada.key())
    for target, body in ("/v1/agents", claim), ("/v1/agent/pause", None):
        body = body or json.dumps({"did": ada.record().did, "paused": False}).encode()
        with pytest.raises(ValidatorError) as refused:
            await own._fetch(target, body, True)
        assert refused.value.status == 403

    monkeypatch.setenv(home_folder.VARIABLE, str(tmp_path / "stranger"))
    told = await desk.add("eve", "--validator", desk.world.url, status=1)
    assert "under `owners`" in told.stderr and "Your DID is did:key:" in told.stderr


async def test_a_running_mcp_server_picks_up_changed_limits_and_asks_first(desk):
    await desk.add("ada", "--fund", 50)
    acting = Acting(desk.home.agent("ada"), desk.home, desk.world.url)
    client, first = await desk.world.client(acting.folder.key()), _authority_of(acting, [], [])
    terms = client, await client.wallet(), first.mandate, first.grant, []
    async with Tools(*terms, reload=lambda: _authority_of(acting, [], [])) as tools:

        async def pay(amount):
            call = {
                "merchant": "shop",
                "amount": amount,
                "reason": "Data",
                "idempotency_key": amount,
            }
            told = (await tools.call("make_payment", call)).content
            return told.get("refused") or told["state"]

        assert await pay("600") == "per_transaction_exceeded"
        await desk.run("agent", "set", "ada", "--per-payment", 7, "--approve-over", 3, "--yes")
        assert (await pay("100"), await pay("650")) == ("settled", "approval_pending")
        [waiting] = json.loads((await desk.run("approvals", "--json")).stdout)
        await desk.run("approvals", "approve", waiting["id"], "--yes")
        assert (waiting["reason"], await pay("650")) == ("Data", "settled")
        await desk.run("agent", "remove", "ada", "--yes")
        assert await pay("1") == "unavailable"


async def test_in_canton_coin_its_funds_come_from_a_wallet_and_go_back_to_it(
    coins, tmp_path, monkeypatch
):
    world = coins
    shop, wallet = await world.person(), await world.person(preapproved=False)
    async with desk_in(world, tmp_path, monkeypatch) as desk:
        await desk.run("name", "add", "shop", shop.party)
        added = await desk.add("ada", "--fund", 50, "--approve-over", 3)
        party = desk.home.agent("ada").record().party
        assert f"send 50.00 Amulet to ada ({party})" in added.stderr
        await world.top_up(party, 50)
        await eventually(desk.balance)
        assert [await desk.pay(each) for each in (2, 4)] == ["settled", "approval_pending"]
        [waiting] = json.loads((await desk.run("approvals", "--json")).stdout)
        await desk.run("approvals", "approve", waiting["id"], "--yes")
        assert await desk.pay(4) == "settled"

        remove = "agent", "remove", "ada", "--yes"
        assert "--to PARTY" in (await desk.run(*remove, status=1)).stderr
        assert await desk.pay(1) == "revoked"
        mistaken = await world.person(preapproved=False)
        await desk.run(*remove, "--to", mistaken.party, status=3)
        first = desk.home.agent("ada").record().closing[1]
        for _ in range(2):
            await desk.run(*remove, "--to", wallet.party, status=3)
        assert first not in desk.home.agent("ada").record().grants
        [offer] = await eventually(wallet.under_way)
        await wallet.accept(offer.contract_id)
        await world.has(wallet, 44)
        await desk.run(*remove, "--to", wallet.party)
    with pytest.raises(OSError, match="no agent named ada"):
        desk.home.agent("ada")
