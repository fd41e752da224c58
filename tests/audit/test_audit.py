"""Explaining, exporting and auditing what a real daemon has stored."""

import csv
import io
import json
import re
from functools import partial
from hashlib import sha256

import pytest

from tests.support.command import canton_mandate
from tests.support.stores import on_both
from tests.support.world import HOSTILE
from validator.audit.cases import check_case
from validator.certifier.replicas import note_settings
from validator.rules.remedies import REMEDIES
from validator.store.evidence import compress
from validator.store.rows import pack


class History:
    """A payment that settled, and one that was rejected, under an intent with hostile text."""

    async def make(self, world):
        self.world = world
        self.agent, shop = await world.agent(purpose=HOSTILE), await world.shop()
        async with world.certifier():
            for name, amount in ("good", 1999), ("bad", 5001):
                await world.recorded(payment := await self.agent.pay(shop, amount))
                setattr(self, name, world.instruction(payment))
        return self

    def run(self, *arguments):
        return canton_mandate(*arguments, "--config", self.world.config)

    def edit(self, *statements):
        with self.world.store.transaction():
            for sql, *values in statements:
                assert self.world.store._database.execute(sql, *values)

    def record(self, hash):
        with self.world.store.transaction() as tx:
            return tx.verdicts.get(hash).record


@pytest.fixture
async def history(world):
    return await History().make(world)


async def test_any_id_of_a_payment_explains_it(history):
    bad = history.bad
    for id in bad.id, bad.created_by, bad.ended_by, bad.rejection.upper():
        text = (await history.run("explain", id)).stdout
        assert "per_transaction_exceeded" in text and "has its funds back" in text
        lead = text.partition("\n\nInstruction ")[0]
        assert lead.startswith("Rejected, per_transaction_exceeded: ") and "pass " not in lead
        assert "limit: 50.00 USDX" in lead and REMEDIES["per_transaction_exceeded"] in lead
        assert "<script>" in text and all(map(str.isprintable, text.split("\n")))
        assert "\nERROR" not in text and "limit: 50.00 USDX" in text
    [found] = json.loads((await history.run("explain", history.good.id, "--json")).stdout)
    assert all(check["passed"] for check in found["verdicts"][0]["checks"])
    assert not check_case((await history.run("case", history.good.created_by)).stdout).reason
    unknown = await history.run("explain", "ab'")
    assert unknown.exit_code == 1 and "knows no instruction" in unknown.stderr


async def test_exports_keep_text_as_text_and_their_cases_judge_the_same(history):
    text = (await history.run("verdicts")).stdout
    good, bad = csv.DictReader(io.StringIO(text))
    assert (good["decision"], good["amount"], good["outcome"]) == (
        "certified",
        "19.9900000000",
        "settled",
    )
    assert bad["purpose"] == "'" + ascii(HOSTILE)[1:-1] and len(text.splitlines()) == 3

    only = "--rejected", "--agent", history.agent.key.did, "--since", "2020-01-01"
    lines = (await history.run("verdicts", "--format", "jsonl", "--cases", *only)).stdout
    [row] = map(json.loads, lines.splitlines())
    assert row["purpose"] == HOSTILE and lines.strip().isprintable()
    assert check_case(row["case"]).reason == row["reason"] == "per_transaction_exceeded"
    assert (await history.run("verdicts", "--format=jsonl", "--until", "2020-01-01")).stdout == ""
    assert "--since" in (await history.run("verdicts", "--since", "yesterday")).stderr


async def test_changes_say_who_did_what(history, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "dana")
    did = history.agent.key.did
    for command in ["suspend"], ["resume"], ["revoke"], ["revoke"]:
        await history.run(*command, did)
    lines = (await history.run("changes", "--format", "jsonl")).stdout.splitlines()
    rows = [row for row in map(json.loads, lines) if row["subject"] == did]
    assert [row["action"] for row in rows] == ["enrolled", "suspended", "resumed", "revoked"]
    assert rows[-1]["actor"] == "dana, at the command line"


def replacing(old, record, new):
    """Another text in a verdict's row, which then refers to no other evidence."""
    sql = "UPDATE verdicts SET record = ?, base = NULL, bundle = NULL, ending = '', hash = ?"
    return f"{sql} WHERE hash = ?", compress(record.encode(), None), pack(new), pack(old)


def evidence_edited(history):
    hash = history.good.certification
    return [replacing(hash, history.record(hash).replace("19.99", "19.98"), hash)]


def evidence_replaced_under_a_new_hash(history):
    """Whole in itself, so only the ledger can tell."""
    old = history.bad.rejection
    new = hash_of(forged := history.record(old).replace("50.01", "50.02"))
    sql = "UPDATE ended_instructions SET amount = '50.0200000000', rejection = ?"
    return [replacing(old, forged, new), (f"{sql} WHERE rejection = ?", pack(new), pack(old))]


def certification_invented(history):
    new = hash_of(forged := history.record(old := history.good.certification) + " ")
    sql = "UPDATE ended_instructions SET certification = ? WHERE certification = ?"
    return [replacing(old, forged, new), (sql, pack(new), pack(old))]


def hash_of(record):
    return sha256(b"canton-mandate/verdict/v1" + record.encode()).hexdigest()


def statement(sql):
    return lambda _: [(sql,)]


EDITS = [
    (evidence_edited, "no longer has its hash"),
    (evidence_replaced_under_a_new_hash, "the ledger has it, and the store has not"),
    (statement("UPDATE verdicts SET reason = NULL"), "evidence gives per_transaction_exceeded"),
    (statement("UPDATE verdicts SET reason = 'x'"), "a reason that does not exist"),
    (statement("UPDATE verdicts SET shadow = 1"), "took it as a rejection"),
    (statement("UPDATE verdicts SET judged_at = 5"), "another instruction or time"),
    (statement("DELETE FROM verdicts WHERE reason IS NULL"), "the store has not"),
    (statement("DELETE FROM evidence WHERE is_handed_in = 0"), "no longer has its hash"),
    (statement("UPDATE evidence SET content = hash"), "no longer has its hash"),
    (statement("UPDATE ended_instructions SET amount = '1.0000000000'"), "than its evidence has"),
    (statement("UPDATE ended_instructions SET outcome = 'failed'"), "another outcome"),
    (statement("UPDATE verdicts SET shadow = 1 WHERE reason IS NULL"), "stored as let through"),
    (statement("UPDATE verdicts SET valid_until = 1"), "another instruction or time"),
    (statement("UPDATE verdicts SET sender_id = 1"), "show it as another"),
    (certification_invented, "the ledger does not have it"),
]


@on_both
async def test_audit_finds_each_edit_of_the_database(history):
    database, tables = history.world.store._database, ["verdicts", "evidence", "ended_instructions"]
    with history.world.store.transaction():
        for table in tables:
            database.execute(f"CREATE TEMP TABLE clean_{table} AS SELECT * FROM {table}")
    for edit, finding in EDITS:
        history.edit(*edit(history))
        result = await history.run("audit")
        with history.world.store.transaction():
            for table in tables:
                database.execute(f"DELETE FROM {table}")
                database.execute(f"INSERT INTO {table} SELECT * FROM clean_{table}")
        assert result.exit_code == 1 and finding in result.stdout, (finding, result.output)
    clean = await history.run("audit")
    assert clean.stdout == "2 verdicts judged again, and 2 compared with the ledger: all agree.\n"
    assert clean.exit_code == (await history.run("audit", "--offline")).exit_code == 0


async def test_only_the_ledger_shows_a_whole_forgery_and_the_stores_offset_cannot_hide_it(history):
    history.edit(*evidence_replaced_under_a_new_hash(history))
    history.edit(("UPDATE instruments SET ledger_offset = 0",))
    assert [(await history.run("audit", *how)).exit_code for how in (["--offline"], [])] == [0, 1]
    history.edit(("UPDATE facts SET value = 'other' WHERE name = 'participant'",))
    result = await history.run("audit")
    assert result.exit_code == 2 and "followed the participant other" in result.stderr


async def test_no_command_passes_off_a_damaged_or_a_new_store(history):
    history.edit(*evidence_edited(history))
    for command in ["case"], ["explain"], ["explain", "--json"]:
        result = await history.run(*command, history.good.id)
        assert result.exit_code == 1 and "cannot be trusted" in result.stderr
    history.edit(("UPDATE verdicts SET reason = 'x'",))
    assert "a reason that does not exist" in (await history.run("verdicts")).stderr
    history.world.replace_store()
    for command in ["audit"], ["changes"], ["verdicts"], ["explain", "ab"]:
        result = await history.run(*command)
        assert result.exit_code == 2 and "store is new" in result.stderr


async def test_a_changed_setting_is_logged_without_its_secret(world):
    for resolver in "https://a.invalid", "https://b.invalid/secret", "https://b.invalid/secret":
        world.configure(resolvers={"universal_resolver": resolver})
        await world.store.run(partial(note_settings, world.settings))
    await world.agent()
    line, _ = (await canton_mandate("changes", "--config", world.config)).stdout.splitlines()
    assert re.search("universal_resolver.*b.invalid.*was.*a.invalid", line) and "secret" not in line


async def test_audit_agrees_with_a_providers_approvals_and_with_shadow_mode(provided):
    agent, shop = await provided.agent(funds=["200"]), await provided.shop()
    for mode in "shadow", "enforce":
        provided.configure(mode=mode)
        async with provided.certifier():
            for amount in 1, 5001:
                await (await agent.pay(shop, amount)).verdict()
    result = await canton_mandate("audit", "--config", provided.config)
    assert re.fullmatch("4 verdicts .* [34] compared with the ledger: all agree.\n", result.stdout)
