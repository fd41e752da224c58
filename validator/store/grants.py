"""Registered grants, and the payment that each nullifier is bound to."""

import json
import re
from collections.abc import Iterable
from functools import lru_cache

from validator.mandates.dids import canonical_did
from validator.mandates.grants import MAX_CHAIN_LENGTH, SignedGrant
from validator.rules import RegisteredGrant
from validator.store.database import FOR_EVER, Database, Table
from validator.store.evidence import Evidence
from validator.store.rows import Rows

_PAGE = 1000
_NOBODY = ""
"""The owner recorded for a grant that no longer counts against any quota."""
_CITED = """(EXISTS (SELECT 1 FROM open_instructions WHERE grant_hash = grants.hash)
    OR EXISTS (SELECT 1 FROM ended_instructions WHERE grant_hash = grants.hash))"""
_CHAINS = """WITH RECURSIVE chain (wanted) AS (
    SELECT hash FROM grants WHERE hash IN ?
    UNION SELECT parent FROM chain JOIN grants ON hash = wanted WHERE parent IS NOT NULL
) SELECT wanted FROM chain"""
_HASH = re.compile("[0-9a-f]{64}")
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
    def __init__(self, database: Database, evidence: Evidence) -> None:
        super().__init__(database)
        self._evidence = evidence
        self._rows = Rows(database, "grants", "hash TEXT, signed TEXT, revoked_at BIGINT")
        self._nullifiers = Rows(database, "nullifiers", "nullifier TEXT, payment TEXT")

    def put(self, entry: RegisteredGrant, owner: str) -> None:
        """Store a grant against the quota of `owner`.

        A grant may be signed again, with a new key.
        """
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
        self._rows.forget()

    def note_listing(self, hash: str) -> None:
        """Let `listed` find a stored grant, unless it is a part that its holder kept for itself.

        Each payment makes one of those, so they get no row.
        """
        chain = [each.signed.grant for each in self.chain(hash) if each.signed]
        if not chain or (grant := chain[-1]).hash != hash:
            return
        if not grant.parent_grant_hash or grant.delegator != grant.delegatee:
            self._db.defer(
                "INSERT INTO grant_listings VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
                hash,
                *map(canonical_did, (grant.delegator, grant.delegatee, chain[0].delegator)),
                grant.expires_at,
            )

    def note_all_listings(self) -> None:
        """Add the listings to a store from a format that had none."""
        sql, last = f"SELECT hash FROM grants WHERE hash > ? ORDER BY hash LIMIT {_PAGE}", ""
        while hashes := [hash for (hash,) in self._db.all(sql, last)]:
            self.want_chains(hashes)
            for last in hashes:
                self.note_listing(last)
            self._rows.forget()

    def listed(
        self, did: str, authorities: Iterable[str], after: tuple[int, str] | None, count: int
    ) -> list[tuple[int, str]]:
        """The end and hash of the grants that a DID gave or holds, the latest end first.

        Anyone can name it as a delegatee, so it holds only those that start from an authority.
        """
        did, found = canonical_did(did), set()
        held = (("delegatee = ? AND root = ?", did, canonical_did(each)) for each in authorities)
        for where, *values in ("delegator = ?", did), *held:
            found.update(
                self._db.all(
                    f"""SELECT expires_at, hash FROM grant_listings
                    WHERE {where} AND (expires_at, hash) < (?, ?)
                    ORDER BY expires_at DESC, hash DESC LIMIT {count}""",
                    *values,
                    *(after or (FOR_EVER, "")),
                )
            )
        return sorted(found, reverse=True)[:count]

    def want_chains(self, hashes: Iterable[str]) -> None:
        if leaves := list(set(filter(_HASH.fullmatch, hashes))):
            self._rows.want_selected(_CHAINS, leaves)
            self._rows.want(leaves)

    def want_nullifiers(self, nullifiers: Iterable[str]) -> None:
        self._nullifiers.want(nullifiers)

    def chain(self, hash: str | None) -> tuple[RegisteredGrant, ...]:
        """Return a grant's ancestors followed by the grant.

        The walk stops at a grant that is missing or unreadable.
        """
        found: list[RegisteredGrant] = []
        # A sender wrote the first hash, and an edited row could make a loop.
        while hash and _HASH.fullmatch(hash) and len(found) <= MAX_CHAIN_LENGTH:
            if not (row := self._rows.get(hash)):
                break
            found.append(entry := RegisteredGrant(hash, _read(row[1]), row[2]))
            hash = entry.signed.grant.parent_grant_hash if entry.signed else None
        return tuple(reversed(found))

    def note_revocation(self, hash: str, at: int) -> None:
        self._db.execute("UPDATE grants SET revoked_at = ? WHERE hash = ?", at, hash)
        self._rows.forget()

    def count(self, owner: str) -> int:
        sql = "SELECT COUNT(*) FROM grants WHERE owner = ?"
        return int(self._db.one(sql, canonical_did(owner))[0])

    def release_finished(self, owner: str, now: int) -> None:
        """Give back the places of the grants that are expired, revoked or used.

        A grant that a payment cites stays stored, with its ancestors, because they are how a
        revocation reaches that payment. The others are deleted.
        """
        owner = canonical_did(owner)
        self.release([hash for (hash,) in self._db.all(_FINISHED, owner, owner, now)])

    def release(self, hashes: list[str]) -> None:
        for first in range(0, len(hashes), _PAGE):
            some = hashes[first : first + _PAGE]
            self._db.defer("UPDATE grants SET owner = ? WHERE hash IN ?", _NOBODY, some)
            self.remove_unneeded(some)

    def remove_unneeded(self, hashes: list[str]) -> None:
        """Delete unreferenced grants that count against no quota, and then their parents."""
        sql = f"SELECT hash, parent FROM grants WHERE hash IN ? AND {_UNNEEDED}"
        while hashes and (parents := dict(self._db.all(sql, hashes))):
            self._db.defer("DELETE FROM grants WHERE hash IN ?", list(parents))
            self._db.defer("DELETE FROM grant_listings WHERE hash IN ?", list(parents))
            for hash in parents:
                self._evidence.remove_grant(hash)
            hashes = list(filter(None, set(parents.values())))
        self._rows.forget()

    def bind(self, nullifier: str, payment: str) -> None:
        """Bind a nullifier to a payment permanently, whatever becomes of the payment."""
        if not self._nullifiers.get(nullifier):
            self._nullifiers.put((nullifier, payment))

    def bound_to(self, nullifier: str) -> str | None:
        row = self._nullifiers.get(nullifier)
        return str(row[1]) if row else None


@lru_cache(maxsize=256)
def _read(text: str) -> SignedGrant | None:
    try:
        return SignedGrant.from_json(json.loads(text))
    except ValueError:
        return None
