"""Verdicts with their evidence. A stored verdict never changes."""

from dataclasses import dataclass
from hashlib import sha256

from validator.rules import Reason
from validator.store.database import Table


@dataclass(frozen=True, slots=True, kw_only=True)
class StoredVerdict:
    instruction: str
    reason: Reason | None
    judged_at: int
    valid_until: int | None
    shadow: bool = False
    """Whether the payment was let through although it has a reason."""
    record: str
    """A case for `canton-mandate check`, whose `expect` is the verdict."""

    @property
    def hash(self) -> str:
        """What the ledger keeps of it."""
        return sha256(b"canton-mandate/verdict/v1" + self.record.encode()).hexdigest()


class Verdicts(Table):
    def put(self, verdict: StoredVerdict) -> None:
        self._db.execute(
            "INSERT INTO verdicts VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
            verdict.hash,
            verdict.instruction,
            verdict.reason and verdict.reason.value,
            verdict.judged_at,
            verdict.valid_until,
            int(verdict.shadow),
            verdict.record,
        )

    def get(self, hash: str | None) -> StoredVerdict | None:
        return next(iter(self._select("hash = ?", hash)), None) if hash else None

    def latest_refusals(self, count: int) -> list[StoredVerdict]:
        return self._select("reason IS NOT NULL ORDER BY judged_at DESC LIMIT ?", count)

    def _select(self, where: str, parameter: object) -> list[StoredVerdict]:
        return [
            StoredVerdict(
                instruction=instruction,
                reason=Reason(reason) if reason else None,
                judged_at=judged_at,
                valid_until=valid_until,
                shadow=bool(shadow),
                record=record,
            )
            for _, instruction, reason, judged_at, valid_until, shadow, record in self._db.all(
                f"SELECT * FROM verdicts WHERE {where}", parameter
            )
        ]
