"""The owner's folder: names, what outranks it, and other programs' settings."""

import json

import pytest

from tests.support.command import in_process
from validator import home_folder
from validator.cli.common import fail
from validator.mandates import Malformed
from validator.names import Identity, Names
from validator.owner import Home, mcp_settings
from validator.wallet import Key, save_key

DID, PARTY = Key(bytes(32)).did, "shop::1220ab"
ENCODINGS = "utf-8", "utf-8-sig", "utf-16"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.delenv(home_folder.VARIABLE, raising=False)
    monkeypatch.chdir(tmp_path)
    return Home(home_folder.create())


def test_a_name_stands_for_one_identity_wherever_a_did_does(home, monkeypatch):
    assert in_process("name", "add", "ada", DID).exit_code == 0
    (below := home.path.parent / "below").mkdir()
    monkeypatch.chdir(below)
    assert DID in in_process("resolve", "ada", "--json").stdout
    for arguments, said in (
        (("name", "add", "ada", PARTY), "already stands for"),
        (("name", "add", "did:key:x", PARTY), "cannot be a name"),
        (("resolve", "bob"), "The names are: ada"),
    ):
        refused = in_process(*arguments)
        assert (refused.exit_code, said in refused.stderr) == (2, True)
    assert in_process("name", "remove", "ada").exit_code == 0 and not home.names().identities


def test_a_name_is_shown_only_beside_its_whole_identifier():
    names = Names({"shop": Identity(did=DID, party=PARTY)})
    shown = names.annotate(f"to {PARTY}, {DID}. Not {PARTY}c, my{PARTY} or {DID}:x")
    assert shown == f"to shop ({PARTY}), shop ({DID}). Not {PARTY}c, my{PARTY} or {DID}:x"


def test_flags_and_variables_outrank_the_folder(home, monkeypatch):
    save_key(Key.generate(), home.key_file)
    home.update(validator="ftp://folder")
    variable = {"CANTON_MANDATE_VALIDATOR": "ftp://variable"}
    used = []
    monkeypatch.setattr("validator.cli.funds.client", lambda url, key: fail(used.append(url)))
    for flags, environment in ([], {}), ([], variable), (["--validator=ftp://flag"], variable):
        in_process("budget", *flags, env=environment)
    assert used == ["ftp://folder", "ftp://variable", "ftp://flag"]


def test_help_needs_no_running_sandbox(home):
    home.update(config="validator.toml")
    assert in_process("approvals", "approve", "--help").exit_code == 0


def test_a_folder_that_others_can_write_is_not_believed(home):
    home.path.chmod(0o777)
    assert "closed to others" in in_process("name", "list").stderr


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_adding_a_server_keeps_the_rest_of_a_clients_settings(home, tmp_path, encoding):
    rest = {"zoom": 1.5, "greeting": "Grüezi", "mcpServers": {"other": {"command": "x"}}}
    text = json.dumps(rest, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    (real := tmp_path / "real.json").write_bytes(text.encode(encoding))
    (link := tmp_path / "link.json").symlink_to(real)
    for _ in range(2):
        mcp_settings.install(link, agent := home.folder_for("ada"))
    rest["mcpServers"] |= mcp_settings.server_settings(agent)["mcpServers"]
    assert json.loads(real.read_bytes()) == rest and link.is_symlink()


@pytest.mark.parametrize(
    "text",
    [
        "// a comment\n{}",
        '{"a": 1, "a": 2}',
        "[]",
        '{"mcpServers": {"ada": {"url": "x"}}}',
        '{"mcpServers": {"ada": {"args": 1}}}',
        '{"a": 1e400}',
        '{"mcpServers": {"ada": {"args": ["--agent", "ANOTHER"]}}}',
    ],
)
def test_settings_that_could_not_be_kept_whole_are_left_alone(home, tmp_path, text):
    (tmp_path / "agent.json").touch()  # Another owner's folder has an agent with the same name.
    (file := tmp_path / "settings.json").write_text(text := text.replace("ANOTHER", str(tmp_path)))
    with pytest.raises(Malformed, match=r"settings\.json"):
        mcp_settings.install(file, home.folder_for("ada"))
    assert file.read_text() == text
