"""Bundles that were handed in to the validator.

Their bytes are stored as evidence, and their rows count against a quota.
"""

import re
from collections.abc import Collection, Iterable, Sequence

from validator.mandates import Cart, Delegation, Intent
from validator.mandates.dids import canonical_did
from validator.store.database import FOR_EVER, Database, Row, Table
from validator.store.evidence import Evidence, Piece, bundle_key, bundle_piece

_PAGE = 1000
_RAW_CID = re.compile(r"ipfs://b(afkrei[a-h][a-z2-7]{50}[aeimquy4])")
_BASE32 = str.maketrans("abcdefghijklmnopqrstuvwxyz234567", "0123456789abcdefghijklmnopqrstuv")
_FINISHED = """SELECT hash FROM bundles WHERE owner = ? AND (
    expires_at <= ?
    OR intent_root IN ?
    OR EXISTS (SELECT 1 FROM nonces WHERE nonce = bundles.nonce AND instruction IS NULL)
    OR EXISTS (
        SELECT 1 FROM revocations WHERE permanent = 1 AND signer IN ?
        AND subject IN (root, delegation_root, intent_root, principal)
    )
)"""


def key_of(uri: str) -> bytes | None:
    """The evidence that a URI names, if it is of the kind that a hand-in gives."""
    if not (match := _RAW_CID.fullmatch(uri)):
        return None
    cid = int(match[1].translate(_BASE32), 32) >> 2  # Much quicker than `base64.b32decode`.
    return bundle_key(cid.to_bytes(36)[4:])


class Bundles(Table):
    def __init__(self, database: Database, evidence: Evidence) -> None:
        super().__init__(database)
        self._evidence = evidence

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
        first, last, piece = bodies[0], bodies[-1], bundle_piece(content)
        if piece.key != key_of(uri):
            raise ValueError(f"{uri} is not the address of this bundle")
        self._evidence.put(piece, is_handed_in=True)
        self._db.defer(
            "INSERT INTO bundles VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
            " ON CONFLICT (hash, owner) DO UPDATE SET received_at = excluded.received_at",
            piece.key,
            canonical_did(owner),
            None if isinstance(first, Cart) else canonical_did(first.principal_did),
            last.root.hex(),
            first.root.hex() if isinstance(first, Delegation) else None,
            next((each.root.hex() for each in bodies if isinstance(each, Intent)), None),
            last.nonce.hex() if isinstance(last, Cart) else None,
            last.end.instant if last.end else FOR_EVER,
            now,
        )

    def want(self, uris: Iterable[str]) -> None:
        self._evidence.want(filter(None, map(key_of, uris)))

    def get(self, uri: str) -> Piece | None:
        key = key_of(uri)
        return self._evidence.get(key, only_handed_in=True) if key else None

    def want_delegations(self, roots: Iterable[bytes]) -> None:
        """Find out in one query which are unknown, since a stranger can cite any number."""
        found, wanted = self._db.caches.setdefault(self, {}), {each.hex() for each in roots}

        def remember(rows: list[Row]) -> None:
            unknown = wanted.difference(root for (root,) in rows)
            found.update(dict.fromkeys(map(bytes.fromhex, unknown)))

        sql = """SELECT delegation_root FROM bundles WHERE delegation_root IN ?
            UNION SELECT root FROM used_delegations WHERE root IN ?"""
        if wanted:
            self._db.prefetch(remember, sql, list(wanted), list(wanted))

    def with_delegation(self, root: bytes) -> Piece | None:
        """Return the newest bundle, since a delegation may be signed again with a new key."""
        found = self._db.caches.setdefault(self, {})
        if root not in found:
            sql = """SELECT hash, received_at FROM bundles WHERE delegation_root = ?
                UNION ALL SELECT bundle, received_at FROM used_delegations WHERE root = ?
                ORDER BY 2 DESC LIMIT 1"""
            row = self._db.one(sql, root.hex(), root.hex())
            found[root] = row and self._evidence.get(row[0])
        piece: Piece | None = found[root]
        return piece

    def count(self, owner: str) -> int:
        sql = "SELECT COUNT(*) FROM bundles WHERE owner = ?"
        return int(self._db.one(sql, canonical_did(owner))[0])

    def release_used(self, keys: list[bytes]) -> None:
        """Stop counting a bundle with a cart against its quota once a verdict has it as evidence.

        One such bundle stays on record for each delegation, for payments that cite it with no URI.
        """
        if not keys:
            return
        used = "FROM bundles WHERE hash IN ? AND nonce IS NOT NULL"
        self._db.defer(
            f"""INSERT INTO used_delegations SELECT delegation_root, hash, received_at FROM (
                SELECT *, ROW_NUMBER() OVER (PARTITION BY delegation_root ORDER BY received_at DESC)
                AS newness {used} AND delegation_root IS NOT NULL
            ) AS used WHERE newness = 1
            ON CONFLICT (root) DO UPDATE
            SET bundle = excluded.bundle, received_at = excluded.received_at
            WHERE excluded.received_at > used_delegations.received_at""",
            keys,
        )
        self._db.defer(f"DELETE {used}", keys)

    def forget_finished(
        self, owner: str, now: int, revokers: Collection[str], spent: Collection[str]
    ) -> None:
        """Remove the bundles that are expired, used, spent or revoked.

        `revokers` are the DIDs whose revocations count, and `spent` has the roots of used-up
        intents.
        """
        owner, signers = canonical_did(owner), ["", *map(canonical_did, revokers)]
        finished = [key for (key,) in self._db.all(_FINISHED, owner, now, list(spent), signers)]
        for first in range(0, len(finished), _PAGE):
            keys = finished[first : first + _PAGE]
            self._db.defer("DELETE FROM bundles WHERE owner = ? AND hash IN ?", owner, keys)
            self._evidence.remove_unused_bundles(keys)
