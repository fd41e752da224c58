"""The commands of controllers and agents."""

import asyncio
import json
import os
import shlex
import sys
import tracemalloc
from datetime import timedelta
from types import SimpleNamespace

import pytest

from resolvers import Document
from tests.support.command import canton_mandate, in_process
from tests.support.fork_server import start_python
from tests.support.world import eventually
from validator.mandates import Bundle, Delegation, Malformed
from validator.mandates.times import parse_duration
from validator.store.position import Hold
from validator.wallet import Key, WalletError, load_key, save_key


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
async def scene(world, tmp_path):
    agent, shop = await world.agent(), await world.shop()
    save_key(agent.key, tmp_path / "agent.key")
    save_key(agent.owner, tmp_path / "owner.key")
    environment = {"CANTON_MANDATE_VALIDATOR": world.url} | world.environment(world.wallet_user)

    def cli(line, **options):
        line = line.format(agent=agent.key.did, shop=shop.key.did)
        return canton_mandate(*shlex.split(line), env=environment, **options)

    async with world.serving():
        yield agent, shop, cli


DELEGATE = (
    "delegate --key owner.key --agent {agent} --per-payment 19.99 --daily 50 --for 7d --out d.json"
)
INTENT = (
    "intent --key owner.key --agent {agent} --budget 30 --for 1d --out i.json -y --description "
)
PAY = "pay 19.99 --to {shop} --key agent.key --mandate d.json"


def test_a_key_file_is_private_and_never_overwritten(tmp_path):
    did, path = in_process("key", "new", "a.key").stdout.strip(), tmp_path / "a.key"
    assert path.stat().st_mode & 0o777 == 0o600
    assert in_process("key", "new", "a.key").exit_code == 1
    assert load_key(path).did == in_process("key", "show", "a.key").stdout.strip() == did
    assert load_key(path).seed.hex() not in repr(load_key(path))
    path.chmod(0o644)
    with pytest.raises(WalletError, match="chmod 600"):
        load_key(path)


def test_a_passphrase_seals_the_seed(tmp_path):
    in_process("key", "new", "a.key", "--passphrase", input="caf\u00e9\ncaf\u00e9\n")
    key = load_key(path := tmp_path / "a.key", "cafe\u0301")
    assert key.seed.hex() not in path.read_text()
    for passphrase, cause in (None, "needs its passphrase"), ("tea", "not the passphrase"):
        with pytest.raises(WalletError, match=cause):
            load_key(path, passphrase)


def test_an_external_key_signs_through_its_command(tmp_path):
    key = Key(b"x" * 32)
    program = (
        "from nacl.signing import SigningKey;"
        "print(SigningKey(b'x' * 32).sign(bytes.fromhex(input())).signature.hex())"
    )
    for name, public in ("right", key.public_key), ("wrong", Key.generate().public_key):
        command = shlex.join([sys.executable, "-c", program])
        in_process("key", "external", name, "--public-key", public.hex(), "--command", command)
    assert load_key(tmp_path / "right").sign(b"root") == key.sign(b"root")
    with pytest.raises(WalletError, match="another key"):
        load_key(tmp_path / "wrong").sign(b"root")


def test_a_did_web_document_lists_its_keys(tmp_path):
    did = "did:web:localhost%3A8443:bob"
    for name in "old.key", "new.key":
        in_process("key", "new", name, "--did", did)
    result = in_process("key", "document", "old.key", "new.key")
    assert result.stderr == "Host this at https://localhost:8443/bob/did.json\n"
    expected = tuple(load_key(tmp_path / name).public_key for name in ("old.key", "new.key"))
    assert Document.parse(did, json.loads(result.stdout)).signing_keys == expected


def test_durations():
    assert [parse_duration(text) for text in ("7d", "1h30m")] == [
        timedelta(7),
        timedelta(minutes=90),
    ]
    for text in "7", "0s", "-1d", "1.5h", "7 days", "999999w", "1y":
        with pytest.raises(Malformed):
            parse_duration(text)


async def test_a_person_reads_the_terms_before_anything_is_signed(scene, tmp_path):
    _, _, cli = scene
    declined = await cli(DELEGATE, input="n\n")
    assert "up to 19.99 USDX at a time,\n  and up to 50.00 USDX in any 24 hours" in declined.stdout
    assert (declined.exit_code, (tmp_path / "d.json").exists()) == (1, False)
    assert json.loads((await cli("budget --key agent.key --json")).stdout)["mandates"] == []

    assert (await cli(DELEGATE, input="y\n")).stderr == ""
    assert (
        Bundle.parse((tmp_path / "d.json").read_bytes()).body(Delegation).max_per_transaction
        == 1999
    )
    assert (
        "is revoked, with any payment pending"
        in (await cli(DELEGATE + " -y --out new.json")).stdout
    )
    assert "Rejected, revoked" in (await cli(PAY)).stdout


async def test_it_warns_when_the_agent_could_leave_the_mandate_out(scene, world):
    agent, _, cli = scene
    cart = "cart --key owner.key --intent i.json --to {shop} --amount 19.99 --out c.json -y"
    assert "leave the intent out" in (await cli(INTENT + "Data")).stderr
    assert "sign its own carts" in (await cli(cart)).stderr
    await world.enroll(
        agent.key.did, controller=agent.owner.did, requires=["approved_cart"], update=True
    )
    assert [(await cli(line)).stderr for line in (DELEGATE + " -y", INTENT + "Data", cart)] == [
        ""
    ] * 3
    assert "issuer_unauthorized" in (await cli(PAY + " --mandate i.json")).stdout
    assert (await cli(PAY + " --mandate i.json --mandate c.json")).stdout == "Settled: 19.99 USDX\n"


async def test_a_refusal_shows_the_amounts_compared(scene):
    _, _, cli = scene
    await cli(DELEGATE + " -y"), await cli(INTENT + "Data")
    first = json.loads((await cli(PAY + " --mandate i.json --json")).stdout)
    assert (
        await cli(f"verdict {first['id']} --key owner.key")
    ).stdout == "It has settled\nIt was certified\n"
    for line in PAY + " --mandate i.json", PAY + " --mandate i.json --dry-run":
        result = await cli(line)
        assert result.exit_code == 1
        assert result.stdout.endswith(
            "amount: 19.99 USDX\n  spent: 19.99 USDX\n  limit: 30.00 USDX\n"
        )


async def test_an_undecided_payment_says_not_to_pay_again_and_can_be_withdrawn(scene, world):
    _, _shop, cli = scene
    await cli(DELEGATE + " -y")
    with world.store.transaction() as tx:
        tx.position.hold = Hold.UNCONFIRMED
    result = await cli(PAY + " --wait 1s")
    assert (result.exit_code, "Do not pay again" in result.stdout) == (3, True)
    balance, waiting = (await cli("balance --key agent.key")).stdout.splitlines()
    assert (balance, waiting.partition(":")[0]) == (
        "80.01 USDX",
        "  19.99 out, waiting for a verdict",
    )
    assert "100.00 USDX" in (await cli(f"withdraw {waiting.split()[-1]} --key agent.key")).stdout


async def test_a_payment_is_withdrawn_by_the_id_that_pay_gave(scene, world):
    _, _, cli = scene
    slow = await world.shop(preapproved=False)
    await cli(DELEGATE + " -y")
    id = json.loads((await cli(PAY.replace("{shop}", slow.party) + " --json")).stdout)["id"]
    await eventually(lambda: world.instruction(SimpleNamespace(id=id)).certified)
    assert "100.00 USDX" in (await cli(f"withdraw {id} --key agent.key")).stdout
    await world.recorded(SimpleNamespace(id=id))
    result = await cli(f"verdict {id} --key agent.key")
    assert (result.exit_code, "nothing was paid" in result.stdout) == (1, True)


async def test_inspect_shows_text_as_text_and_finds_an_edit(scene, tmp_path):
    _, _, cli = scene
    signing = await cli(INTENT + "'Data\n\x1b[2Jfor ever'")
    result = await cli("inspect i.json --decimals 2")
    assert "up to 30.00 tokens in all\n  for 'Data\\n\\x1b[2Jfor ever'" in result.stdout
    assert "\x1b" not in signing.stdout + result.stdout
    (path := tmp_path / "i.json").write_text(path.read_text().replace('"3000"', '"9000"'))
    edited = await cli("inspect i.json")
    assert (result.exit_code, edited.exit_code, "NOT VALID" in edited.stdout) == (0, 1, True)
    assert "is not that of" in (await cli("hand-in i.json --key agent.key")).stderr


async def test_what_a_person_mistypes_is_named_and_nothing_is_sent(scene):
    agent, _, cli = scene
    await cli(DELEGATE + " -y")
    for line, cause in (
        (DELEGATE.replace("19.99", "19,99"), "--per-payment: '19,99' is not an amount"),
        (DELEGATE.replace("19.99", "19.999"), "more than 2 decimals"),
        (DELEGATE.replace("7d", "7"), "--for: '7' is not a duration"),
        (DELEGATE.replace("d.json", "owner.key"), "not overwritten"),
        (INTENT.replace("i.json", "d.json") + "Data", "is no intent"),
        ("revoke {agent}x --key owner.key", "is it spelt right"),
        ("revoke d.json --key agent.key", "is no authority"),
        (DELEGATE.replace("owner.key", "agent.key"), "does not name you"),
        (PAY.replace("19.99", "0"), "more than zero"),
        (PAY.replace("19.99", "101"), "the wallet has only 100"),
        (PAY.replace("{shop}", "did:web:nobody.test"), "has no party"),
        (PAY.replace("d.json", "agent.key"), "agent.key: unknown member"),
        (PAY.replace("agent.key", "d.json"), "d.json: not a key file"),
    ):
        result = await cli(line)
        assert (result.exit_code > 0, cause in result.stderr) == (True, True), result.stderr
    assert await agent.wallet.balance() == 10_000


@pytest.mark.parametrize(
    "line",
    ["check F", "inspect F", "confirm --config F", "enroll --csv F --config F", "key show F"],
)
def test_a_100_mb_file_is_refused_in_little_memory(tmp_path, line):
    with (tmp_path / "F").open("wb") as file:
        file.truncate(100_000_000)
    in_process(*line.split())  # Imports are not what is measured.
    tracemalloc.start()
    result = in_process(*line.split())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.exit_code, "it has more than" in result.stderr, peak < 10_000_000) == (
        2,
        True,
        True,
    )


async def test_a_repeated_pay_reports_the_first_and_pays_nothing(scene):
    agent, _, cli = scene
    await cli(DELEGATE + " -y")
    keyed = PAY + " --idempotency-key 'order 1'"
    first, again = await cli(keyed), await cli(keyed.replace("19.99", "all"))
    assert (again.exit_code, "Nothing more was paid" in again.stderr) == (0, True)
    assert (
        again.stderr.partition("Payment id: ")[2] == first.stderr.partition("Payment id: ")[2] != ""
    )
    other = await cli(keyed.replace("19.99", "5"))
    assert (other.exit_code, "of 19.99 USDX" in other.stderr, "of 5 USDX" in other.stderr) == (
        2,
        True,
        True,
    )
    assert await agent.wallet.balance() == 8001


async def test_an_interrupted_pay_prints_the_command_that_resumes_it(world, scene):
    agent, shop, cli = scene
    await cli(DELEGATE + " -y")
    await world.store.run(lambda tx: setattr(tx.position, "hold", Hold.UNCONFIRMED))
    line = shlex.split(PAY.format(shop=shop.key.did) + f" --validator {world.url}")
    process = await start_python(
        *("-m", "validator", *line),
        env=os.environ | world.environment(world.wallet_user),
        stderr=asyncio.subprocess.PIPE,
    )
    await eventually(agent.wallet.under_way)
    process.terminate()
    command = (await process.communicate())[1].decode().splitlines()[-1]
    assert process.returncode == 3
    await world.store.run(lambda tx: setattr(tx.position, "hold", None))
    resumed = await cli(command.replace("canton-mandate", "", 1))
    assert (resumed.exit_code, await shop.wallet.balance()) == (0, 1999)
