"""Grants over HTTP, on a ledger."""

import asyncio
import json
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import httpx
import pytest

from tests.support.command import canton_mandate
from tests.support.market import refusal
from tests.support.stores import on_both, on_postgresql
from tests.support.world import HOUR, eventually
from validator.mandates import Signature
from validator.mandates.grants import SignedGrant
from validator.wallet import GrantChain, Key, Mandate, ValidatorError, narrow_grant
from validator.wallet.client import authorization
from validator.x402 import InvalidReceipt, cross_check, receipt_of


def token(name, status):
    return status, name, name


async def buy(market, url, grant, agent=None, **extensions):
    return await (await market.buyer(agent, grant=grant)).get(url, extensions=extensions)


@on_both
async def test_a_standing_grant_pays_up_to_its_caps_within_the_cips_totals(market):
    url, grant, owner = (
        await market.sell(),
        market.grant(),
        await market.world.client(market.agent.owner),
    )
    await market.world.enroll(market.agent.key.did, requires=["grant"], update=True)
    assert refusal(await buy(market, f"{url}/goods", None))[2] == "mandate_required"
    assert [(await buy(market, f"{url}/goods", grant)).status_code for _ in range(2)] == [200, 200]
    assert ((await owner.grant(grant.leaf.hash)).remaining, market.agent.spending()) == (
        0,
        (0, 300),
    )
    for terms, path, reason in (
        (None, "/a/b", "grant_period_exceeded"),
        ({"cap_per_tx": 149}, "/goods", "grant_cap_exceeded"),
        ({"merchants": []}, "/a/b", "grant_merchant_not_allowed"),
        ({"currencies": ["EURX"]}, "/a/b", "grant_currency_not_allowed"),
        ({}, "/goods", "daily_limit_exceeded"),
    ):
        answer = await buy(market, url + path, grant if terms is None else market.grant(**terms))
        assert refusal(answer) == (402, "PaymentRequired", reason)
    with pytest.raises(ValidatorError, match="not yours"):
        await (await market.world.client(market.shop.key)).grant(grant.leaf.hash)


async def test_a_captured_grant_is_refused_and_not_spent_and_pays_once(market):
    url, grant = f"{await market.sell()}/a/b", market.grant(max_chain_length=1)
    thief = await market.world.agent(owner=market.agent.owner)
    assert refusal(await buy(market, url, grant, thief)) == token("AgentIdentityMismatch", 403)

    # Nor does a grant of the thief's own, with the same nonce, spend it.
    own = narrow_grant(thief.key, market.grant(thief))
    copy = resigned(own, thief.key, delegation_nonce=grant.leaf.delegation_nonce)
    assert (await buy(market, url, copy, thief)).status_code == 200
    assert (await buy(market, url, grant)).status_code == 200
    assert refusal(await buy(market, url, grant)) == token("DelegationNonceReplay", 409)


async def test_a_nullifier_survives_kill_9(market):
    url, paying = f"{await market.sell()}/a/b", market.grant(max_chain_length=1)
    await market.validator.aclose()
    for expected in 200, 409:
        async with market.world.process(is_forked=True):  # It is left with SIGKILL.
            await eventually(lambda: is_serving(market))
            assert (await buy(market, url, paying)).status_code == expected


async def is_serving(market):
    try:
        return await market.jwks()
    except httpx.TransportError:
        return False


async def test_a_nonce_stays_bound_to_its_first_payment_even_if_that_is_withdrawn(market):
    url, grant = f"{await market.sell()}/a/b", market.grant(max_chain_length=1)
    purchase = await market.purchase(url, grant=grant)
    assert (await market.ask("verify", purchase.payload))["isValid"]
    await market.agent.wallet.withdraw(purchase.payment.id)
    await market.world.recorded(purchase.payment)
    assert refusal(await buy(market, url, grant)) == token("DelegationNonceReplay", 409)


async def test_a_revocation_reaches_descendants_and_spares_what_was_recorded_before(market):
    url, root = f"{await market.sell()}/a/b", market.grant(max_chain_length=3)
    child, owner = (
        narrow_grant(market.agent.key, root),
        await market.world.client(market.agent.owner),
    )
    earlier = await market.purchase(url, grant=child)
    now = market.agent.wallet.now
    market.agent.wallet.now = lambda: now() + timedelta(seconds=60)
    postdated = await market.purchase(url, grant=child)
    await eventually(lambda: market.agent.spending() == (2, 0))
    with pytest.raises(ValidatorError, match="no authority"):
        await (await market.world.client(market.agent.key)).revoke_grant(root)
    await owner.revoke_grant(root)

    market.agent.wallet.now = lambda: now() - timedelta(seconds=60)
    assert refusal(await buy(market, url, child)) == token("GrantRevoked", 410)
    assert refusal(await market.present(url, postdated.payload)) == token("GrantRevoked", 410)
    assert (await market.present(url, earlier.payload)).status_code == 200
    assert (await owner.grant(child.leaf.hash)).status == "revoked"


async def test_an_expired_an_altered_and_an_unknown_grant(market):
    url, database = f"{await market.sell()}/a/b", market.world.store._database
    expired = market.grant(expires_at=market.world.now() - HOUR)
    assert refusal(await buy(market, url, expired)) == token("GrantExpired", 410)

    grant = market.grant(max_chain_length=1)
    payload = (await market.purchase(url, grant=grant)).payload
    payload.payload["grant"] = grant.leaf.to_json() | {"cap_per_tx": "999"}
    assert refusal(await market.present(url, payload)) == token("GrantHashMismatch", 422)

    async def pay_after(sql, *parameters):
        root = market.grant()
        scheme = await market.scheme(grant=root)
        register = scheme._validator.register_grant

        async def then_spoil(chain):
            await register(chain)
            where = f"{sql} WHERE hash = ?"
            await market.world.store.run(
                lambda _: database.execute(where, *parameters, root.leaf.hash)
            )

        scheme._validator.register_grant = then_spoil
        challenge = await market.challenge(url)
        return refusal(
            await market.present(url, (await scheme.pay(challenge, challenge.accepts[0])).payload)
        )

    inflate = "UPDATE grants SET signed = REPLACE(signed, ?, ?)"
    assert await pay_after(inflate, '"200"', '"900"') == token("GrantHashMismatch", 422)
    assert await pay_after("DELETE FROM grants") == token("ChainNotReconstructable", 422)


def resigned(chain, key, **changes):
    grant = replace(chain.leaf, **changes)
    signed = SignedGrant(grant, Signature(key.did, key.sign(grant.digest)))
    return GrantChain((*chain.links[:-1], signed))


async def test_registration_refuses_what_is_no_narrower_too_deep_or_unlinked(market):
    world, key, root = market.world, market.agent.key, market.grant()
    good = narrow_grant(key, root)

    async def post(chain):
        body = json.dumps(chain.links[-1].to_json()).encode()
        proof = authorization(key, "POST", world.settings.api.address, "/v1/grants", body)
        headers = {"authorization": proof, "content-type": "application/json"}
        answer = await market.http.post(f"{world.url}/v1/grants", content=body, headers=headers)
        return answer.status_code, answer.headers.get("x-receipt-reject-reason")

    assert await post(good) == (422, "ChainNotReconstructable")
    assert [await post(root), await post(good)] == [(200, None)] * 2
    for changes in (
        {"cap_per_tx": 201},
        {"cap_per_period": 301},
        {"allowed_merchants": (market.agent.party,)},
        {"expires_at": root.leaf.expires_at + 1},
        {"delegation_nonce": root.leaf.delegation_nonce},
    ):
        assert await post(resigned(good, key, **changes)) == (422, None), changes
    for changes in (
        {"max_chain_length": 2},
        {"parent_grant_hash": good.leaf.hash, "delegation_nonce": 1},
    ):
        assert await post(resigned(good, key, **changes)) == (422, "DelegationDepthExceeded")
    assert await post(resigned(root, key, cap_per_tx=999)) == (403, None)
    assert await post(resigned(root, stranger := Key.generate(), delegator=stranger.did)) == (
        403,
        None,
    )


async def test_a_chain_of_32_pays_and_expired_grants_make_room(market):
    world, chain = market.world, market.grant(max_chain_length=32)
    for _ in range(30):
        chain = narrow_grant(market.agent.key, chain)
    buyer = await market.buyer(grant=chain, receipt_format="hybrid-pqc")
    bought = await buyer.get(f"{await market.sell()}/a/b")
    assert bought.status_code == 200 and len(bought.headers["payment-response"]) < 16_000

    await market.validator.aclose()
    world.configure(api={"grants_per_caller": 1})
    await market.start_validator()
    owner = await world.client(market.agent.owner)
    await owner.register_grant(market.grant(expires_at=world.now() - HOUR))
    await owner.register_grant(market.grant())
    with pytest.raises(ValidatorError, match="already has 1 grants"):
        await owner.register_grant(market.grant())


@on_postgresql
async def test_twenty_sub_grants_racing_through_two_validators_keep_their_roots_cap(market):
    world, first = market.world, market.agent
    second = await world.agent(owner=first.owner, funds=["1"] * 10)
    await world.token.mint(first.party, *["1"] * 10)
    root = market.grant(cap_per_period=7, max_chain_length=3)
    passed_on = narrow_grant(first.key, root, delegatee=second.key.did)
    url = f"{await market.sell()}/a/b"
    async with world.certifier():
        await eventually(lambda: world.store.run(lambda tx: len(tx.replicas.all()) == 2))
        await asyncio.sleep(0.3)  # Until both have seen that.
        buyers = [
            await market.buyer(first, grant=root),
            await market.buyer(second, grant=passed_on),
        ]
        answers = await asyncio.gather(*(buyer.get(url) for buyer in buyers * 10))
    outcomes = Counter(each.json().get("error", "bought") for each in answers)
    assert outcomes == {"bought": 7, "grant_period_exceeded": 13}
    assert await market.shop.wallet.balance() == 7


@on_postgresql
async def test_a_nonce_that_races_through_two_validators_pays_once(market):
    world, grant = market.world, market.grant(max_chain_length=1)
    await world.token.mint(market.agent.party, *["1"] * 6)
    url = f"{await market.sell()}/a/b"
    async with world.certifier():
        await eventually(lambda: world.store.run(lambda tx: len(tx.replicas.all()) == 2))
        buyer = await market.buyer(grant=grant)
        answers = await asyncio.gather(*(buyer.get(url) for _ in range(6)))
    assert sorted(each.status_code for each in answers) == [200] + [409] * 5


async def test_a_plain_transfer_under_a_grant_is_taken_back_by_its_revocation(market):
    world, agent, slow = market.world, market.agent, await market.merchant(preapproved=False)
    grant, validator = market.grant(merchants=[slow.party]), await world.client(agent.key)
    mandate = Mandate(agent.key.did, agent.delegation, grant=grant)
    mandate = await validator.prepare(mandate, slow.party, 5, world.now() + HOUR)
    payment = await agent.wallet.pay(slow.party, 5, mandate)
    assert await payment.verdict() == "certified"
    await validator.revoke_grant(mandate.grant)
    assert (await payment.outcome(), payment.reason_code) == ("rejected", "grant_revoked")


async def test_the_cross_check_ties_the_actor_to_the_grant_and_the_payment(market, tmp_path):
    url, grant, jwks = f"{await market.sell()}/a/b", market.grant(), await market.jwks()
    ours = {"action_type": "a", "agent_id": market.agent.key.did, "scope": "s", "timestamp_ms": 1}
    theirs = ours | {"agent_id": market.shop.key.did}
    receipt, borrowed, grantless = [
        receipt_of(await buy(market, url, under, action=action))
        for under, action in ((grant, ours), (grant, theirs), (None, ours))
    ]
    assert "the one that paid" in " ".join(cross_check(grant, receipt, ours, jwks).verified)
    forged = GrantChain((replace(grant.links[0], signature=Signature("", bytes(64))),))
    for arguments, cause in (
        ((grant, borrowed, theirs), "that acted is not"),
        ((grant, receipt, ours | {"scope": "t"}), "another action"),
        ((market.grant(), receipt, ours), "not under this grant"),
        ((grant, grantless, ours), "not under this grant"),
        ((market.grant(delegatee=theirs["agent_id"]), borrowed, theirs), "as its payer"),
        ((forged, receipt, ours), "not signed"),
    ):
        with pytest.raises(InvalidReceipt, match=cause):
            cross_check(*arguments, jwks)

    files = {"receipt": receipt, "action": json.dumps(ours), "jwks": json.dumps(jwks)}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for chain, status in (grant, 0), (forged, 1):
        (tmp_path / "grant").write_bytes(chain.to_bytes())
        options = [f"--{name}={tmp_path / name}" for name in files]
        result = await canton_mandate("grant", "cross-check", tmp_path / "grant", *options)
        assert result.exit_code == status
