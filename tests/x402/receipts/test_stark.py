"""STARK receipts, from a purchase to a stranger's verification. The circuit's tests are in Rust."""

import asyncio
import base64
import json
import threading
import tomllib
from pathlib import Path

import cbor2
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.proofs import proofs
from tests.support.command import as_process, in_process
from tests.support.lost_answers import Losing
from tests.support.market import refusal
from tests.support.programs import lacking
from tests.support.scenario import DATA
from tests.support.stock_sdk import stock_buyer, stock_shop
from tests.support.stores import on_both
from tests.support.world import eventually
from validator.mandates.actions import action_ref, pseudonym
from validator.mandates.canonical import parse_base64url, to_base64url
from validator.mandates.forms import MAX_U128
from validator.wallet import ValidatorError
from validator.x402 import InvalidReceipt, complete_receipt, opening_of, receipt_of, verify_receipt
from validator.x402.facilitator import proving
from validator.x402.receipts import CLASSICAL, HYBRID, STARK, UnprovenReceipt, issue, stark
from validator.x402.receipts.keys import Keys
from validator.x402.receipts.saving import attach_proof

KEYS, USDX = Keys.generate(), {"admin": "registry::1220ab", "id": "USDX"}
ACTION = {"action_type": "quote", "agent_id": "a", "scope": "wheat", "timestamp_ms": 1}
REQUIRED = {"receipt_format": STARK, "require_format": True}


def prove(amount=150, ceiling=5000):
    return stark.prove(stark.Opening(amount, bytes(32), bytes(32), bytes(21)), USDX, ceiling)


def saved(proven, **lies):
    """Signed by the facilitator, whatever it says."""
    proof = lies.pop("proof", proven.proof)
    told = stark.Proven(proven.opening, proven.statement | lies, proof)
    facts = {"payment_hash": "ab" * 32, "action_ref": to_base64url(action_ref(ACTION))}
    info = stark.issue(facts, told, "https://validator.invalid/proof", KEYS)
    return parse_base64url(json.loads(attach_proof(info["receipt"].encode(), proof))["receipt"])


@on_both
async def test_the_stock_sdk_gets_one_that_hides_the_payment_and_verifies_elsewhere(
    prover, market, tmp_path
):
    url, agent = await stock_shop(market), market.agent
    bought = await (await stock_buyer(market, **REQUIRED)).get(f"{url}/goods")
    assert bought.status_code == 200 and await market.balances() == (9850, 150)
    assert sum(len(name) + len(value) for name, value in bought.headers.raw) < 16_000
    jwks, validator = await market.jwks(), await market.world.client(agent.key)
    with pytest.raises(UnprovenReceipt) as unproven:
        verify_receipt(receipt_of(bought), jwks)
    receipt, opening = await complete_receipt(receipt_of(bought), validator), opening_of(bought)
    body = cbor2.loads(encoded := parse_base64url(json.loads(receipt)["receipt"]))
    assert (await market.http.get(unproven.value.report.core["proof_url"])).content == body["proof"]
    with pytest.raises(ValidatorError, match="no proof"):
        await validator.proof(bytes(32))

    payer = pseudonym(agent.key.did)
    assert body["receipt_core"]["ceiling"] == "5000" and "150" not in body["receipt_core"].values()
    for secret in payer, agent.key.did, agent.party[:64], opening["nonce"], opening["salt"]:
        assert secret.encode() not in encoded and secret not in receipt
    assert int(payer).to_bytes(32) not in encoded

    await market.validator.aclose()
    for name, text in ("receipt", receipt), ("jwks", jwks), ("opening", opening):
        (tmp_path / name).write_text(text if name == "receipt" else json.dumps(text))
    verify = "receipt", "verify", tmp_path / "receipt", "--jwks", tmp_path / "jwks"
    closed = await as_process(*verify)
    assert closed.returncode == 0 and "an amount from 1 to 5000 units" in closed.stdout
    assert payer not in closed.stdout and "unaudited" in closed.stdout
    shown = in_process(*verify, "--opening", tmp_path / "opening").stdout
    assert "150 (from the opening)" in shown and f"{payer} (from the opening)" in shown


async def test_under_a_grant_it_shows_neither_the_grant_nor_its_cap(prover, market):
    url, buyer = await market.sell(), await market.buyer(grant=market.grant(), **REQUIRED)
    assert f'"{STARK}, ' in (await market.http.get(f"{url}/goods")).headers["x-payment-options"]
    bought = await buyer.get(f"{url}/goods", extensions={"action": ACTION})
    receipt = await complete_receipt(receipt_of(bought), await market.world.client(market.shop.key))
    core = verify_receipt(receipt, await market.jwks(), action=ACTION).core
    assert bought.headers["x-receipt-format"] == STARK
    assert core["ceiling"] == "5000" and not core.keys() & {"grant_hashes", "amount"}


async def test_without_the_extension_it_is_not_offered(market, monkeypatch):
    monkeypatch.setattr(stark, "extension", lambda: None)
    await market.validator.aclose()
    await market.start_validator()
    url = f"{await market.sell()}/goods"
    assert STARK not in (await market.http.get(url)).headers["x-payment-options"]
    refused = await (await market.buyer(**REQUIRED)).get(url)
    assert refusal(refused)[:2] == (402, "UnsupportedReceiptFormat")
    bought = await (await market.buyer(receipt_format=STARK)).get(url)
    assert bought.headers["x-receipt-format"] == CLASSICAL and opening_of(bought) is None
    assert await complete_receipt(receipt_of(bought), None) == receipt_of(bought)
    assert await market.balances() == (9850, 150)


async def test_a_merchant_cannot_drop_the_buyers_requirement(prover, market):
    purchase = await market.purchase(f"{await market.sell()}/goods", **REQUIRED)
    purchase.payload.extensions = None
    assert await settled(market, purchase) == STARK


async def test_a_lost_response_comes_again_with_its_proof_from_a_validator_that_cannot_prove(
    prover, market, monkeypatch
):
    class Restarting(Losing):
        async def handle_async_request(self, request):
            if self.lost and stark.extension():
                monkeypatch.setattr(stark, "extension", lambda: None)
                has_lost.set()
                await is_back.wait()
            return await super().handle_async_request(request)

    has_lost, is_back = asyncio.Event(), asyncio.Event()
    url, buyer = await market.sell(), await market.buyer(wire=Restarting(), **REQUIRED)
    buying = asyncio.create_task(buyer.get(f"{url}/goods"))
    await eventually(has_lost.is_set)
    await market.validator.aclose()
    await market.start_validator()
    is_back.set()
    assert (await buying).headers["x-receipt-format"] == STARK and opening_of(await buying)
    assert (await market.balances(), len(market.handled)) == ((9850, 150), 1)


def broken(*_):
    raise RuntimeError("the prover failed")


async def settled(market, purchase):
    """The receipt's format, or else the reason."""
    answer = await market.ask("settle", purchase.payload, key="k")
    if not answer["success"]:
        return answer["errorReason"]
    return answer["extensions"]["receipt-format"]["info"]["receipt_format"]


async def test_a_failed_proof_gives_a_classical_receipt_or_if_required_takes_nothing(
    prover, market, monkeypatch
):
    url = f"{await market.sell()}/goods"
    with monkeypatch.context() as patched:
        patched.setattr(stark, "prove", broken)
        bought = await (await market.buyer(receipt_format=STARK)).get(url)
        assert verify_receipt(receipt_of(bought), await market.jwks()).core["amount"] == "150"
        purchase = await market.purchase(url, **REQUIRED)
        assert await settled(market, purchase) == "settlement_pending"
        assert await market.shop.wallet.balance() == 150
    assert await settled(market, purchase) == STARK
    first, again = [await market.ask("settle", purchase.payload, key="k") for _ in range(2)]
    assert first == again and await market.shop.wallet.balance() == 300


@pytest.mark.parametrize("lost", [("prove", broken), ("extension", lambda: None)])
async def test_once_it_is_ordered_no_failure_loses_the_payment_or_its_receipt(
    prover, simulated_market, monkeypatch, lost
):
    market = simulated_market
    purchase = await market.purchase(f"{await market.sell()}/goods", **REQUIRED)
    await eventually(lambda: market.world.store.run(lambda tx: tx.history.count()))
    market.world.simulator.delay_finality(1)
    assert await settled(market, purchase) == "settlement_pending"
    await eventually(market.shop.wallet.balance)
    market.world.simulator.delay_finality(0)
    for is_broken, expected in (True, "settlement_pending"), (False, STARK):
        with monkeypatch.context() as patched:
            if is_broken:
                patched.setattr(stark, *lost)
            await market.validator.aclose()
            await market.start_validator()
            assert await settled(market, purchase) == expected


async def test_a_full_queue_holds_up_neither_the_daemon_nor_a_buyer_who_can_do_without(
    prover, market, monkeypatch
):
    entered, released, really = threading.Event(), threading.Event(), stark.prove
    monkeypatch.setattr(stark, "prove", lambda *a: (entered.set(), released.wait(), really(*a))[2])
    monkeypatch.setattr(proving, "MAX_WAITING", 1)
    await market.validator.aclose()
    await market.start_validator()
    url = f"{await market.sell()}/a/b"
    slow = asyncio.create_task(settled(market, await market.purchase(url, **REQUIRED)))
    try:
        await eventually(entered.is_set)
        assert await settled(market, await market.purchase(url, receipt_format=STARK)) == CLASSICAL
        insisting = await market.purchase(url, **REQUIRED)
        assert await settled(market, insisting) == "settlement_pending"
    finally:
        released.set()
    assert (await slow, await settled(market, insisting)) == (STARK, STARK)


async def test_what_shadow_mode_lets_over_its_ceiling_is_not_proven(prover, market):
    await market.validator.aclose()
    market.world.configure(mode="shadow")
    await market.start_validator()
    refused = await (await market.buyer(**REQUIRED)).get(f"{await market.sell()}/dear")
    assert refusal(refused)[:2] == (402, "UnsupportedReceiptFormat")
    assert await market.balances() == (10_000, 0)


def test_two_proofs_of_one_payment_differ_and_the_largest_amount_works(prover):
    first, second = prove(MAX_U128, MAX_U128), prove(MAX_U128, MAX_U128)
    assert first.statement == second.statement and first.proof != second.proof
    report = verify_receipt(saved(second), KEYS.jwks, opening=first.opening.to_json())
    assert report.opened == {"amount": str(MAX_U128), "payer_pseudonym": "0"}
    salts = {stark.Opening.salted(1, "1", bytes(32)).salt for _ in range(2)}
    assert len(salts) == 2


def test_the_facilitators_signature_does_not_carry_a_false_statement(prover):
    proven, other = prove(), prove(151)
    for lies, cause in (
        ({"ceiling": "149"}, "does not hold"),
        ({"instrument": USDX | {"id": "EURX"}}, "does not hold"),
        ({"commitment": other.statement["commitment"]}, "does not hold"),
        ({"nullifier": "00" * 32}, "does not hold"),
        ({"nullifier": "ff" * 32}, "not eight field elements"),
        ({"ceiling": str(2**128)}, "ceiling"),
        ({"proof": other.proof}, "does not hold"),
        ({"proof": proven.proof[:-1]}, "cut short"),
        ({"proof": b""}, "cut short"),
    ):
        with pytest.raises(InvalidReceipt, match=cause):
            verify_receipt(saved(proven, **lies), KEYS.jwks)


def test_an_opening_must_be_the_commitments_own(prover):
    receipt, opening = saved(proven := prove()), proven.opening.to_json()
    for name, value in {"amount": "151", "payer_pseudonym": "1", "nonce": "11" * 32}.items():
        with pytest.raises(InvalidReceipt, match="not that of its commitment"):
            verify_receipt(receipt, KEYS.jwks, opening=opening | {name: value})
    for name in opening:
        with pytest.raises(InvalidReceipt, match=f"the opening: {name}"):
            verify_receipt(receipt, KEYS.jwks, opening=opening | {name: "-1"})
    hybrid = json.dumps(issue(HYBRID, {"payment_hash": ""}, KEYS))
    with pytest.raises(InvalidReceipt, match="no commitment"):
        verify_receipt(hybrid, KEYS.jwks, opening=opening)


def test_an_amount_or_a_payer_beside_it_is_checked_by_the_opening_or_not_at_all(prover):
    info = {"receipt_format": STARK, "receipt": to_base64url(saved(proven := prove()))}
    for name in "amount", "payer":
        response = json.dumps({name: "9", "extensions": {"receipt-format": {"info": info}}})
        assert f"the {name} beside" in verify_receipt(response, KEYS.jwks).not_verified[-2]
        with pytest.raises(InvalidReceipt, match=f"the {name} beside"):
            verify_receipt(response, KEYS.jwks, opening=proven.opening.to_json())


def test_no_change_to_its_body_goes_unnoticed(prover):
    body = cbor2.loads(receipt := saved(prove()))
    assert body["receipt_core"]["action_ref"] == action_ref(ACTION)
    as_hybrid = stark.decode(body, receipt)[0]
    for other in cbor2.dumps(dict(reversed(body.items()))), json.dumps(as_hybrid):
        with pytest.raises(InvalidReceipt, match=r"deterministic|laid out as"):
            verify_receipt(other, KEYS.jwks)
    values = st.none() | st.integers() | st.text() | st.binary() | st.floats() | st.just({1: []})
    ends = st.integers(0, 200) | st.integers(-5000, -1) | st.integers(0, len(receipt) - 1)

    @settings(max_examples=60)
    @given(st.sampled_from([*body, *body["receipt_core"], "more"]), values, ends)
    def changed(name, value, at):
        core = body["receipt_core"] | {name: value}
        members = body | ({"receipt_core": core} if name in body["receipt_core"] else {name: value})
        (flipped := bytearray(receipt))[at] ^= 1
        for other in cbor2.dumps(members, canonical=True), bytes(flipped), receipt[:at]:
            with pytest.raises(InvalidReceipt):
                verify_receipt(other, KEYS.jwks)

    changed()


def test_the_commands_attach_a_proof_and_never_call_an_unchecked_one_verified(
    prover, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    info = stark.issue({"payment_hash": ""}, proven := prove(), "https://v.invalid/p", KEYS)
    response = json.dumps({"extensions": {"receipt-format": {"info": info}}})
    (tmp_path / "header").write_bytes(base64.b64encode(response.encode()))
    (tmp_path / "jwks").write_text(json.dumps(KEYS.jwks))
    (tmp_path / "proof").write_bytes(proven.proof)
    bare = in_process("receipt", "verify", "header", "--jwks", "jwks")
    assert bare.exit_code == 3 and "is at https://v.invalid/p" in bare.stdout
    assert "not the one that" in in_process("receipt", "attach", "header", "jwks").stderr
    (tmp_path / "whole").write_text(
        in_process("receipt", "attach", "header", "proof").stdout, "utf-16"
    )
    assert in_process("receipt", "verify", "whole", "--jwks", "jwks").exit_code == 0
    wrong = in_process("receipt", "verify", "whole", "--jwks", "jwks", "--opening", "jwks")
    assert wrong.exit_code == 2 and "jwks: not an opening" in wrong.stderr
    monkeypatch.setattr(stark, "extension", lambda: None)
    without = in_process("receipt", "verify", "whole", "--jwks", "jwks")
    assert without.exit_code == 3 and "install canton-mandate-stark" in without.stdout


def test_a_receipt_that_was_saved_earlier_still_verifies(prover):
    """It fails if a parameter, a constraint or a library has changed the format."""
    kept = json.loads((DATA / "stark-receipt.json").read_bytes())
    report = verify_receipt(kept["receipt"], kept["jwks"], opening=kept["opening"])
    assert report.opened["amount"] == "150"


def test_every_plonky3_crate_in_the_build_is_pinned():
    crate = Path(__file__).parents[3] / "stark"
    if not (crate / "Cargo.lock").exists():
        lacking("the STARK extension has not been built here: `make stark` builds it")
    manifest, built = (tomllib.loads((crate / f"Cargo.{e}").read_text()) for e in ("toml", "lock"))
    asked = {
        (name, each if isinstance(each, str) else each["version"])
        for name, each in manifest["dependencies"].items()
    }
    used = {(p["name"], f"={p['version']}") for p in built["package"] if p["name"][:3] == "p3-"}
    assert used and not used - asked, "pin each in stark/Cargo.toml, and run `make stark`"


def test_the_benchmark_runs(prover):
    assert [figure.value > 0 for figure in proofs(2)] == [True] * 3
