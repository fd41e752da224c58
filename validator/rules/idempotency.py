"""The first rule: a sender's idempotency key belongs to the first instruction that carries it."""

from validator.rules.evaluation import Hearing
from validator.rules.reasons import Reason

REPEATS = frozenset({Reason.IDEMPOTENCY_KEY_CONFLICT, Reason.IDEMPOTENCY_KEY_REPEATED})
_CLAUSE = "idempotency"


def check_idempotency_key(hearing: Hearing) -> None:
    """It comes first, so that a repeat is reported as one and not as a replayed cart."""
    if not (first := hearing.evidence.first_payment):
        return
    terms = hearing.transfer.terms
    hearing.require(
        Reason.IDEMPOTENCY_KEY_CONFLICT,
        _CLAUSE,
        terms == first.terms,
        first_payment=first.instruction,
        first_terms=str(first.terms),
        terms=str(terms),
    )
    raise hearing.refuse(Reason.IDEMPOTENCY_KEY_REPEATED, _CLAUSE, first_payment=first.instruction)
