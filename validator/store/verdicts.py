"""Verdicts with their evidence. A stored verdict never changes."""

from collections.abc import Collection
from dataclasses import dataclass
from hashlib import sha256

from validator.mandates import Malformed
from validator.rules import Reason
from validator.store.database import Table, placeholders
from validator.store.instructions import Instruction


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
        return self._select("hash = ?", hash).get(hash) if hash else None

    def latest_on(self, instruction: Instruction) -> StoredVerdict | None:
        """The hash may have come from the ledger, so it must not show another payment's verdict."""
        verdict = self.get(instruction.rejection or instruction.certification)
        return verdict if verdict and verdict.instruction == instruction.id else None

    def among(self, hashes: Collection[str]) -> dict[str, StoredVerdict]:
        return self._select(f"hash IN ({placeholders(len(hashes))})", *hashes) if hashes else {}

    def latest_refusals(self, count: int) -> list[StoredVerdict]:
        return [*self._select("reason IS NOT NULL ORDER BY judged_at DESC LIMIT ?", count).values()]

    def hashes_after(self, hash: str, count: int) -> list[tuple[str, tuple[object, ...]]]:
        """Of all that are stored, each with the instruction, sender and reason of its listing."""
        rows = self._db.all(
            "SELECT v.hash, l.instruction, l.sender, l.reason FROM verdicts v LEFT JOIN listings l"
            " ON l.judged_at = v.judged_at AND l.hash = v.hash"
            " WHERE v.hash > ? ORDER BY v.hash LIMIT ?",
            hash,
            count,
        )
        return [(row[0], tuple(row[1:])) for row in rows]

    def _select(self, where: str, *parameters: object) -> dict[str, StoredVerdict]:
        """By the hash that each is stored under, which is its own unless it has been edited."""
        rows = self._db.all(f"SELECT * FROM verdicts WHERE {where}", *parameters)
        return {
            hash: StoredVerdict(
                instruction=instruction,
                reason=_reason(hash, reason),
                judged_at=judged_at,
                valid_until=valid_until,
                shadow=bool(shadow),
                record=record,
            )
            for hash, instruction, reason, judged_at, valid_until, shadow, record in rows
        }


def _reason(hash: str, stored: str | None) -> Reason | None:
    try:
        return Reason(stored) if stored else None
    except ValueError:
        raise Malformed(f"verdict {hash} is stored with a reason that does not exist") from None
