"""The verdict: every reason for a refusal, checked in order.

Everything here is pure. `judge` applies the rules that need no running total, and says what a
certification would reserve. `check_limits` completes the verdict from the totals.
"""

from validator.rules.inputs import (
    Enrolment,
    Evidence,
    Identity,
    IssuerKeyLimit,
    NotFound,
    Policy,
    Profile,
    RegisteredGrant,
    Requirement,
    Revocation,
    Stage,
    TooLarge,
    Transfer,
)
from validator.rules.judge import judge
from validator.rules.limits import check_limits
from validator.rules.reasons import Reason
from validator.rules.verdict import Check, Limit, Reservation, Total, Verdict, Wanted

__all__ = [
    "Check",
    "Enrolment",
    "Evidence",
    "Identity",
    "IssuerKeyLimit",
    "Limit",
    "NotFound",
    "Policy",
    "Profile",
    "Reason",
    "RegisteredGrant",
    "Requirement",
    "Reservation",
    "Revocation",
    "Stage",
    "TooLarge",
    "Total",
    "Transfer",
    "Verdict",
    "Wanted",
    "check_limits",
    "judge",
]
