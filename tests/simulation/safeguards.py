"""Each safeguard, as a patch that removes it. The simulation must then fail."""

import math
from dataclasses import replace
from importlib import import_module
from unittest.mock import patch

from validator.certifier import check, load, outbox, reserve
from validator.certifier.lifecycle import Action, next_action
from validator.certifier.outbox import Checked
from validator.certifier.replicas import ReplicaSet
from validator.certifier.signer import daemon as signer_daemon
from validator.certifier.signer import sending
from validator.certifier.signer.submissions import Submissions
from validator.certifier.sweep import Sweeper
from validator.ledger.decisions import Decision
from validator.rules import Reason, Wanted
from validator.rules.grants import _period_limit, check_grant
from validator.store.payments import Payments

_TOTALS = "validator.store.totals.Totals"
_end_hold, _is_ours, _hold = Sweeper._end_hold_when_drained, ReplicaSet.is_ours, Payments.hold
_end_lapsed, _checked = signer_daemon.end_lapsed, sending.Sender._checked
_check_and_send = outbox.Outbox._check_and_send


def _nothing(*_, **__):
    return None


async def _no_wait(*_, **__):
    return None


def _resend_unreviewed(instruction, inputs):
    action = next_action(instruction, inputs)
    return Action.SEND_CERTIFICATION if action is Action.REVIEW and instruction.duty else action


def _all_hold(_, verdicts):
    return [True] * len(verdicts)


async def _good_for_ever(self, batch):
    async def check_without_deadline(steps):
        return Checked((await timed(steps)).still_hold, math.inf)

    timed = self.__dict__.setdefault("timed", self._check)
    self._check = check_without_deadline
    await _check_and_send(self, batch)


async def _lift_at_once(sweeper, *hold):
    sweeper._drain_seconds = 0
    await _end_hold(sweeper, *hold)


def _ours_for_ever(replicas, instruction):
    """A share stays with whoever was ever a member."""
    known = tuple(sorted({*getattr(replicas, "known", ()), *replicas._members}))
    replicas._members, replicas.known, replicas.overdue = known, known, 0
    return _is_ours(replicas, instruction)


def _hold_nothing(payments, instruction, **options):
    _hold(payments, instruction, **options)
    instruction.is_held = False


def _lapse_without_drain(now, _, submissions):
    _end_lapsed(now, 0, submissions)


async def _is_drained_at_once(*_):
    return True


def _with_the_agents_expiry(sender, submission, *rest):
    return _checked(sender, replace(submission, deadline=submission.deadline + 60 * 10**6), *rest)


def _without_deadline(**fields):
    return Decision(**fields | {"valid_until": None})


def _period_without_cap(grant):
    return _period_limit(grant)._replace(ceiling=2**256)


def _grant_pays_many_times(*arguments):
    if isinstance(limits := check_grant(*arguments), Wanted):
        return limits
    once = Reason.GRANT_NONCE_REPLAYED
    return tuple(e._replace(ceiling=2**256) if e.reason is once else e for e in limits)


_REMOVALS = {
    "reservation": ("validator.store.totals.Spending.counted", property(lambda s: s.settled)),
    "settled-total": ("validator.store.totals.Spending.counted", property(lambda s: s.pending)),
    "release": (f"{_TOTALS}.release", _nothing),
    "nonce-check": (f"{_TOTALS}.is_taken", _nothing),
    "nonce-burning": (f"{_TOTALS}.burn", _nothing),
    "deadline-on-ledger": ("validator.certifier.steps.Decision", _without_deadline),
    "check-before-resend": (load, "next_action", _resend_unreviewed),
    "check-before-reserve": (reserve, "still_hold", _all_hold),
    "stale-check": (outbox.Outbox, "_check_and_send", _good_for_ever),
    "revocation-wait": ("validator.operations.revoke._wait_for_earlier_checks", _no_wait),
    "sweep": ("validator.store.instructions.Instructions._references", lambda *_, **__: []),
    "takeover": ("validator.certifier.replicas.ReplicaSet.is_ours", _ours_for_ever),
    "replay-on-restore": ("validator.certifier.settle.Settlement._rebuild_reservation", _nothing),
    "restore-detection": ("validator.store.sqlite.Sqlite.is_copy", _nothing),
    "stream-rewind": ("validator.certifier.follow.Follower.is_ahead_of", _nothing),
    "renumbering": ("validator.certifier.resume.Resumer.check_numbering", _no_wait),
    "hold": ("validator.store.position.Position.hold", property(_nothing, _nothing)),
    "drain": (Sweeper, "_end_hold_when_drained", _lift_at_once),
    "idempotency-key": (import_module("validator.rules.judge"), "check_idempotency_key", _nothing),
    "x402-hold": (Payments, "hold", _hold_nothing),
    "grant-period": ("validator.rules.grants._period_limit", _period_without_cap),
    "grant-nullifier": (
        import_module("validator.rules.judge"),
        "check_grant",
        _grant_pays_many_times,
    ),
    "grant-revocation": ("validator.rules.grants.check_grant_revocation", _nothing),
    "signer-mark": (Submissions, "may_be_signed", _nothing),
    "signer-drain": (signer_daemon, "end_lapsed", _lapse_without_drain),
    "signer-lapse": (signer_daemon, "end_lapsed", _nothing),
    "signer-hold": (signer_daemon.Signer, "is_drained", _is_drained_at_once),
    "signer-last-check": (check, "still_hold", _all_hold),
    "signer-payload-expiry": (sending.Sender, "_checked", _with_the_agents_expiry),
    "signer-replay": ("validator.certifier.signer.ingest.PartyIngest._apply_one", lambda *_: set()),
}
SAFEGUARDS = list(_REMOVALS)


def without(safeguard):
    removal = _REMOVALS[safeguard]
    return patch(*removal) if isinstance(removal[0], str) else patch.object(*removal)
