import os
import subprocess
import sys

import pytest

from tests.simulation.__main__ import attempt, first_failure


# In seed 148, the store is restored while a validator verifies the one that follows the stream.
@pytest.mark.parametrize("seed", [*range(14), 148])
def test_the_audit_finds_nothing(seed):
    assert attempt(seed).faults == [], f"python -m tests.simulation --seed {seed}"


@pytest.mark.parametrize("seed", range(5))
def test_the_audit_finds_nothing_with_the_signer(seed):
    assert attempt(seed, signer=True).faults == []


@pytest.mark.parametrize("seed", range(3))
def test_the_audit_finds_nothing_on_postgresql(seed, postgres):
    assert attempt(seed, postgres=postgres).faults == []


# The search tries first the seed that was last seen to find it. `make soak ARGS=--without` tells.
LIKELY_SEEDS = {"replay-on-restore": 19, "takeover": 9}


@pytest.mark.parametrize(
    ("safeguard", "finding"),
    [
        ("reservation", "settled in"),
        ("replay-on-restore", "the store has"),
        ("takeover", "no verdict"),
        ("idempotency-key", "key was paid twice"),
        ("grant-period", "a grant's cap"),
    ],
)
def test_it_finds_a_removed_safeguard(safeguard, finding):
    _, fault = first_failure([LIKELY_SEEDS.get(safeguard, 1), *range(200)], safeguard)
    assert finding in fault


def test_a_seed_replays_in_another_process():
    command = [sys.executable, "-m", "tests.simulation", "--seed", "3"]
    replay = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"PYTHONHASHSEED": "7"}
    )
    assert attempt(3).digest in replay.stdout
    assert attempt(4).digest not in replay.stdout
