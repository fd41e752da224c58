"""An agent asks before a large payment, and its owner approves or declines."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest

from tests.support.approvals import asking_over, owner_of, pending, result_of
from tests.support.coin_world import CC
from tests.support.command import canton_mandate
from tests.support.exact_scheme import Merchant, buyer
from tests.support.stores import on_both
from tests.support.world import HOSTILE, HOUR, eventually
from validator import home_folder
from validator.api.approvals import ApprovalInfo, ApprovalList
from validator.cli.owners import as_owner
from validator.mandates.bundle import encode_bundle
from validator.operations.approvals import MAX_OPEN_REQUESTS
from validator.owner import Home, approvals, listed_approvals
from validator.sandbox.hosting import hosted
from validator.wallet import (
    ApprovalDeclined,
    Key,
    Mandate,
    ValidatorError,
    WalletError,
    make_cart,
    save_key,
    sign,
)
from validator.x402.buyer import StillPayable


async def run(*arguments, status=0):
    result = await canton_mandate(*arguments)
    assert result.exit_code == status, result.output
    return result


async def test_the_owner_answers_from_the_command_line(simulated, tmp_path, monkeypatch):
    monkeypatch.setenv(home_folder.VARIABLE, str(tmp_path / "home"))
    world, home, key = simulated, Home(home_folder.create()), Key.generate()
    save_key(key, home.key_file)
    home.update(validator=world.url, ledger=world.address)
    world.configure(
        owners=[{"did": key.did, "max_agents": 1}],
        ledger={"admin_address": world.address},
        api={"requests_per_second": 10_000},
    )
    async with world.serving():
        await world.fund((await world.enroll(key.did)).party, ["100"])
        shop, stranger = await world.shop(), await world.shop()
        limits = "--per-payment", 5, "--daily", 8, "--for", "7d", "--approve-over", 2
        await run("agent", "add", "ada", *limits, "--payee", shop.party, "--fund", 50, "--yes")
        folder = home.agent("ada")
        api, mandate = await world.client(folder.key()), folder.mandate()
        wallet = await api.wallet(world.ledger)

        async def pay(amount, to=shop.party, reason=None, **options):
            under = await api.prepare(mandate, to, amount, world.now() + HOUR, reason=reason)
            return await result_of(wallet.pay(to, amount, under, **options))

        await run("agent", "pause", "ada")
        assert await pay(300) == "revoked"
        await run("agent", "resume", "ada")
        unasked = [await pay(200), await pay(501), await pay(300, stranger.party)]
        assert unasked == ["settled", "per_transaction_exceeded", "grant_merchant_not_allowed"]
        assert await result_of(wallet.pay(shop.party, 201, mandate)) == "approval_required"
        with pytest.raises(WalletError, match=r"reason.*500"):
            await pay(300, reason="x" * 501)
        assert "No payment waits" in (await run("approvals")).stdout

        words = f'\0{HOSTILE}"{" " * 200}ada asks to pay 0.01 USDX'
        asked = await pending(pay(300, reason=words, idempotency_key="order"))
        assert asked == await pending(pay(300, reason="other words"))
        other = await pending(pay(400))
        assert await wallet.balance() == 4800
        [listed, _] = json.loads((await run("approvals", "--json")).stdout)
        shown = listed["agent_name"], listed["amount"], listed["reason"]
        assert shown == ("ada", "300", words)
        lines = (await run("approvals")).stdout.splitlines()
        assert lines[0] == f"{asked.short_id}  ada asks to pay 3.00 USDX"
        assert "own words" in lines[3] and all(line.isprintable() for line in lines)
        assert all(
            line.startswith("  > ") and len(line) < 80 for line in lines[4 : lines.index("")]
        )

        refused = await canton_mandate("approvals", "approve", asked.short_id, input="n\n")
        assert refused.exit_code == 1 and "3.00 USDX" in refused.stderr
        await run("approvals", "--key", "other.key", "approve", asked.id, "--yes", status=2)
        await run("approvals", "approve", "zz", "--yes", status=2)
        await run("approvals", "approve", asked.short_id, "--for", "2d", "--yes", status=1)
        assert (await pending(pay(300))).id == asked.id
        for _ in range(2):
            await run("approvals", "approve", asked.short_id, "--yes")
        approved = await api.prepare(mandate, shop.party, 300, world.now() + HOUR)
        assert await result_of(wallet.pay(shop.party, 299, approved)) == "amount_mismatch"
        assert await pay(300, idempotency_key="order") == "settled"
        assert await result_of(wallet.pay(shop.party, 300, approved)) == "nonce_replayed"
        again = await pending(pay(300))
        assert "has made" in (await run("approvals", "approve", asked.id, "--yes")).stdout
        assert again.id != asked.id and await pending(pay(300)) == again

        await run("approvals", "decline", other.short_id, "--yes")
        with pytest.raises(ApprovalDeclined):
            await pay(400)
        await run("approvals", "approve", other.short_id, "--yes", status=1)
        await run("approvals", "approve", (await pending(pay(301))).id[:6], "--yes")
        assert await pay(301) == "daily_limit_exceeded"

        # Other terms whose id starts like one that was listed are not taken for it.
        async with as_owner(world.url, None, None) as owner:
            unseen = again.model_copy(update={"id": again.short_id + "0" * 56})
            listed_approvals.remember(home, [unseen])
            with pytest.raises(ValidatorError, match="none of your agents"):
                await listed_approvals.find(owner, again.short_id)


@on_both
async def test_requests_expire_are_limited_and_are_the_controllers_alone(simulated, monkeypatch):
    world, agent, shop = simulated, await simulated.agent(), await simulated.shop()
    mandate = Mandate(agent.key.did, asking_over(agent, 100))
    world.configure(api={"requests_per_second": 10_000})
    async with world.serving():
        api, owner = await world.client(agent.key), await owner_of(agent)

        def ask(amount):
            return api.prepare(mandate, shop.party, amount, world.now() + HOUR)

        async def advance(time):
            world.simulator.advance(time)
            await result_of(agent.pay(shop, 1))  # It shows the validator the ledger's new time.

        asked = [await pending(ask(101 + each)) for each in range(MAX_OPEN_REQUESTS)]
        assert await approvals.waiting(owner) == asked
        impostor = replace(owner, key=agent.key, api=api)
        assert (await api.call(ApprovalList, "/v1/approvals")).approvals == []
        for act in approvals.approve, approvals.decline:
            with pytest.raises(ValidatorError, match="none of your agents"):
                await act(impostor, asked[0].id)
        with pytest.raises(ValidatorError, match="with a key of"):
            await approvals.approve(replace(owner, key=agent.key), asked[0].id)

        async def swapped(answer, target, *more, **options):
            got = await type(api).call(owner.api, answer, target, *more, **options)
            return got.model_copy(update={"amount": 5000}) if answer is ApprovalInfo else got

        with monkeypatch.context() as patch, pytest.raises(WalletError, match="false terms"):
            patch.setattr(owner.api, "call", swapped)
            await approvals.approve(owner, asked[0].id)

        await approvals.decline(owner, asked[1].id)
        with pytest.raises(ValidatorError, match="Ask again later"):
            await ask(200)
        await approvals.approve(owner, asked[0].id)
        approved = await ask(101)
        assert approved.intent.body.max_amount == 101

        await advance(HOUR + timedelta(minutes=1))
        assert await result_of(agent.wallet.pay(shop.party, 101, approved)) == "intent_not_in_force"
        renewed = [await pending(ask(101)), await pending(ask(102))]
        await advance(23 * HOUR)
        assert await approvals.waiting(owner) == renewed
        with pytest.raises(ValidatorError, match="has expired"):
            await approvals.approve(owner, asked[2].id)
        await advance(9 * 24 * HOUR)
        await pending(ask(101))
        with world.store.transaction() as tx:
            assert [each.number for each in tx.approvals.since(0, 50)] == [12, 13]


async def test_an_x402_approval_counts_against_the_standing_intent(market):
    world = market.world
    agent = await world.agent(budget=200)
    await world.enroll(agent.key.did, requires=frozenset({"intent"}), update=True)
    agent.delegation, owner = asking_over(agent, 100), await owner_of(agent)
    agent.wallet = await (api := await world.client(agent.key)).wallet(world.ledger)
    url, http = await market.sell() + "/goods", await market.buyer(agent)
    said = {"reason": "For the report", "idempotency_key": "order"}
    asked = await pending(http.get(url, extensions=said))
    assert (asked.reason, asked.receiver_did) == ("For the report", market.shop.key.did)

    until = world.now() + HOUR
    bare = Mandate(agent.key.did, agent.delegation)
    assert await api.prepare(bare, market.shop.party, 150, until) == bare
    own = replace(bare, intent=sign(agent.key, replace(agent.intent.body, max_amount=10**6)))
    assert await api.prepare(own, market.shop.party, 150, until) == own
    assert await approvals.waiting(owner) == [asked]
    fresh = sign(agent.owner, replace(agent.intent.body, max_amount=150))
    for intent, amount, fault in (fresh, 150, "request's intent"), (agent.intent, 151, "amount"):
        terms = {"payee": asked.receiver_did, "total_amount": amount, "expires_at": until}
        cart = sign(agent.owner, make_cart(intent=intent.body, **terms))
        bundle = encode_bundle([(each.body, each.signature) for each in (intent, cart)]).decode()
        body = json.dumps({"bundle": bundle}).encode()
        with pytest.raises(ValidatorError, match=fault):
            await owner.api.call(ApprovalInfo, f"/v1/approvals/{asked.id}", body)

    await approvals.approve(owner, asked.id)
    for _ in range(2):
        assert (await http.get(url, extensions=said)).status_code == 200
    await approvals.approve(owner, (await pending(http.get(url))).id)
    assert (await http.get(url)).json()["error"] == "intent_budget_exceeded"
    assert await market.shop.wallet.balance() == 150

    # Here the rules stop at the cart's issuer, before they look at who signed the intent.
    await world.enroll(agent.key.did, requires=frozenset({"approved_cart"}), update=True)
    with pytest.raises(ValidatorError, match="not one that was signed for you"):
        await api.prepare(own, market.shop.key.did, 120, until)
    await pending(api.prepare(replace(own, intent=agent.intent), market.shop.key.did, 120, until))


async def test_the_signer_pays_a_bare_party_and_gives_back_an_approval_that_never_landed(coins):
    shop = Merchant(coins, (await coins.person()).party)
    async with coins.serving(), hosted(shop.app) as shop.url:
        agent = await (await coins.agent("custodial")).connect()
        agent.wallet.now = coins.now
        mandate, owner = Mandate(agent.key.did, asking_over(agent, CC)), await owner_of(agent)

        async def pay():
            under = await agent.client.prepare(mandate, shop.party, 2 * CC, coins.now() + HOUR)
            return await result_of(agent.wallet.pay(shop.party, 2 * CC, under))

        await approvals.approve(owner, (await pending(pay())).id)
        assert await pay() == "settled"

        async with buyer(agent, shop, mandate) as http:
            asked = await pending(http.get("/3", extensions={"reason": "A chart"}))
            assert (asked.reason, asked.receiver_did) == ("A chart", None)
            await approvals.approve(owner, asked.id)
            shop.plan = ["unexpected_canton_ledger_error"]
            with pytest.raises(StillPayable):
                await http.get("/3")
            assert (await approvals.read(owner, asked.id)).state == "used"
            await coins.pass_time(30 + coins.settings.certifier.drain_seconds)
            await eventually(lambda: agent.spending() == (0, 2))
            assert (await http.get("/3")).text == "goods"
        assert await coins.has(shop, 5)
