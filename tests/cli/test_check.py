import json

import pytest

from tests.support.command import in_process
from tests.support.scenario import Scenario


@pytest.fixture
def write(tmp_path):
    def write(content, name="case.json"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def rejected():
    scenario = Scenario()
    scenario.delegation["max_per_transaction"] = "1000"
    return scenario.to_json()


def test_the_exit_status_is_the_worst_and_each_file_gets_a_line(write, rejected):
    files = [write("{", "c"), write(rejected, "b"), write(Scenario().to_json(), "a")]
    assert [in_process("check", *files[start:]).exit_code for start in range(3)] == [2, 1, 0]
    lines = map(json.loads, in_process("check", "--json", *files).stdout.splitlines())
    assert [(line["file"], line["decision"], line["reason"]) for line in lines] == [
        (str(files[0]), None, None),
        (str(files[1]), "reject", "per_transaction_exceeded"),
        (str(files[2]), "certify", None),
    ]


def test_a_person_is_told_each_check(write, rejected):
    lines = [
        " ".join(line.split()) for line in in_process("check", write(rejected)).stdout.splitlines()
    ]
    assert "pass scope_not_allowed strict used ap2, allowed [ap2, direct]" in lines
    assert lines[-2] == "FAIL per_transaction_exceeded §6(b)(v), F3 amount 1999, limit 1000"


def test_a_senders_text_cannot_reach_the_terminal(write):
    scenario = Scenario()
    scenario.meta["x\n  certified\x1b[2J\u202e"] = ""
    output = in_process("check", write(scenario.to_json())).stdout
    assert "x\\n  certified\\x1b[2J\\u202e" in output


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_case_reads_the_same_however_it_was_saved(write, encoding):
    scenario = Scenario()
    scenario.intent["description"] = "Cafe\u0301 数据"
    text = json.dumps(json.loads(scenario.to_json()), ensure_ascii=False, indent=2)
    assert in_process("check", write(text.replace("\n", "\r\n").encode(encoding))).exit_code == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"revoked"', '"revokd"', "revokd: unknown name; did you mean revoked?"),
        ('"trusted_issuers"', '"trusted_isuers"', "registry.trusted_isuers: unknown name"),
        ('"revoked": []', '"revoked": [], "revoked": []', "the key 'revoked' is repeated"),
        ('"revoked": []', '"revoked": ["agent"]', "neither a DID nor a root"),
        ('"19.9900000000"', "19.99", "transfer.amount: input should be a valid string"),
        ('"now": "2026-06-01T12:00:00Z"', '"now": "today"', "now: 'today' is not an RFC 3339"),
        ('"pending"', '"settled"', "needs its `at`"),
        ('"Tests"', "[" * 100_000, "nested more than 128 deep"),
        ('"Tests"', " " * 9_000_000, "more than 8388608 bytes"),
        ('"Tests"', '"Caf\udce9"', "is not valid utf-8; save it as UTF-8"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_what_is_no_case_gets_one_line_with_the_cause(write, old, new, message):
    text = Scenario().to_json().replace(old, new)
    result = in_process("check", write(text.encode(errors="surrogateescape")))
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_a_missing_file_is_named(tmp_path):
    result = in_process("check", tmp_path / "gone.json")
    assert result.exit_code == 2
    assert "gone.json: cannot read it: No such file" in result.stderr
