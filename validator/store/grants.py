"""Registered grants, and the payment that each nullifier is bound to."""

import json
import re
from functools import lru_cache

from validator.mandates.dids import canonical_did
from validator.mandates.grants import MAX_CHAIN_LENGTH, SignedGrant
from validator.rules import RegisteredGrant
from validator.store.database import Table

_NOBODY = ""
"""The owner of a grant that has given its place in a quota back."""
_CITED = "EXISTS (SELECT 1 FROM citations WHERE name = grants.hash)"
_FINISHED = f"""
WITH RECURSIVE ancestry (leaf, hash, parent) AS (
    SELECT hash, hash, parent FROM grants WHERE owner = ?
    UNION SELECT leaf, grants.hash, grants.parent
    FROM ancestry JOIN grants ON grants.hash = ancestry.parent
)
SELECT leaf FROM ancestry JOIN revocations ON subject = hash WHERE permanent = 1
UNION SELECT hash FROM grants WHERE owner = ? AND (expires_at <= ? OR (single_use = 1 AND {_CITED}))
"""
_UNNEEDED = f"""owner = '{_NOBODY}' AND NOT {_CITED}
    AND NOT EXISTS (SELECT 1 FROM grants child WHERE child.parent = grants.hash)"""


class Grants(Table):
    def put(self, entry: RegisteredGrant, owner: str) -> None:
        """`owner` is whose quota it takes. A grant may be signed again, with a new key."""
        signed = entry.signed
        self._db.execute(
            "INSERT INTO grants VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (hash) DO UPDATE SET"
            " signed = excluded.signed, parent = excluded.parent, single_use = excluded.single_use",
            entry.hash,
            canonical_did(owner),
            json.dumps(signed and signed.to_json()),
            signed.grant.end.instant if signed else 0,
            entry.revoked_at,
            signed.grant.parent_grant_hash if signed else None,
            int(bool(signed and signed.grant.max_chain_length == 1)),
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

    def release_finished(self, owner: str, now: int) -> None:
        """Give back the places of the grants that are expired, revoked or used.

        A grant that a payment cites stays stored, with its ancestors, because they are how a
        revocation reaches that payment. The others are deleted.
        """
        owner = canonical_did(owner)
        hashes = {hash for (hash,) in self._db.all(_FINISHED, owner, owner, now)}
        for hash in hashes:
            self._db.execute("UPDATE grants SET owner = ? WHERE hash = ?", _NOBODY, hash)
        while hashes:
            sql = f"SELECT parent FROM grants WHERE hash = ? AND {_UNNEEDED}"
            if row := self._db.one(sql, hash := hashes.pop()):
                self._db.execute("DELETE FROM grants WHERE hash = ?", hash)
                hashes.update(filter(None, row))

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
