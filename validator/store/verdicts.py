"""Verdicts with their evidence. A stored verdict never changes.

A verdict's text is a case for `canton-mandate check`, and its hash is of that text. The row holds
the text with references in place of the bundle, the DID documents and the grants.
"""

import base64
import json
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from hashlib import blake2b, sha256
from typing import NamedTuple, Self

from validator.mandates import Malformed
from validator.mandates.times import SECOND
from validator.rules import Reason
from validator.store.database import Database, Row, Table
from validator.store.evidence import Evidence, Piece, bundle_piece, compress, decompress
from validator.store.instruction import Instruction
from validator.store.rows import Inserts, Rows, pack, unpack

MINUTE = 60 * SECOND
_TAG = b"canton-mandate/verdict/v1"
# JSON text has no control characters, so these cannot be mistaken for a part of a case.
_BUNDLE = b"\2"
_REFERENCE = re.compile(b"\1([0-9a-f]+)\1")
_HEAD = """hash BYTEA, instruction BYTEA, reason TEXT, judged_at BIGINT, valid_until BIGINT,
    shadow INTEGER, sender_id BIGINT, base BYTEA, bundle BYTEA"""
_COLUMNS = f"{_HEAD}, record BYTEA, ending TEXT"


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
        """The hash that the ledger keeps of the verdict."""
        return sha256(_TAG + self.record.encode()).hexdigest()


class Summary(NamedTuple):
    """A verdict without its evidence."""

    hash: str
    instruction: str
    reason: Reason | None
    judged_at: int
    valid_until: int | None
    shadow: bool

    @property
    def certifies(self) -> bool:
        return not self.reason or self.shadow


class Draft:
    """A case's text up to its ending, hashed and compressed before the store's lock is taken."""

    __slots__ = "_hasher", "base", "bundle", "compressed", "pieces"

    def __init__(self, parts: list[bytes | Piece], base: Piece | None, bundle: Piece | None):
        """`parts` make up the text. Where `bundle` is among them, it is written in base64."""
        self.base, self.bundle, self.pieces = base, bundle, [p for p in parts if type(p) is Piece]
        self._hasher, stored = sha256(_TAG), []
        for part in parts:
            if isinstance(part, bytes):
                self._hasher.update(part)
                stored.append(part)
            elif part is bundle:
                self._hasher.update(base64.b64encode(part.content))
                stored.append(_BUNDLE)
            else:
                self._hasher.update(part.content)
                stored.append(b"\1%s\1" % part.key.hex().encode())
        self.compressed = compress(b"".join(stored), base)

    @classmethod
    def whole(cls, record: str) -> Self:
        return cls([record.encode()], None, None)

    def hash(self, ending: str) -> str:
        hasher = self._hasher.copy()
        hasher.update(ending.encode())
        return hasher.hexdigest()


def sender_id(sender: str) -> int:
    """Eight bytes stand for a party in the indexes that list verdicts."""
    return int.from_bytes(blake2b(sender.encode(), digest_size=8).digest(), signed=True)


class Verdicts(Table):
    def __init__(self, database: Database, evidence: Evidence) -> None:
        super().__init__(database)
        self._evidence = evidence
        self._heads = Rows(database, "verdicts", _HEAD)
        self._new = Inserts(database, "verdicts", _COLUMNS)
        self._tallies = Inserts(
            database,
            "tallies",
            "minute BIGINT, reason TEXT, verdicts BIGINT",
            "(minute, reason) DO UPDATE SET verdicts = tallies.verdicts + excluded.verdicts",
        )

    def add(self, verdict: Summary, sender: str, draft: Draft, ending: str) -> None:
        self.add_uncounted(verdict, sender, draft, ending)
        key = verdict.judged_at // MINUTE, str(verdict.reason or "")
        earlier = self._tallies.changes.get(key)
        self._tallies.put((*key, earlier[2] + 1 if earlier else 1), key)

    def add_uncounted(self, verdict: Summary, sender: str, draft: Draft, ending: str) -> None:
        """Add a verdict without counting it in the console's tallies, which already include it."""
        for piece in filter(None, [draft.base, *draft.pieces]):
            self._evidence.put(piece)
        row = (
            *(
                pack(verdict.hash),
                pack(verdict.instruction),
                verdict.reason and str(verdict.reason),
            ),
            *(verdict.judged_at, verdict.valid_until, int(verdict.shadow), sender_id(sender)),
            *(draft.base and draft.base.key, draft.bundle and draft.bundle.key),
            *(draft.compressed, ending),
        )
        self._new.put(row)
        self._heads.forget()

    def put(self, verdict: StoredVerdict, sender: str = "") -> None:
        each = verdict
        terms = each.instruction, each.reason, each.judged_at, each.valid_until, each.shadow
        self.add(Summary(each.hash, *terms), sender, Draft.whole(each.record), "")

    def want(self, hashes: Collection[str | None]) -> None:
        """Name in advance the rows that `summary` and `bundle_of` will read."""
        self._heads.want(pack(each) for each in hashes if each)

    def summary(self, hash: str | None) -> Summary | None:
        row = self._heads.get(pack(hash)) if hash else None
        return _summary(row) if row else None

    def bundle_key(self, hash: str) -> bytes | None:
        row = self._heads.get(pack(hash))
        return row[8] if row else None

    def bundle_of(self, hash: str) -> Piece | None:
        """The bundle that a verdict was made from."""
        if key := self.bundle_key(hash):
            return self._evidence.get(key)
        row = self._heads.get(pack(hash))
        # A verdict that was stored before format 4 has no base, and has its bundle within its text.
        stored = self.get(hash) if row and not row[7] else None
        content = stored and stored_bundle(stored.record)
        return bundle_piece(content) if content else None

    def get(self, hash: str | None) -> StoredVerdict | None:
        return self.among([hash]).get(hash) if hash else None

    def latest_on(self, instruction: Instruction) -> StoredVerdict | None:
        """Return the instruction's latest verdict.

        The hash may have come from the ledger, so it must not reveal another payment's verdict.
        """
        verdict = self.get(instruction.rejection or instruction.certification)
        return verdict if verdict and verdict.instruction == instruction.id else None

    def among(self, hashes: Collection[str]) -> dict[str, StoredVerdict]:
        return self._select("hash IN ?", [*map(pack, hashes)]) if hashes else {}

    def latest_refusals(self, count: int) -> list[Summary]:
        rows = self._heads.select("reason IS NOT NULL ORDER BY judged_at DESC LIMIT ?", count)
        return [_summary(row) for row in rows]

    def hashes_after(self, hash: str, count: int) -> list[tuple[str, int]]:
        """Return a page of verdicts' hashes, each with the id of the sender it is listed under."""
        sql = "SELECT hash, sender_id FROM verdicts WHERE hash > ? ORDER BY hash LIMIT ?"
        return [(unpack(each), id) for each, id in self._db.all(sql, pack(hash), count)]

    def pieces_of(self, rows: list[Row]) -> set[bytes]:
        """The keys of all the evidence that whole rows of the table refer to."""
        self._evidence.want(keys := {key for row in rows for key in row[7:9] if key})
        for row in rows:
            with suppress(Malformed):
                keys.update(_references(self._template(row)))
        return keys

    def _select(self, where: str, *parameters: object) -> dict[str, StoredVerdict]:
        """Return verdicts by their stored hash, which is the true hash unless they were edited."""
        rows = self._db.all(f"SELECT * FROM verdicts WHERE {where}", *parameters)
        self._evidence.want(self.pieces_of(rows))
        return {
            each.hash: StoredVerdict(
                instruction=each.instruction,
                reason=each.reason,
                judged_at=each.judged_at,
                valid_until=each.valid_until,
                shadow=each.shadow,
                record=self._text(row),
            )
            for row, each in zip(rows, map(_summary, rows), strict=True)
        }

    def _template(self, row: Row) -> bytes:
        return decompress(row[9], self._evidence.get(row[7]) if row[7] else None)

    def _text(self, row: Row) -> str:
        """Return a verdict's text, or nothing if its evidence is damaged.

        The damage then shows as a wrong hash, like any edit.
        """

        def content(key: bytes) -> bytes:
            piece = self._evidence.get(key)
            return piece.content if piece else b""

        try:
            text = _REFERENCE.sub(
                lambda m: content(bytes.fromhex(m[1].decode())), self._template(row)
            )
            if row[8]:
                text = text.replace(_BUNDLE, base64.b64encode(content(row[8])))
            return text.decode() + str(row[10])
        except ValueError:
            return ""


def stored_bundle(record: str) -> bytes | None:
    encoded = json.loads(record)["bundle_base64"]
    return base64.b64decode(encoded) if encoded else None


def _references(template: bytes) -> list[bytes]:
    return [bytes.fromhex(each.decode()) for each in _REFERENCE.findall(template)]


def _summary(row: Row) -> Summary:
    hash = unpack(row[0])
    try:
        reason = Reason(row[2]) if row[2] else None
    except ValueError:
        raise Malformed(f"verdict {hash} is stored with a reason that does not exist") from None
    return Summary(hash, unpack(row[1]), reason, row[3], row[4], bool(row[5]))
