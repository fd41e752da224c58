"""Evidence, stored once under its hash however many verdicts and hand-ins refer to it.

A piece may name a base, which is a piece with much of the same text, and is then compressed against
it. The bundles of one agent differ only in their carts, so each takes a few hundred bytes.
"""

import re
import zlib
from collections.abc import Iterable
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from validator.mandates import Malformed
from validator.store.database import Database, Table
from validator.store.rows import Inserts, Rows

MAX_BASE_BYTES = 4096
_BUNDLE, _BASE, _DOCUMENT, _GRANT = b"b", b"s", b"d", b"g"
"""A key begins with its kind, so that removing a bundle can never remove another kind of piece."""
_WINDOW_BITS = -13
_CART = re.compile(rb'"cart"\s*:\s*\{[^{}]*\}')
_COLUMNS = "hash BYTEA, base BYTEA, content BYTEA, is_handed_in INTEGER"


class Piece(NamedTuple):
    key: bytes
    content: bytes
    compressed: bytes
    base: "Piece | None" = None


def compress(content: bytes, base: Piece | None) -> bytes:
    dictionary = base.content if base else b"\0"
    compressor = zlib.compressobj(2, zlib.DEFLATED, _WINDOW_BITS, 5, zdict=dictionary)
    return compressor.compress(content) + compressor.flush()


def decompress(compressed: bytes, base: Piece | None) -> bytes:
    try:
        dictionary = base.content if base else b"\0"
        return zlib.decompressobj(_WINDOW_BITS, zdict=dictionary).decompress(compressed)
    except (zlib.error, TypeError):
        raise Malformed("stored evidence is damaged") from None


def bundle_key(digest: bytes) -> bytes:
    return _BUNDLE + digest


def grant_prefix(grant_hash: str) -> bytes:
    return _GRANT + bytes.fromhex(grant_hash)


def bundle_piece(content: bytes) -> Piece:
    shared, carts = _CART.subn(b'"cart":', content, 1)
    base = base_piece(shared[:MAX_BASE_BYTES]) if carts else None
    return Piece(bundle_key(sha256(content).digest()), content, compress(content, base), base)


@lru_cache(maxsize=1024)
def base_piece(content: bytes, *, of_verdicts: bool = False) -> Piece:
    key = _BASE + (b"v" if of_verdicts else b"b") + sha256(content).digest()
    return Piece(key, content, compress(content, None))


@lru_cache(maxsize=256)
def document_piece(content: bytes) -> Piece:
    return Piece(_DOCUMENT + sha256(content).digest(), content, compress(content, None))


def grant_piece(grant_hash: str, content: bytes) -> Piece:
    """A grant may be signed again, so its hash alone does not fix the piece."""
    key = grant_prefix(grant_hash) + sha256(content).digest()[:16]
    return Piece(key, content, compress(content, None))


class Evidence(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._rows = Rows(database, "evidence", _COLUMNS)
        self._new = Inserts(database, "evidence", _COLUMNS)

    def put(self, piece: Piece, *, is_handed_in: bool = False) -> None:
        if piece.base:
            self.put(piece.base)
        row = piece.key, piece.base and piece.base.key, piece.compressed, int(is_handed_in)
        (self._rows if is_handed_in else self._new).put(row)

    def want(self, keys: Iterable[bytes]) -> None:
        if listed := list(set(keys)):
            self._rows.want(listed)
            bases = (
                "SELECT DISTINCT base AS wanted FROM evidence WHERE hash IN ? AND base IS NOT NULL"
            )
            self._rows.want_selected(bases, listed)

    def get(self, key: bytes, *, only_handed_in: bool = False) -> Piece | None:
        if not (row := self._rows.get(key)) or (only_handed_in and not row[3]):
            return None
        if key.startswith(_BASE):
            return _stored_base(key, row[2])
        base = self.get(row[1]) if row[1] else None
        return Piece(key, decompress(row[2], base), row[2], base)

    def remove_unused_bundles(self, keys: list[bytes]) -> None:
        """Remove the bundles that no hand-in or verdict refers to, and their unused bases."""
        if not keys:
            return
        sql = "SELECT DISTINCT base FROM evidence WHERE hash IN ? AND base IS NOT NULL"
        bases = [base for (base,) in self._db.all(sql, keys)]
        self._db.defer(
            """DELETE FROM evidence WHERE hash IN ?
            AND NOT EXISTS (SELECT 1 FROM bundles WHERE bundles.hash = evidence.hash)
            AND NOT EXISTS (SELECT 1 FROM used_delegations WHERE bundle = evidence.hash)
            AND NOT EXISTS (SELECT 1 FROM verdicts WHERE bundle = evidence.hash)""",
            keys,
        )
        if bases:
            self._db.defer(
                """DELETE FROM evidence WHERE hash IN ?
                AND NOT EXISTS (SELECT 1 FROM evidence other WHERE other.base = evidence.hash)""",
                bases,
            )
        self._rows.forget()

    def remove_grant(self, grant_hash: str) -> None:
        prefix = grant_prefix(grant_hash)
        sql = "DELETE FROM evidence WHERE hash >= ? AND hash <= ?"
        self._db.defer(sql, prefix, prefix + b"\xff" * 16)
        self._rows.forget()


@lru_cache(maxsize=1024)
def _stored_base(key: bytes, compressed: bytes) -> Piece:
    return Piece(key, decompress(compressed, None), compressed)
