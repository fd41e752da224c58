"""What other parties write on the ledger names no verdict, and spoils no stored one."""

import secrets
from string import ascii_letters, digits
from tempfile import TemporaryDirectory
from unittest.mock import patch

from hypothesis import given
from hypothesis import strategies as st

from tests.support.command import canton_mandate
from tests.support.scenario import Scenario
from tests.support.stores import SqliteFiles
from validator.audit import cases
from validator.certifier.records import case_ending, draft_case
from validator.ledger import standard
from validator.ledger.standard import v2
from validator.mandates import Timestamp
from validator.mandates.meta import OWN_KEYS, PREFIX, AgentMeta, relevant_part
from validator.rules import Transfer
from validator.store import Store
from validator.store.verdicts import Summary

VERDICT = "canton-mandate/verdict"
NO_META = {"values": {}}


async def settle_own_allocation(world, shop, meta):
    """The token passes `meta` to a choice that it takes with its admin's authority."""
    me, account = shop.party, v2.account(shop.party)
    payment = await shop.wallet.allocate(me, 1, executors=[me], settlement_id="s", leg_id="l")
    assert await payment.verdict() == "certified"
    settlement = {"executors": [me], "id": "s", "cid": None, "meta": NO_META}
    leg = {"transferLegId": "l", "sender": account, "receiver": account, "amount": "0.01"}
    leg |= {"instrumentId": "USDX", "meta": NO_META}
    receiving = {"admin": world.admin, "authorizer": account, "committed": False, "meta": NO_META}
    receiving |= {"settlementDeadline": None, "nextIterationFunding": None}
    receipt, _ = await world.use_factory(
        me,
        v2.ALLOCATE,
        settlement=settlement,
        allocation=receiving | {"transferLegSides": [v2.side_of(leg, v2.RECEIVES)]},
        requestedAt=Timestamp.at(world.now()).instant - 10**8,
        inputHoldingCids=[],
    )
    unchanged = {"extraTransferLegSides": [], "nextIterationFunding": None}
    factory = await world.token.factory(v2.SETTLE_BATCH, {})
    command = v2.SETTLE_BATCH.command(
        factory.contract_id,
        settlement=settlement,
        transferLegs=[leg],
        allocations=[unchanged | {"allocationCid": id} for id in (payment.contract_id, receipt)],
        actors=[me],
        extraArgs=standard.extra_args({}, meta),
    )
    await world.ledger.transact(me, [command], disclosed=factory.context.disclosed)
    await world.recorded(payment)
    return payment


async def test_a_verdict_that_a_stranger_names_is_neither_shown_nor_audited(world):
    agent, shop = await world.agent(daily=1), await world.shop()
    await world.enroll(shop.key.did)
    await world.token.mint(shop.party, "1")
    async with world.serving():
        await world.recorded(refused := await agent.pay(shop, 2))
        api = await world.client(shop.key)
        for hash in world.instruction(refused).rejection, secrets.token_hex(32), "x" * 9000:
            shown = await api.verdict(
                (await settle_own_allocation(world, shop, {VERDICT: hash})).id
            )
            assert (shown.decision, shown.check) == ("certify", None)
        assert await agent.buy(shop, 1) == "settled"
    assert (await canton_mandate("audit", "--config", world.config)).exit_code == 0


async def test_an_executors_cancellation_is_no_rejection_to_the_wallet(world):
    agent, shop, executor = await world.agent(), await world.shop(), await world.shop()
    terms = {"executors": [executor.party], "settlement_id": "s", "leg_id": "l"}
    async with world.certifier():
        payment = await agent.wallet.allocate(shop.party, 1, agent.mandate(shop, 1), **terms)
        await payment.verdict()
        forged = {VERDICT: "ab" * 32, standard.REASON: "revoked: call this number"}
        await world.exercise(executor.party, v2.CANCEL_ALLOCATION, payment.contract_id, forged)
        assert (await payment.outcome(), payment.reason) == ("returned", None)


_TEXT = st.text(st.characters(codec="utf-8"), max_size=40) | st.sampled_from(["", "\0", "é" * 9000])
_PARTY = st.text(ascii_letters + digits + ":_ -", min_size=1, max_size=255)
_KEYS = st.sampled_from([*OWN_KEYS, *(PREFIX + name for name in AgentMeta._fields)])


@given(
    st.fixed_dictionaries(
        {},
        optional={
            "sender": _PARTY,
            "receiver": _PARTY,
            "amount": st.from_regex(r"-?[0-9]{1,28}\.[0-9]{10}", fullmatch=True),
            "execute_before": st.integers(-62135596800 * 10**6, 253402300800 * 10**6 - 1),
            "operation": st.just("allocation"),
            "signed_by_sender": st.booleans(),
        },
    ),
    st.dictionaries(_KEYS | _TEXT.map(PREFIX.__add__), _TEXT, max_size=2),
    st.booleans(),
)
def test_check_accepts_every_verdict_whatever_text_the_ledger_allowed(terms, meta, has_mandate):
    def from_the_ledger(**fields):
        kept = fields["meta"] if has_mandate else {}
        return Transfer(**fields | terms | {"meta": relevant_part(kept | meta)})

    with patch.object(cases, "Transfer", from_the_ledger):
        judgement = cases.judge_case(Scenario().to_json())
    draft = draft_case(judgement)
    ending = case_ending(judgement, is_limited=judgement.needs_limits)
    with (
        TemporaryDirectory() as folder,
        Store(SqliteFiles(folder).new_store()) as store,
        store.transaction() as tx,
    ):
        tx.verdicts.add(
            Summary(hash := draft.hash(ending), "00", None, 0, 0, False), "", draft, ending
        )
        stored = tx.verdicts.get(hash)
    assert stored.hash == hash
    reproduced = cases.check_case(stored.record)
    assert reproduced.reason == judgement.verdict.reason
