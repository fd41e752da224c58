import json
import re
import shlex
from dataclasses import replace

import pytest

from tests.support.command import canton_mandate
from tests.support.credentials import ADMINISTRATOR
from tests.support.tenzro import Node
from validator.mandates import party_hint
from validator.rules import Revocation
from validator.wallet import Key, did_document, prove_party


@pytest.fixture
def cli(world):
    return lambda *arguments: canton_mandate(
        *arguments,
        "--config",
        world.config,
        env=world.environment(ADMINISTRATOR if arguments[0] == "enroll" else world.user),
    )


def enrolled(world):
    with world.store.transaction() as tx:
        return tx.enrolments.all()


async def test_enrolling_is_safe_to_repeat_and_changes_only_when_told(world, cli):
    agent, owner = Key.generate().did, Key.generate().did
    first, again = [await cli("enroll", agent, "--controller", owner) for _ in range(2)]
    assert (first.stdout, first.stderr) == (again.stdout, "")
    [enrolment] = enrolled(world)
    assert first.stdout.strip() == enrolment.party
    assert (enrolment.party.partition("::")[0], enrolment.instrument.id) == (
        party_hint(agent),
        "USDX",
    )

    assert (await cli("enroll", agent)).stdout == first.stdout
    looser = await cli("enroll", agent, "--controller", "none")
    assert (looser.exit_code, enrolled(world)) == (1, [enrolment])
    assert "other terms (controller)" in looser.stderr
    await cli("enroll", agent, "--require", "intent", "--update")
    assert enrolled(world) == [replace(enrolment, requires={"intent"})]
    assert (
        "its own limits" in (await cli("enroll", agent, "--controller", "none", "--update")).stderr
    )
    assert "ungoverned" in (await cli("enroll", agent, "--require", "none", "--update")).stderr


async def test_an_agent_that_its_controller_revoked_stays_revoked_under_another(world, cli):
    agent = await world.agent(funds=[])
    await world.store.run(lambda tx: tx.revocations.add(Revocation(agent.key.did, agent.owner.did)))
    await cli("enroll", agent.key.did, "--controller", Key.generate().did, "--update")
    assert json.loads((await cli("agents", agent.key.did, "--json")).stdout)["status"] == "revoked"


async def test_a_user_who_may_not_allocate_is_told_what_to_do(world):
    if not world.credentials:
        pytest.skip("everyone may allocate")
    result = await canton_mandate("enroll", Key.generate().did, "--config", world.config)
    assert (result.exit_code, "give --party" in result.stderr) == (1, True)


async def test_the_operator_gets_a_refusal_as_a_case_that_check_judges_alike(world, cli):
    agent, shop = await world.agent(), await world.shop()
    async with world.certifier():
        assert await agent.buy(shop, 5001) == "per_transaction_exceeded"
    [line] = (await cli("refusals")).stdout.splitlines()
    (path := world.folder / "case.json").write_text((await cli("case", line.split()[-1])).stdout)
    assert "amount 5001, limit 5000" in (await canton_mandate("check", path)).stdout


async def test_the_controller_comes_from_the_document_and_an_alias_is_refused(world, cli):
    node = Node(world.host)
    world.configure(
        registry={"did_methods": ["key", "tenzro", "pdis"]},
        resolvers={"tenzro_node": node.settings},
    )
    id = party_hint(world.admin)
    node.register("did:tenzro:human:c", b"c" * 32)
    node.register(f"did:tenzro:machine:c:{id}", b"m" * 32, "did:tenzro:human:c")
    other = await cli("enroll", f"did:tenzro:machine:c:{id}", "--controller", Key.generate().did)
    assert "names another controller" in other.stderr
    await cli("enroll", f"did:tenzro:machine:c:{id}")
    alias = await cli("enroll", f"did:pdis:agent:c:{id}", "--update")
    assert (alias.exit_code, "already enrolled as did:tenzro:" in alias.stderr) == (1, True)
    assert [each.controller for each in enrolled(world)] == ["did:tenzro:human:c"]


async def test_a_party_outside_the_trusted_namespaces_needs_its_dids_word(world, cli):
    key = Key.generate()
    party = await world.ledger.allocate_party(party_hint(key.did))
    world.configure(registry={"trusted_namespaces": []})
    absent = f"{party_hint(key.did)}::1220{'ab' * 32}"
    for arguments, cause in (
        ([party], "needs a proof"),
        ([party, "--proof", prove_party(Key.generate(key.did), party)], "not a signature"),
        ([party, "--proof", prove_party(key, absent)], "not a signature"),
        ([absent, "--proof", prove_party(key, absent)], "does not know the party"),
        ([world.admin], "is not a party of"),
    ):
        assert cause in (await cli("enroll", key.did, "--party", *arguments)).stderr
    assert enrolled(world) == []
    await cli("enroll", key.did, "--party", party, "--proof", prove_party(key, party))
    assert [each.party for each in enrolled(world)] == [party]


async def test_what_cannot_be_enrolled_says_why(world, cli):
    did = Key.generate().did
    world.host.routes["/down/did.json"] = lambda request: request.answer(503)
    for arguments, status, cause in (
        (["agent"], 2, "is not a DID"),
        (["did:example:a"], 1, "did_methods does not list example"),
        ([world.host.did("gone")], 1, "answered 404"),
        ([world.host.did("down")], 2, "cannot tell"),
        ([did, "--controller", did], 1, "its own controller"),
        ([did, "--require", "carts"], 2, "'approved_cart'"),
        ([did, "--instrument", "GOLD"], 1, "name one of the instruments"),
    ):
        result = await cli("enroll", *arguments)
        assert (result.exit_code, cause in result.stderr) == (status, True), result.stderr
    assert enrolled(world) == []


A, B, OWNER = (Key(bytes([number]) * 32).did for number in range(3))
CLEAN = f"did,controller,requires\n{A},{OWNER},cart intent\n{B},,\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace("cart intent", "cart, intent")).encode(),
        ("Agents, December,,\n,,\n" + CLEAN + "\n,,\n").encode(),
        CLEAN.replace(",", " ,\u00a0").replace("did ", " DID ").encode(),
        f'"Requires", "did","controller",\n"cart,intent", "{A}","{OWNER}",\n,{B}\n'.encode(),
    ],
    ids=range(8),
)
async def test_a_csv_file_reads_the_same_however_it_was_saved(world, cli, content):
    (path := world.folder / "agents.csv").write_bytes(content)
    assert (await cli("enroll", "--csv", path)).exit_code == 0
    assert {(e.did, e.controller, e.requires) for e in enrolled(world)} == {
        (A, OWNER, frozenset({"cart", "intent"})),
        (B, None, frozenset()),
    }


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("controller", "controler"), "line 1: the column 'controler' is unknown"),
        (CLEAN.partition("\n")[2], "no header row"),
        (CLEAN + "agent,,\n", "line 4: did: 'agent' is not a DID"),
        (CLEAN + f"{OWNER},,,cart\n", "line 4: 'cart' is under no heading"),
        (CLEAN + "did:example:a,,\n", "line 4: did:example:a: registry.did_methods"),
        (CLEAN + f"{A},,cart\n", f"line 4: {A} is enrolled on other terms"),
        (CLEAN + "x" * 200_000, "field larger than field limit"),
        (CLEAN + f"{B}\n" * 10_000, "more than 10000 rows"),
        (CLEAN + "\n" * 5_000_000, "more than 4194304 bytes"),
    ],
    ids=range(9),
)
async def test_one_bad_row_enrols_nobody_and_is_named(world, cli, content, cause):
    (path := world.folder / "agents.csv").write_text(content)
    result = await cli("enroll", "--csv", path)
    assert cause in result.stderr
    assert (result.exit_code > 0, enrolled(world)) == (True, [])


async def test_every_bad_row_is_reported_in_one_run(world, cli):
    path, late = world.folder / "agents.csv", Key.generate().did
    refused = f"did:example:a,,\n{A},,cart\n{late},{late},\n"
    for rows, status, lines in (refused, 1, "456"), (f"did:,,\n{refused}{B},,x\n", 2, "45678"):
        path.write_text(CLEAN + rows)
        result = await cli("enroll", "--csv", path)
        assert "".join(re.findall(r"agents.csv: line (\d)", result.stderr)) == lines
        assert result.stderr.endswith(f"those {len(lines)} rows, and run the command again.\n")
        assert (result.exit_code, enrolled(world)) == (status, [])


async def test_an_unknown_column_is_skipped_only_with_the_option_that_its_error_offers(world, cli):
    path = world.folder / "agents.csv"
    path.write_text(text := f'"Team, floor",did,Notes,controller\nx,{A},"a,\nb",{OWNER}\n')
    offered = shlex.split((await cli("enroll", "--csv", path)).stderr.partition(" add ")[2])
    assert offered == ["--ignore-column", "team, floor", "--ignore-column", "notes"]
    ours = await cli("enroll", "--csv", path, *offered, "--ignore-column", "Controller")
    path.write_text(text + f'y,{B},"unclosed,\nz,{OWNER},,\n')
    assert "takes in later rows" in (await cli("enroll", "--csv", path, *offered)).stderr
    assert "cannot be ignored" in ours.stderr and enrolled(world) == []
    path.write_text(text)
    assert (await cli("enroll", "--csv", path, *offered)).exit_code == 0
    assert [(each.did, each.controller) for each in enrolled(world)] == [(A, OWNER)]


async def test_the_operator_sees_budgets_and_suspends_resumes_and_revokes(world, cli):
    agent, shop = await world.agent(daily=5000), await world.shop()
    async with world.certifier():
        await world.recorded(await agent.pay(shop, 1999))
        assert "30.01 USDX left of 50.00 USDX for 24 hours" in (await cli("agents")).stdout
        for command, status, verdict in (
            ("suspend", "suspended", "revoked"),
            ("resume", "active", "settled"),
            ("revoke", "revoked", "revoked"),
            ("resume", "revoked", "revoked"),
        ):
            await cli(command, agent.owner.did)
            shown = json.loads((await cli("agents", agent.key.did, "--json")).stdout)
            assert (shown["status"], await agent.buy(shop, 1)) == (status, verdict)
    assert "is it spelt right" in (await cli("revoke", agent.key.did + "x")).stderr


async def test_resolve_shows_what_the_validator_would_see(world, cli):
    key, host = Key.generate(), world.host
    assert json.loads((await canton_mandate("resolve", key.did, "--json")).stdout)[
        "signing_keys"
    ] == [key.public_key.hex()]
    host.routes["/bob/did.json"] = did_document(host.did("bob"), key.public_key, controller=key.did)
    host.routes["/down/did.json"] = lambda request: request.answer(503)
    assert (await canton_mandate("resolve", host.did("bob"))).exit_code == 1
    assert host.requests == []
    shown = (await cli("resolve", host.did("bob"))).stdout
    assert f"signing key   {key.public_key.hex()}\n  controller    {key.did}" in shown
    assert [(await cli("resolve", host.did(name))).exit_code for name in ("gone", "down")] == [1, 2]
