"""Each safeguard, as a patch that removes it. The simulation must then fail."""

import math
import time
from importlib import import_module
from unittest.mock import patch

from validator.certifier import decide
from validator.certifier.replicas import ReplicaSet
from validator.certifier.sweep import Sweeper
from validator.ledger.decisions import Decision
from validator.rules.grants import _period_limit

_EFFECTS = "validator.certifier.effects.Effects"
_TOTALS = "validator.store.totals.Totals"
_judge, _drain, _is_ours = decide._judge, Sweeper._drain, ReplicaSet.is_ours


def _nothing(*_, **__):
    return None


async def _no_wait(*_, **__):
    return None


def _judge_once(tx, instruction, *rest, **options):
    stored = not instruction.certified and tx.verdicts.get(instruction.certification)
    return stored if stored and not tx.position.hold else _judge(tx, instruction, *rest, **options)


async def _lift_at_once(watcher, *hold):
    watcher._drain_seconds = 0
    await _drain(watcher, *hold)


def _ours_for_ever(team, instruction):
    """A share stays with whoever was ever in the team."""
    team._members = team.known = tuple({*getattr(team, "known", ()), *team._members})
    team.overdue = 0
    return _is_ours(team, instruction)


def _without_deadline(**fields):
    return Decision(**fields | {"valid_until": None})


def _period_without_cap(grant):
    return _period_limit(grant)._replace(ceiling=2**256)


def _never_the_same(grant):
    """For each judgement, which asks several times."""
    return f"{grant.hash} {time.monotonic()}"


_REMOVALS = {
    "reservation": ("validator.store.totals.Spending.counted", property(lambda s: s.settled)),
    "settled-total": ("validator.store.totals.Spending.counted", property(lambda s: s.pending)),
    "release": (f"{_TOTALS}.release", _nothing),
    "nonce-check": (f"{_TOTALS}.is_taken", _nothing),
    "nonce-burning": (f"{_TOTALS}.burn", _nothing),
    "deadline-on-ledger": ("validator.certifier.decide.Decision", _without_deadline),
    "check-before-resend": ("validator.certifier.decide._judge", _judge_once),
    "stale-check": ("validator.certifier.decide.Send.send_by", math.inf),
    "revocation-wait": ("validator.operations.revoke._wait_for_earlier_checks", _no_wait),
    "sweep": ("validator.certifier.sweep.Sweeper._wake_all", _no_wait),
    "takeover": ("validator.certifier.replicas.ReplicaSet.is_ours", _ours_for_ever),
    "replay-on-restore": (f"{_EFFECTS}._rebuild_reservation", _nothing),
    "restore-detection": ("validator.store.sqlite.Sqlite.is_copy", _nothing),
    "stream-rewind": ("validator.certifier.follow.Follower.is_ahead_of", _nothing),
    "hold": ("validator.store.position.Position.hold", property(_nothing, _nothing)),
    "drain": ("validator.certifier.sweep.Sweeper._drain", _lift_at_once),
    "idempotency-key": (import_module("validator.rules.judge"), "check_idempotency_key", _nothing),
    "x402-hold": ("validator.store.payments.Payments.is_held", _nothing),
    "grant-period": ("validator.rules.grants._period_limit", _period_without_cap),
    "grant-nullifier": ("validator.mandates.grants.Grant.nullifier", property(_never_the_same)),
    "grant-revocation": ("validator.rules.grants.check_grant_revocation", _nothing),
}
SAFEGUARDS = list(_REMOVALS)


def without(safeguard):
    removal = _REMOVALS[safeguard]
    return patch(*removal) if isinstance(removal[0], str) else patch.object(*removal)
