"""Bundles that were handed to the validator, under their content addresses."""

from collections.abc import Collection, Sequence

from validator.mandates import Cart, Delegation, Intent
from validator.mandates.dids import canonical_did
from validator.store.database import FOR_EVER, Table, placeholders

_USED = "nonce IS NOT NULL AND EXISTS (SELECT 1 FROM citations WHERE name = uri)"


class Bundles(Table):
    def put(
        self,
        uri: str,
        content: bytes,
        bodies: Sequence[Delegation | Intent | Cart],
        *,
        owner: str,
        now: int,
    ) -> None:
        """`bodies` are the verified ones in `content`, in the order delegation, intent, cart."""
        first, last = bodies[0], bodies[-1]
        self._db.execute(
            "INSERT INTO bundles VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
            " ON CONFLICT (uri, owner) DO UPDATE SET received_at = excluded.received_at",
            uri,
            canonical_did(owner),
            last.root.hex(),
            first.root.hex() if isinstance(first, Delegation) else None,
            last.nonce.hex() if isinstance(last, Cart) else None,
            last.end.instant if last.end else FOR_EVER,
            now,
            content,
            None if isinstance(first, Cart) else canonical_did(first.principal_did),
            next((each.root.hex() for each in bodies if isinstance(each, Intent)), None),
        )

    def get(self, uri: str) -> bytes | None:
        return self._content("uri = ?", uri)

    def with_delegation(self, root: bytes) -> bytes | None:
        """The newest, since a delegation may have been signed again with a new key."""
        return self._content("delegation_root = ? ORDER BY received_at DESC", root.hex())

    def count(self, owner: str) -> int:
        """A bundle with a cart gives its place back as soon as a payment cites it."""
        sql = f"SELECT COUNT(*) FROM bundles WHERE owner = ? AND NOT ({_USED})"
        return int(self._db.one(sql, canonical_did(owner))[0])

    def forget_finished(
        self, owner: str, now: int, revokers: Collection[str], spent: Collection[str]
    ) -> None:
        """Delete those that can pay for nothing more, unless an open instruction cites them.

        `revokers` are the DIDs whose revocations count, and `spent` the roots of used-up intents.
        """
        signers, roots = ["", *map(canonical_did, revokers)], ["", *spent]
        self._db.execute(
            f"DELETE FROM bundles WHERE owner = ? AND (expires_at <= ? OR ({_USED})"
            " OR EXISTS (SELECT 1 FROM nonces WHERE nonce = bundles.nonce AND instruction IS NULL)"
            " OR EXISTS (SELECT 1 FROM revocations WHERE permanent = 1"
            " AND subject IN (root, delegation_root, intent_root, principal)"
            f" AND signer IN ({placeholders(len(signers))}))"
            f" OR intent_root IN ({placeholders(len(roots))}))"
            " AND NOT EXISTS (SELECT 1 FROM citations JOIN instructions ON id = instruction"
            " WHERE name = uri AND outcome IS NULL)",
            canonical_did(owner),
            now,
            *signers,
            *roots,
        )

    def _content(self, where: str, parameter: str) -> bytes | None:
        row = self._db.one(f"SELECT content FROM bundles WHERE {where} LIMIT 1", parameter)
        return bytes(row[0]) if row else None
