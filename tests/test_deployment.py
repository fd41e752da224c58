"""The files that deploy a validator, as far as they can be checked with no Docker engine."""

import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

from ruamel.yaml import YAML

from tests.support.command import in_process
from validator.runtime import load_settings

ROOT = Path(__file__).parent.parent
SERVICES = YAML(typ="safe").load(ROOT / "docker-compose.yml")["services"]
ADMIN = "registry::1220" + "ab" * 32


def test_the_compose_file_fits_its_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    assert subprocess.run([*check, "docker-compose.yml"], cwd=ROOT).returncode == 0


def test_every_published_port_is_on_loopback():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.partition(":")[0] for port in ports} == {"127.0.0.1"}


def test_the_stacks_validator_loads_its_settings_and_finds_its_neighbours():
    validator = SERVICES["validator"]
    environment = {
        name: value.replace("${TOKEN_ADMIN:-}", ADMIN)
        for name, value in validator["environment"].items()
    }
    [(source, target, _)] = [volume.split(":") for volume in validator["volumes"]]
    settings = load_settings(ROOT / source, environment)
    assert f"CANTON_MANDATE_CONFIG={target}" in (ROOT / "Dockerfile").read_text()
    assert settings.ledger.address.partition(":")[0] in SERVICES
    assert urlsplit(settings.store.url).hostname in SERVICES
    assert settings.instruments[0].admin == ADMIN


def test_the_image_is_built_from_files_that_exist_and_does_not_run_as_root():
    dockerfile, allowed = ((ROOT / name).read_text() for name in ("Dockerfile", ".dockerignore"))
    copied = " ".join(re.findall(r"^COPY ([^-].*) \S+$", dockerfile, re.M)).split()
    assert sorted(copied) == sorted(re.findall(r"^!(.*)", allowed, re.M))
    assert all((ROOT / name).exists() for name in copied)
    assert re.findall(r"^USER (.*)", dockerfile, re.M) == ["10001"]


def test_init_writes_a_config_that_loads_and_never_replaces_one(tmp_path):
    config = tmp_path / "validator.toml"
    line = ["init", "--admin", ADMIN, "--chain", "canton:devnet", "--config", config]
    assert "decimals" in in_process(*line, "--instrument", "X", "--decimals", "99").stderr
    assert in_process(*line, "--instrument", 'A "$b" \\').exit_code == 0
    assert in_process(*line, "--instrument", "other").exit_code == 1
    assert load_settings(config, {}).instruments[0].id == 'A "$b" \\'


def test_what_init_comments_out_are_real_settings(tmp_path, credentials):
    config = credentials.folder / f"{tmp_path.name}.toml"
    in_process(
        "init", "--admin", ADMIN, "--instrument", "X", "--chain", "canton:a", "--config", config
    )
    config.write_text(re.sub(r"^# (\[|\w+ = )", r"\1", config.read_text(), flags=re.M))
    settings = load_settings(config, {"CANTON_MANDATE_LEDGER__OAUTH__CLIENT_SECRET": "s"})
    assert settings.ledger.tls and settings.instruments[0].provider and settings.resolvers.hosts
