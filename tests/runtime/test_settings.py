import pytest

from tests.support.command import in_process
from validator.runtime import load_settings

CONFIG = """
[registry]
chain = "canton:test"

[[instruments]]
admin = "registry::1220ab"
id = "USDX"
"""


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "validator.toml").write_text(CONFIG)
    return path


def test_the_defaults_are_strict_and_local(path):
    settings = load_settings(path, {})
    assert (settings.registry.profile, settings.registry.did_methods) == ("strict", {"key"})
    assert (settings.ledger.address, settings.resolvers.hosts) == ("127.0.0.1:6865", ())
    assert settings.store.url == f"sqlite:///{path.parent}/canton-mandate.db"


def test_the_environment_overrides_the_file(path):
    settings = load_settings(
        path,
        {
            "CANTON_MANDATE_LEDGER__ADDRESS": "[::1]:5001",
            "CANTON_MANDATE_REGISTRY__DID_METHODS": '["web"]',
            "CANTON_MANDATE_INSTRUMENTS__0__DECIMALS": "2",
            "CANTON_MANDATE_CONFIG": "not a setting",
        },
    )
    assert (settings.ledger.address, settings.registry.did_methods) == ("[::1]:5001", {"web"})
    assert settings.instruments[0].decimals == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_reads_the_same_however_it_was_saved(path, encoding):
    clean = load_settings(path, {})
    path.write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    assert load_settings(path, {}) == clean


@pytest.mark.parametrize(
    ("addition", "environment", "message"),
    [
        ("[ledger]\nadress = 'a:1'", {}, "ledger.adress: unknown name; did you mean address?"),
        ("[ledger]\naddress = 'http://a:1'", {}, "ledger.address: an address is HOST:PORT"),
        ("decimals = 99", {}, "instruments.0.decimals: input should be less than or equal to 18"),
        ("[store]\nurl = 'mysql://u:secret@h'", {}, "store.url: a store's URL is"),
        ("[resolvers]\ncache_seconds = 301", {}, "resolvers.cache_seconds"),
        ("[[resolvers.hosts]]\nname = 'a'\nca_file = 'gone'", {}, "hosts.0.ca_file: cannot read"),
        ("[[instruments]]\nadmin = 'registry::1220ab'\nid = 'USDX'", {}, "listed twice"),
        ("= 5", {}, "not TOML: Invalid statement (at line 8"),
        ("a = " + "[" * 100_000, {}, "nested too deeply"),
        ("a = " + "9" * 1_000_000, {}, "not TOML: Exceeds the limit"),
        ("#" * 2_000_000, {}, "more than 1048576 bytes"),
        ("", {"CANTON_MANDATE_REGISTRY__PROFILE": "lax"}, "_PROFILE: registry.profile: input"),
        ("", {"CANTON_MANDATE_LEGDER__ADDRESS": "a:1"}, "_ADDRESS: legder: unknown name"),
        ("", {"CANTON_MANDATE_INSTRUMENTS__5__ID": "X"}, "_ID: there is no such setting"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_wrong_setting_gets_one_line_that_names_it(path, addition, environment, message):
    path.write_text(CONFIG + addition)
    result = in_process("confirm", "--config", path, env=environment)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert message in result.stderr
    assert "secret" not in result.stderr
