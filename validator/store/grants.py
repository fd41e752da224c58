"""Registered grants, and the payment that each nullifier is bound to."""

import json
import re
from functools import lru_cache

from validator.mandates.dids import canonical_did
from validator.mandates.grants import MAX_CHAIN_LENGTH, SignedGrant
from validator.rules import RegisteredGrant
from validator.store.database import Table


class Grants(Table):
    def put(self, entry: RegisteredGrant, owner: str) -> None:
        """`owner` is whose quota it takes. A grant may be signed again, with a new key."""
        signed = entry.signed
        self._db.execute(
            "INSERT INTO grants VALUES (?, ?, ?, ?, ?)"
            " ON CONFLICT (hash) DO UPDATE SET signed = excluded.signed",
            entry.hash,
            canonical_did(owner),
            json.dumps(signed and signed.to_json()),
            signed.grant.end.instant if signed else 0,
            entry.revoked_at,
        )

    def chain(self, hash: str | None) -> tuple[RegisteredGrant, ...]:
        """A grant, last, after its ancestors. It stops at one that is missing or unreadable."""
        found: list[RegisteredGrant] = []
        sql = "SELECT signed, revoked_at FROM grants WHERE hash = ?"
        # A sender wrote the first hash, and an edited row could make a loop.
        while hash and re.fullmatch("[0-9a-f]{64}", hash) and len(found) <= MAX_CHAIN_LENGTH:
            if not (row := self._db.one(sql, hash)):
                break
            found.append(entry := RegisteredGrant(hash, _read(row[0]), row[1]))
            hash = entry.signed.grant.parent_grant_hash if entry.signed else None
        return tuple(reversed(found))

    def note_revocation(self, hash: str, at: int) -> None:
        self._db.execute("UPDATE grants SET revoked_at = ? WHERE hash = ?", at, hash)

    def count(self, owner: str) -> int:
        sql = "SELECT COUNT(*) FROM grants WHERE owner = ?"
        return int(self._db.one(sql, canonical_did(owner))[0])

    def forget_expired(self, owner: str, now: int) -> None:
        sql = "DELETE FROM grants WHERE owner = ? AND expires_at <= ?"
        self._db.execute(sql, canonical_did(owner), now)

    def bind(self, nullifier: str, payment: str) -> None:
        """For good, whatever becomes of the payment."""
        sql = "INSERT INTO nullifiers VALUES (?, ?) ON CONFLICT DO NOTHING"
        self._db.execute(sql, nullifier, payment)

    def bound_to(self, nullifier: str) -> str | None:
        row = self._db.one("SELECT payment FROM nullifiers WHERE nullifier = ?", nullifier)
        return str(row[0]) if row else None


@lru_cache(maxsize=1024)
def _read(text: str) -> SignedGrant | None:
    try:
        return SignedGrant.from_json(json.loads(text))
    except ValueError:
        return None
