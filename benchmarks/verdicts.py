"""One verdict: against Cedar, against one signature, and against a long history."""

import json
import secrets
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cedarpy
from nacl.signing import VerifyKey

from benchmarks.scene import CHAIN, NAMESPACE, NOW, Agent, Figure, microseconds_each, settings_for
from validator.certifier.check import Basis
from validator.certifier.gather import Gathered
from validator.certifier.judging import Judgement, judge_question
from validator.certifier.load import Conditions, Request, load
from validator.certifier.records import draft_case
from validator.certifier.reserve import Judged, reserve
from validator.mandates import Timestamp
from validator.mandates.times import DAY
from validator.rules import Evidence, Transfer, Verdict, check_limits, judge
from validator.rules.limits import intent_total, principal_total
from validator.store import Duty, Instruction, Store, Transaction
from validator.wallet import Key

_ADMIN = f"registry::{NAMESPACE}"
_NOW = Timestamp.at(NOW).instant
_SETTINGS = settings_for(_ADMIN, "sqlite:///unused")
_POLICIES = _SETTINGS.policies(NAMESPACE)


def _verdict(transfer: Transfer, evidence: Evidence) -> None:
    verdict = judge(transfer, evidence, _POLICIES[transfer.instrument], _NOW)
    assert isinstance(verdict, Verdict)
    spent = {limit.total: 5 for limit in verdict.limits}
    assert not check_limits(verdict, nonce_taken=False, spent=spent).reason


def _inputs(agent: Agent) -> tuple[Transfer, Evidence]:
    transfer, bundle = agent.payment()
    identities = agent.gathered(bundle).identities
    return transfer, Evidence(enrolments=(agent.enrolment,), identities=identities, bundle=bundle)


def _cedar_call(agent: Agent) -> tuple[dict[str, Any], Any, Any]:
    """The same payment. The agent and its mandates are entities, and the rest is the context."""
    did, owner, mandate = agent.key.did, agent.owner.did, agent.mandate()
    assert mandate.cart
    roots = [each.body.root.hex() for each in (agent.delegation, agent.intent, mandate.cart)]
    window = {"start": _NOW - DAY, "end": _NOW + DAY}
    instrument = agent.instrument.id_hash.hex()
    attributes = {
        "did": did,
        "party": agent.party,
        "controller": owner,
        "instrument": instrument,
        "requires": ["cart"],
        "revoked": [],
        "delegation": window
        | {"root": roots[0], "principal": did, "controller": owner, "signer": owner}
        | {"operations": ["transfer"], "protocols": ["ap2"], "chains": [CHAIN]}
        | {"per_payment": 100, "daily": 10**12},
        "intent": window
        | {"root": roots[1], "principal": did, "signer": owner}
        | {"instrument": instrument, "budget": 10**12},
    }
    cart = {"root": roots[2], "intent": roots[1], "payee": agent.receiver, "total": 1}
    context = window | {
        "now": _NOW,
        "sender": agent.party,
        "receiver": agent.receiver,
        "amount": 1,
        "instrument": instrument,
        "execute_before": _NOW + DAY,
        "controller": owner,
        "issuer": did,
        "roots": dict(zip(("delegation", "intent", "cart"), roots, strict=True)),
        "cart": cart | {"signer": did, "instrument": instrument, "end": _NOW + DAY},
        "nonce_taken": False,
        "spent_today": 5,
        "spent_of_intent": 5,
    }
    entity = {"uid": {"type": "Agent", "id": did}, "attrs": attributes, "parents": []}
    request = {"principal": entity["uid"], "context": context}
    request |= {"action": 'Action::"transfer"', "resource": f'Chain::"{CHAIN}"'}
    policy = cedarpy.PolicySet.from_str(Path(__file__).with_name("mandate.cedar").read_text())
    return request, policy, cedarpy.Entities.from_json_str(json.dumps([entity]))


def rules(rounds: int = 30) -> Iterator[Figure]:
    agent = Agent(_ADMIN, Key.generate())
    known, call = _inputs(agent), _cedar_call(agent)
    assert cedarpy.is_authorized(*call).allowed
    times = microseconds_each(
        rounds,
        200,
        rules=lambda _: _verdict(*known),
        cedarpy=lambda _: cedarpy.is_authorized(*call),
    )
    ratio = times["rules µs"] / times["cedarpy µs"]
    yield Figure("The rules alone, against cedarpy", ratio, "x", "at most 0.5", ratio <= 0.5, times)

    new, digest = [_inputs(agent) for _ in range(rounds * 200)], bytes(32)
    key, signature = VerifyKey(agent.key.public_key), agent.key.sign(digest)
    times = microseconds_each(
        rounds,
        200,
        verdict=lambda n: _verdict(*new[n]),
        pynacl=lambda _: key.verify(digest, signature),
    )
    ratio = times["verdict µs"] / times["pynacl µs"]
    yield Figure(
        "A whole verdict, against one signature", ratio, "x", "at most 2", ratio <= 2, times
    )


def _fill(store: Store, agent: Agent, past: int) -> None:
    """Rows as payments leave them, but with empty evidence. A tenth are this agent's, today."""
    own, database = past // 10, store._database
    numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?)"
    hash, id = "randomblob(33)", "randomblob(70)"
    database.execute("PRAGMA cache_size = -500000")
    with store.transaction():
        for table, values in (
            ("nonces", "lower(hex(randomblob(32))), NULL"),
            ("evidence", f"{hash}, NULL, x'', 1"),
            ("verdicts", f"{hash}, {id}, NULL, i, NULL, 0, i % 999, NULL, {hash}, x'', ''"),
            (
                "ended_instructions",
                f"{id}, NULL, 1, NULL, NULL, '', i, {hash}, 'completed', i, {hash}, NULL, '', '',"
                " '1', '', '', i, '{}', 1, 0, 'transfer', NULL, NULL",
            ),
        ):
            database.execute(f"{numbers} INSERT INTO {table} SELECT {values} FROM n", past)
        insert = f"{numbers} INSERT INTO settlements SELECT"
        database.execute(
            f"{insert} printf('%x%063d', i % 16, i % 999), i, i FROM n", 2 * (past - own)
        )
        for total in principal_total(agent.key.did), intent_total(agent.intent.body.root):
            database.execute(f"{insert} ?, ? - ? + i, i FROM n", own, total.id, _NOW, own)
            database.execute("INSERT INTO totals VALUES (?, '0', ?, ?)", total.id, str(own), _NOW)


def _store_verdict(tx: Transaction, transfer: Transfer, gathered: Gathered) -> None:
    """One payment's steps through the pipeline, as a batch of one."""
    instruction = Instruction(
        id=(id := secrets.token_hex(69)),
        contract_id=id,
        interface="TransferInstruction",
        duty=Duty.JUDGE,
        created_at=_NOW,
        created_by="",
        transfer=transfer,
    )
    tx.instructions.save(instruction)
    [loaded] = load(Conditions(_POLICIES, _NOW, False), [Request(id, gathered)], tx)
    assert loaded and loaded.question and loaded.evidence
    judgement = judge_question(loaded.question, loaded.evidence)
    assert isinstance(judgement, Judgement)
    basis = Basis(loaded.question, loaded.evidence, loaded.revision)
    [stored] = reserve([Judged(instruction, basis, judgement, draft_case(judgement), False)], tx)
    assert stored and stored.reservation


def history(folder: Path, past: int, rounds: int = 30) -> Iterator[Figure]:
    agent, size = Agent(_ADMIN, Key.generate()), 50
    with Store(f"sqlite:///{folder}/full.db") as store:
        _fill(store, agent, past)
    with ExitStack() as stack:

        def verdict_in(name: str) -> Any:
            store = stack.enter_context(Store(f"sqlite:///{folder}/{name}.db"))
            payments = [agent.payment() for _ in range(rounds * size)]
            with store.transaction() as tx:
                tx.enrolments.put(agent.enrolment)

            def verdict(number: int) -> None:
                transfer, bundle = payments[number]
                with store.transaction() as tx:
                    _store_verdict(tx, transfer, agent.gathered(bundle))

            return verdict

        times = microseconds_each(rounds, size, full=verdict_in("full"), empty=verdict_in("empty"))
    ratio, what = times["full µs"] / times["empty µs"], f"A stored verdict after {past:,} payments"
    yield Figure(f"{what}, against none", ratio, "x", "at most 1.3", ratio <= 1.3, times)
