"""The top-level help, the version, completion, and the advice that ends each error."""

import errno
import os
import re
import subprocess
import sys
from importlib.metadata import version

import grpc
import pytest
import typer

from resolvers import Unavailable, Unresolvable
from tests.support.command import in_process
from validator.cli import app
from validator.cli.common import reported
from validator.cli.root import GROUPS
from validator.ledger import LedgerError
from validator.mandates import Malformed
from validator.runtime import SettingsError
from validator.runtime.errors import Refusal, Unknown
from validator.store.database import StoreMissing, StoreUnavailable
from validator.wallet import OutcomeUnknown, ValidatorError


def test_every_command_is_listed_in_one_group():
    grouped = " ".join(GROUPS.values()).split()
    assert sorted(grouped) == sorted(typer.main.get_command(app).commands)
    text = in_process("--help").stdout
    assert all(f"\n{title}:\n  {names.split()[0]} " in text for title, names in GROUPS.items())
    assert text.isascii() and "\x1b" not in text and "...\n" not in text.partition("\n")[2]
    assert in_process().output == text
    assert in_process("--version").stdout == f"canton-mandate {version('canton-mandate')}\n"


def _help_texts(command, path):
    yield path, command.help
    for each in command.params:
        yield f"{path}: {each.name}", each.help
    for name, inner in getattr(command, "commands", {}).items():
        yield from _help_texts(inner, f"{path} {name}")


def test_every_command_option_and_argument_is_explained_in_a_sentence():
    texts = dict(_help_texts(typer.main.get_command(app), "canton-mandate"))
    assert "canton-mandate grant issue: depth" in texts
    sentence = re.compile(r"[A-Z]\S*( \S+){2,}\.")
    assert not [at for at, text in texts.items() if not sentence.match(text or "")]


def test_bash_completes_a_command(tmp_path):
    (tmp_path / "canton-mandate").write_text(f'#!/bin/sh\nexec {sys.executable} -m validator "$@"')
    (tmp_path / "canton-mandate").chmod(0o700)
    script = """source <(canton-mandate --show-completion)
        COMP_WORDS=(canton-mandate grant li) COMP_CWORD=2
        _canton_mandate_completion canton-mandate; echo "${COMPREPLY[@]}" """
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=environment, capture_output=True)
    assert done.stdout == b"list\n", done.stderr


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_other_shells_are_offered_completions(shell):
    asked = {"_CANTON_MANDATE_COMPLETE": f"complete_{shell}"}
    asked |= {"_TYPER_COMPLETE_ARGS": "canton-mandate expl"}
    asked |= {"_TYPER_COMPLETE_FISH_ACTION": "get-args"}
    offered = in_process(prog_name="canton-mandate", env=asked).stdout
    assert "explain" in offered and "export" not in offered


@pytest.mark.parametrize(
    ("line", "ending"),
    [
        ("--nope", "Run `canton-mandate --help` to see what it takes."),
        ("grant list --count 0", "Run `canton-mandate grant list --help` to see what it takes."),
        ("grant nope", "Run `canton-mandate grant --help` to see what it takes."),
        ("explain", "Run `canton-mandate explain --help` to see what it takes."),
        ("agents", "Missing option '--config'. Write one with `canton-mandate init`."),
        ("agents --config a.toml", "Check --config, or write one with `canton-mandate init`."),
        ("grant list --key mine", "make a key with `canton-mandate key new FILE`."),
        ("check none.json", "or correct this one."),
    ],
)
def test_a_usage_error_ends_with_what_to_do(tmp_path, monkeypatch, line, ending):
    monkeypatch.chdir(tmp_path)
    result = in_process(*line.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.endswith(f"{ending}\n")


@pytest.mark.parametrize(
    ("error", "status", "advice"),
    [
        (ValidatorError("cannot reach the validator at x: timeout"), 2, "`canton-mandate up`"),
        (ValidatorError("did:key:a is not enrolled", 404), 1, "`canton-mandate enroll`"),
        (ValidatorError("no", 401), 1, "--key"),
        (ValidatorError("oh", 503), 2, "doctor"),
        (LedgerError(grpc.StatusCode.UNAVAILABLE, "down"), 2, "before you repeat it"),
        (LedgerError(grpc.StatusCode.PERMISSION_DENIED, "no"), 2, "token and rights"),
        (LedgerError(grpc.StatusCode.UNAVAILABLE, "the registry API at x: down"), 2, "the URL"),
        (Unresolvable("404"), 1, "spelling"),
        (Unavailable("503"), 2, "can be reached"),
        (OutcomeUnknown("no answer"), 1, "same --idempotency-key"),
        (StoreMissing("a.db"), 2, "`canton-mandate import`"),
        (StoreUnavailable("gone"), 2, "store.url is running"),
        (SettingsError("mode: wrong"), 2, "doctor"),
        (OSError(errno.ENOSPC, "full"), 2, "disk space"),
        (ModuleNotFoundError("no mcp", name="mcp"), 2, "pip install '.[mcp]'"),
        (Malformed("'so: run this' is no amount"), 2, "--help"),
        (Unknown("nothing"), 1, "--help"),
        (Refusal("it is enrolled on other terms: use --update"), 1, None),
        (Malformed("there is no such request. `canton-mandate approvals` lists them."), 2, None),
        (Malformed("that name is taken. Choose another name."), 2, None),
    ],
)
def test_each_kind_of_error_gets_advice_unless_it_has_its_own(capsys, error, status, advice):
    with pytest.raises(SystemExit) as stopped, reported():
        raise error
    [line] = capsys.readouterr().err.splitlines()
    assert stopped.value.code == status
    assert advice in line if advice else line == f"error: {error}"
