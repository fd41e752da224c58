"""Bundles that were handed to the validator, under their content addresses."""

from collections.abc import Sequence

from validator.mandates import Cart, Delegation, Intent
from validator.mandates.dids import canonical_did
from validator.store.database import FOR_EVER, Table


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
            "INSERT INTO bundles VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
            " ON CONFLICT (uri, owner) DO UPDATE SET received_at = excluded.received_at",
            uri,
            canonical_did(owner),
            last.root.hex(),
            first.root.hex() if isinstance(first, Delegation) else None,
            last.nonce.hex() if isinstance(last, Cart) else None,
            last.end.instant if last.end else FOR_EVER,
            now,
            content,
        )

    def get(self, uri: str) -> bytes | None:
        return self._content("uri = ?", uri)

    def with_delegation(self, root: bytes) -> bytes | None:
        """The newest, since a delegation may have been signed again with a new key."""
        return self._content("delegation_root = ? ORDER BY received_at DESC", root.hex())

    def count(self, owner: str) -> int:
        sql = "SELECT COUNT(*) FROM bundles WHERE owner = ?"
        return int(self._db.one(sql, canonical_did(owner))[0])

    def forget_useless(self, owner: str, now: int) -> None:
        """Those that can pay for nothing more: expired, used, or revoked by their owner."""
        self._db.execute(
            "DELETE FROM bundles WHERE owner = ? AND (expires_at <= ?"
            " OR EXISTS (SELECT 1 FROM nonces WHERE nonce = bundles.nonce AND instruction IS NULL)"
            " OR EXISTS (SELECT 1 FROM revocations WHERE subject = root AND signer = owner))",
            canonical_did(owner),
            now,
        )

    def _content(self, where: str, parameter: str) -> bytes | None:
        row = self._db.one(f"SELECT content FROM bundles WHERE {where} LIMIT 1", parameter)
        return bytes(row[0]) if row else None
