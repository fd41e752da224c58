"""The first rule: a sender's idempotency key belongs to the first instruction that carries it."""

from validator.rules.evaluation import Evaluation
from validator.rules.reasons import Reason

REPEATS = frozenset({Reason.IDEMPOTENCY_KEY_CONFLICT, Reason.IDEMPOTENCY_KEY_REPEATED})
_CLAUSE = "idempotency"


def check_idempotency_key(evaluation: Evaluation) -> None:
    """This rule runs first, so that a repeat is reported as a repeat and not as a replayed cart."""
    if not (first := evaluation.evidence.first_payment):
        return
    terms = evaluation.transfer.terms
    evaluation.require(
        Reason.IDEMPOTENCY_KEY_CONFLICT,
        _CLAUSE,
        terms == first.terms,
        first_payment=first.instruction,
        first_terms=str(first.terms),
        terms=str(terms),
    )
    raise evaluation.refuse(
        Reason.IDEMPOTENCY_KEY_REPEATED, _CLAUSE, first_payment=first.instruction
    )
