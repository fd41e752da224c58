"""Whether a verdict still holds, just before it is stored and before each time that it is sent.

The rules are not applied again. It is enough that what they were applied to has not changed.
"""

from collections.abc import Sequence
from typing import NamedTuple

from validator.certifier.judging import Question, StoredEvidence, read_evidence
from validator.store import Instruction, Transaction
from validator.store.position import Revision

SEND_WITHIN_SECONDS = 2.0
"""How long a check stays good. A revocation waits this long before it is acknowledged."""


class Basis(NamedTuple):
    """What a verdict was made from."""

    question: Question
    evidence: StoredEvidence
    revision: Revision


def still_hold(tx: Transaction, verdicts: Sequence[tuple[Instruction, Basis | None]]) -> list[bool]:
    """Say for each verdict whether its instruction, enrolments and revocations are unchanged."""
    tx.instructions.want_progress(instruction.id for instruction, _ in verdicts)
    now = tx.position.revision
    tx.fetch()
    # Someone was enrolled or revoked meanwhile, so these must be compared row by row.
    in_doubt = [basis for _, basis in verdicts if basis and basis.revision != now]
    fresh = read_evidence(tx, [basis.question for basis in in_doubt])
    changed = {
        basis.question.instruction
        for basis, evidence in zip(in_doubt, fresh, strict=True)
        if evidence != basis.evidence
        or (now.hold, now.hold_id) != (basis.revision.hold, basis.revision.hold_id)
    }
    return [
        instruction.id not in changed and tx.instructions.is_unchanged(instruction)
        for instruction, _ in verdicts
    ]
